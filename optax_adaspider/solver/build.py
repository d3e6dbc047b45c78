"""The one place where a call's loss, params and data become a checked `Problem`."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_adaspider._core import trees
from optax_adaspider._core.fingerprints import current_program
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.programs import intermediate_bytes, operation_names
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import check_params, has_tracers, is_traced, is_under_jit
from optax_adaspider.data.dataset import Data, whole_arrays
from optax_adaspider.data.placement import with_own_memory
from optax_adaspider.data.rows import bytes_of, count_rows
from optax_adaspider.gradients import chunks, dtypes, full, nnx_models
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.profile import profile_of
from optax_adaspider.gradients.reduction import is_long_sum
from optax_adaspider.gradients.shapes import warn_of_broadcast
from optax_adaspider.gradients.terms import by_term, each_of, has_terms
from optax_adaspider.optimizers import MAX_FACTOR_SIZE
from optax_adaspider.solver.checks.finite import check_finite_data
from optax_adaspider.solver.checks.parts import most_rows_in_a_part, pools_of
from optax_adaspider.solver.checks.probe import EXPLANATIONS, Flaw, probe
from optax_adaspider.solver.memory import refuse_large_descent
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.term import UNCHUNKED_BYTES, Term, check_total

_LIGHT_BYTES = 2**22
# A chunk's rows should compute at least this many values for each param.
_WORK_PER_PARAM = 4


class Reading(NamedTuple):
    """How to read the data. The first three are as for `minimize`.

    Attributes:
        has_batch_norm: as in `Problem`.
        is_compiled: the data goes into one compiled function, as for `solve`.
        warns_of_broadcast: warn of a loss that pairs every row with every other.
        has_open_method: `fit` will choose the method.
    """

    chunk_size: int | None = None
    check_inputs: bool = True
    num_samples: int | None = None
    has_batch_norm: bool = False
    is_compiled: bool = False
    warns_of_broadcast: bool = True
    has_open_method: bool = False


def prepare_params(params: Tree) -> Tree:
    nnx_models.refuse_shared_variables(params)
    check_params(params)
    if not jax.tree.leaves(params):
        raise ValueError("params holds no array, so there is nothing to minimize over.")
    params = with_own_memory(params)
    return trees.cast_like(params, params)


def build_problem(objective: Objective, params: Tree, data: Any, reading: Reading) -> Problem:
    """Counts and checks the rows, and probes the loss on them. A loader is read once."""
    own = reading._replace(num_samples=None) if has_terms(objective) else reading
    found = by_term(lambda loss, rows: _term(loss, params, rows, own), objective, data)
    terms = tuple(each_of(objective, found))
    if not has_terms(objective):
        return Problem(found.objective, terms, None, params, None, reading.has_batch_norm)
    objective = dataclasses.replace(
        objective,
        is_random=any(term.objective.is_random for term in terms),
        is_mean=_are_means(terms),
        version=tuple(term.objective.version for term in terms),
    )
    problem = Problem(objective, terms, tuple(found), params)
    has_loader = any(term.loader_batch_size for term in terms)
    check_total(str(problem.num_samples), problem.num_samples, reading.num_samples, has_loader)
    return problem


def refuse_parts(problem: Problem, batch_sizes: Any = None) -> Problem:
    """Raises if a loss that is no mean would be split, by its data's form or into these batches.

    If only traced code knows that, the term's finding says so in the problem that is returned.
    """
    terms = []
    for name, term in zip(problem.names or [None], problem.terms, strict=True):
        size = batch_sizes[name] if isinstance(batch_sizes, dict) else batch_sizes
        obstacle, is_mean = _why_split(term, size), term.objective.is_mean
        if obstacle and is_traced(is_mean):
            finding = term.finding._replace(is_refused=term.finding.is_refused | ~is_mean)
            objective = dataclasses.replace(term.objective, is_mean=True)
            term = dataclasses.replace(term, objective=objective, finding=finding)
        elif obstacle and not is_mean:
            raise ValueError(
                f"loss_fn{'' if name is None else [name]} is not a mean over rows: "
                f"{EXPLANATIONS[term.finding.flaw]}. Otherwise it needs all {term.num_samples} "
                f"rows at once, but {obstacle}."
            )
        terms.append(term)
    objective = dataclasses.replace(problem.objective, is_mean=_are_means(terms))
    return dataclasses.replace(problem, objective=objective, terms=tuple(terms))


def _why_split(term: Term, batch_size: int | None) -> str:
    """With the cure. It is empty if the term's rows are always taken together."""
    rows = term.num_samples
    if term.data.is_mapped or (term.data.loader is not None and term.batches_per_sweep > 1):
        return "a loader or a memory-mapped file is read in parts. Give fit arrays in memory"
    if term.has_given_chunks and term.chunk_size < rows:
        return f"chunk_size is {term.chunk_size}. Leave it unset"
    if batch_size is None or batch_size >= rows:
        return ""
    return (
        f"this method steps on batches of {batch_size}. Use fit with no method and no batch_size, "
        f"or newton, or set batch_size={rows}"
    )


def _are_means(terms: Sequence[Term]) -> Any:
    return functools.reduce(operator.and_, (term.objective.is_mean for term in terms))


def _on_all_rows(objective: Objective, params: Tree, data: Tree) -> Tree:
    return full.mean_over_arrays(objective, params, data, count_rows(data))


class _CheckedSweep:
    """One sweep over the data, which checks, counts and weighs each batch as it passes."""

    def __init__(self, objective: Objective, given: Data, reading: Reading) -> None:
        self._objective, self._given, self._reading = objective, given, reading
        self.lengths: list[int] = []
        self._rows = 0
        self._weight: Any = 0.0

    def passed(self, batch: Tree) -> Tree:
        rows, expected, arrays = (
            count_rows(batch, "batch"),
            self._reading.num_samples,
            self._given.arrays,
        )
        if self._reading.check_inputs:
            check_finite_data(batch if arrays is None else arrays, self._rows)
        if self._objective.weight_fn is not None:
            weight = self._objective.weight_per_row(batch)
            self._weight += rows * (weight if is_traced(weight) else float(weight))
        self.lengths.append(rows)
        self._rows += rows
        # A loader that repeats for ever must not be read to its end.
        if self._given.loader is not None and expected is not None and self._rows > 2 * expected:
            check_total(f"at least {self._rows}", self._rows, expected, True)
        return batch

    def totals(self) -> tuple[int, Any]:
        """The number of rows, and with a `weight_fn` their mean weight."""
        rows = self._rows
        check_total(str(rows), rows, self._reading.num_samples, self._given.loader is not None)
        if self._objective.weight_fn is None:
            return rows, None
        chunks.check_mean_weight(self._weight / rows)
        return rows, self._weight / rows


def _term(objective: Objective, params: Tree, rows: Any, reading: Reading) -> Term:
    if reading.is_compiled:
        given = Data(whole_arrays(rows, functools.partial(objective.value, params)))
    else:
        given = full.dataset_for(objective, params, rows)
    data, size, given_size = given.for_many_sweeps(), real_size(params), reading.chunk_size
    sparse_rows = int(size / data.sparse_entries) if data.sparse_entries else 0
    chunk_size = given_size or max(full.DEFAULT_CHUNK_SIZE, sparse_rows)
    rows_per_read = given_size or data.rows_per_read(chunk_size)
    may_join = given_size is None and data.arrays is not None
    sweep = _CheckedSweep(objective, given, reading)
    batches = map(sweep.passed, data.sweep(rows_per_read))
    first = next(batches)

    # What the loss's program shows.
    objective = objective.with_randomness_known(params, first)
    if may_join:
        program = current_program(_on_all_rows, objective, params, first)
    else:
        program = current_program(full.mean_over_arrays, objective, params, first, chunk_size)
    objective = dataclasses.replace(objective, version=program.fingerprint)
    profile = profile_of(objective, params, first, count_rows(first))
    bytes_at_once = intermediate_bytes(program.jaxpr) if may_join else math.inf
    has_loops = bool(operation_names(program.jaxpr) & {"scan", "while"})
    is_large = size > MAX_FACTOR_SIZE
    fewest_rows = int(_WORK_PER_PARAM * size / profile.work_per_row) if is_large else sparse_rows

    is_eager = not (is_under_jit() or has_tracers((objective, params, first, program.constants)))
    own_dtype = dtypes.coarsest_dtype(params)  # A traced call cannot change to float64.
    loss_dtype = dtypes.narrowest_dtype(objective, params, first) if is_eager else own_dtype

    # The plan is known only after the probe, which takes long on so many params.
    is_steady = not (objective.is_random or reading.has_batch_norm or loss_dtype.itemsize < 4)
    if reading.has_open_method and is_steady and not profile.has_hidden_layers:
        refuse_large_descent(size)

    # What its values show.
    epsilon = float(jnp.finfo(dtypes.coarsest([loss_dtype, own_dtype])).eps)
    pools = pools_of(data, itertools.chain([first], batches), rows_per_read)
    most_rows = most_rows_in_a_part(objective.is_random, fewest_rows, given_size)
    finding = probe(objective, params, profile, epsilon, pools, most_rows)
    for _ in batches:  # The probe reads only a stream in this way, and may stop early.
        pass
    (num_samples, mean_weight), lengths = sweep.totals(), sweep.lengths
    if reading.warns_of_broadcast and finding.flaw is not Flaw.NONE:
        warn_of_broadcast(objective, params, first)
    is_mean = finding.flaw <= Flaw.UNKNOWN
    if reading.has_batch_norm:
        is_mean = finding.flaw != Flaw.SUM

    # The chunks of a full gradient.
    if may_join:
        # XLA spreads a large model's products over the cores, and chunks would only copy the rows.
        is_small = bytes_at_once <= max(UNCHUNKED_BYTES, bytes_of(first) * is_large)
        chunk_size = max(num_samples if is_small else chunk_size, fewest_rows)
        if is_long_sum(num_samples, params) and not finding.is_surely_flawed:
            chunk_size = max(full.DEFAULT_CHUNK_SIZE, fewest_rows)
    if finding.is_surely_flawed and not (given_size or data.is_mapped or reading.has_batch_norm):
        chunk_size = max(lengths) if data.loader is not None else num_samples
    return Term(
        objective=dataclasses.replace(objective, mean_weight=mean_weight, is_mean=is_mean),
        data=data,
        finding=finding,
        num_samples=num_samples,
        chunk_size=chunk_size,
        has_given_chunks=given_size is not None,
        fewest_rows=fewest_rows,
        sparse_rows=sparse_rows,
        batches_per_sweep=len(lengths),
        loader_batch_size=None if data.loader is None else max(lengths),
        profile=profile,
        loss_dtype=loss_dtype,
        bytes_at_once=bytes_at_once,
        is_light=bytes_at_once <= _LIGHT_BYTES and not has_loops,
    )
