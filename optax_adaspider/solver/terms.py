"""A dict of losses as one problem: each step draws from every term."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import check_count
from optax_adaspider.data.sources import Block, Source
from optax_adaspider.gradients import dtypes
from optax_adaspider.gradients.objective import Objective
from optax_adaspider.gradients.profile import Profile
from optax_adaspider.gradients.terms import by_term, check_keys, has_terms
from optax_adaspider.solver.curvature.surface import Part
from optax_adaspider.solver.problem import Problem
from optax_adaspider.solver.result import Position

# A term is taken whole if it has at most this many rows, or no more rows than a batch.
_SMALL_TERM = 32
# Every term's mean has the same weight, so even a short term gets this fraction of the batch.
_LEAST_SHARE = 0.25


def split_batch_size(objective: Objective, batch_size: Any) -> tuple[Any, dict[Any, int] | None]:
    """The batch size that the method is built for, and each term's if those were given."""
    if not (isinstance(batch_size, Mapping) and has_terms(objective)):
        return batch_size, None
    check_keys(objective, batch_size, "batch_size")
    check_count(**{f"batch_size[{name!r}]": size for name, size in batch_size.items()})
    return sum(batch_size.values()), {name: int(batch_size[name]) for name in sorted(batch_size)}


def shared_out(batch_size: int, rows: dict[Any, int]) -> dict[Any, int]:
    """Each term's batch size, from the total batch size and each term's number of rows."""

    def size_of(own: int) -> int:
        share = max(own / sum(rows.values()), _LEAST_SHARE)
        return own if own <= max(batch_size, _SMALL_TERM) else int(np.ceil(batch_size * share))

    return {name: size_of(own) for name, own in rows.items()}


class _JointSource:
    def __init__(self, sources: dict[Any, Source]) -> None:
        self._sources = sources

    def block(self, step: int) -> Block:
        blocks = {name: source.block(step) for name, source in self._sources.items()}
        start = max(block.start for block in blocks.values())
        rows = {name: block.rows for name, block in blocks.items()}
        indices = {name: np.roll(b.indices, b.start - start, axis=0) for name, b in blocks.items()}
        return Block(rows, indices, start, min(block.stop for block in blocks.values()))


def _heaviest_profile(terms: Iterable[Problem]) -> Profile:
    """That of the heaviest term in each respect."""
    return Profile(*map(max, zip(*(term.profile() for term in terms), strict=True)))


class TermsProblem(Problem):
    """One `Problem` for each term. A term whose data is a loader keeps that loader's batches."""

    def __init__(
        self,
        objective: Objective,
        params: Tree,
        data: Any,
        *,
        num_samples: int | None,
        **options: Any,
    ) -> None:
        self._terms: dict[Any, Problem] = by_term(
            lambda own, rows: Problem(own, params, rows, num_samples=None, **options),
            objective,
            data,
        )
        terms = self._terms.values()
        self.num_samples = sum(term.num_samples for term in terms)
        self._is_loader = any(term.loader_batch_size for term in terms)
        if num_samples not in (None, self.num_samples):
            self._refuse_total(str(self.num_samples), num_samples)
        self.loader_batch_size, self.couples_rows = None, False
        self.is_in_memory = all(term.is_in_memory for term in terms)
        self.is_streamed = any(term.is_streamed for term in terms)
        self.is_light = all(term.is_light for term in terms)
        self.profile = functools.partial(_heaviest_profile, terms)
        self.rows_worth_the_params = max(term.rows_worth_the_params for term in terms)
        version = tuple(term.objective.version for term in terms)
        is_random = any(term.objective.is_random for term in terms)
        self.objective = dataclasses.replace(objective, is_random=is_random, version=version)

    def term_sizes(self, batch_size: int, given: dict[Any, int] | None) -> dict[Any, int]:
        for name, term in self._terms.items():
            if given and term.loader_batch_size not in (None, given[name]):
                raise ValueError(
                    f"batch_size[{name!r}] is {given[name]}, but that term's loader gives "
                    f"{term.loader_batch_size} rows. Make them agree."
                )
        return given or shared_out(batch_size, {k: v.num_samples for k, v in self._terms.items()})

    def whole_gradient_norm(self, params: Tree, mapping: Callable[[Tree], Tree]) -> float | None:
        norms = [term.whole_gradient_norm(params, mapping) for term in self._terms.values()]
        return max((norm for norm in norms if norm is not None), default=None)

    def loss_and_gradient(self, params: Tree, step: int) -> tuple[jax.Array, Tree]:
        parts = (term.loss_and_gradient(params, step) for term in self._terms.values())
        return functools.reduce(trees.add, parts)

    def term_losses(self, params: Tree, step: int) -> dict[Any, float]:
        return {k: float(v.loss_and_gradient(params, step)[0]) for k, v in self._terms.items()}

    def chunks_for_newton(self, params: Tree) -> int:
        return max(term.chunks_for_newton(params) for term in self._terms.values())

    def parts_average(self, params: Tree) -> bool:
        return all(term.parts_average(params) for term in self._terms.values())

    def parts(self) -> list[Part]:
        return [part for term in self._terms.values() for part in term.parts()]

    def narrowest_dtype(self, params: Tree) -> np.dtype:
        return dtypes.coarsest([term.narrowest_dtype(params) for term in self._terms.values()])

    def in_float64(self, params: Tree) -> Problem:
        wide = copy.copy(self)
        wide.objective = dtypes.in_float64(self.objective)
        wide._terms = {name: term.in_float64(params) for name, term in self._terms.items()}
        return wide

    def source(self, position: Position) -> Source:
        sources, sizes = {}, dict(position.term_sizes or ())
        for index, (name, term) in enumerate(self._terms.items()):
            own = position._replace(num_samples=term.num_samples, batch_size=sizes[name])
            sources[name] = term.source(own._replace(seed=(*position.seed, 2, index)))
        return _JointSource(sources)


def make_problem(objective: Objective, params: Tree, data: Any, **options: Any) -> Problem:
    return (TermsProblem if has_terms(objective) else Problem)(objective, params, data, **options)
