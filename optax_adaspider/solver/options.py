"""The keywords of a call, checked and gathered in one object."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import optax

from optax_adaspider._core.trees import Tree
from optax_adaspider._core.validation import MAX_COUNT, check_count, check_positive, is_traced
from optax_adaspider.gradients.objective import Objective, WeightFn
from optax_adaspider.gradients.state_lookup import find_estimator
from optax_adaspider.gradients.terms import check_keys, has_terms
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.discovery import check_is_penalty
from optax_adaspider.solver.method import check_method, is_transformation
from optax_adaspider.solver.result import MinimizeResult


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """`minimize` documents them. A `method` of None leaves the choice to `fit`."""

    method: Any = None
    batch_size: int | Mapping[Any, int] | None = None
    max_passes: Any = None
    tol: Any = None
    key: jax.Array | int | None = None
    progress: bool | None = None
    args: tuple[Any, ...] = ()
    has_aux: bool = False
    reshuffle: bool = False
    random_iterate: bool = False
    callback: Callable[[MinimizeResult], Any] | None = None
    resume: MinimizeResult | None = None
    num_samples: int | None = None
    chunk_size: int | None = None
    check_inputs: bool = True
    weight_fn: WeightFn | None = None
    penalty: Penalty | None = None
    max_distance: float | None = None
    validation: Any = None
    patience: int | None = None
    wrt: Any = None

    def check(self, objective: Objective) -> None:
        counts = {name: getattr(self, name) for name in ("num_samples", "chunk_size", "patience")}
        if isinstance(self.batch_size, Mapping) and has_terms(objective):
            check_keys(objective, self.batch_size, "batch_size")
            counts |= {f"batch_size[{name!r}]": size for name, size in self.batch_size.items()}
        else:
            counts["batch_size"] = self.batch_size
        check_count(**{name: value for name, value in counts.items() if value is not None})
        passes, tol = self.max_passes, self.tol
        if passes is not None and not is_traced(passes) and not float(passes) >= 1:
            raise ValueError(f"max_passes must be at least 1, one full gradient; got {passes}.")
        if tol is not None and not is_traced(tol) and not float(tol) >= 0:
            raise ValueError(f"tol must be zero or positive, got {tol}.")
        if self.max_distance is not None:
            check_positive(max_distance=self.max_distance)
        if self.patience is not None and self.validation is None:
            raise ValueError("patience applies to the validation loss, so pass validation too.")
        if self.method is not None:
            check_method(self.method)
        check_is_penalty(self.penalty)

    @property
    def term_sizes(self) -> tuple[tuple[Any, int], ...] | None:
        """Each term's name and batch size, if those were given."""
        if not isinstance(self.batch_size, Mapping):
            return None
        return tuple((name, int(self.batch_size[name])) for name in sorted(self.batch_size))

    @property
    def total_batch_size(self) -> Any:
        return sum(dict(self.term_sizes).values()) if self.term_sizes else self.batch_size

    @property
    def seed(self) -> tuple[int, ...] | None:
        if self.key is None:
            return None
        key = jax.random.key(self.key) if isinstance(self.key, int | np.integer) else self.key
        return tuple(np.asarray(jax.random.key_data(key)).tolist())

    def agreed(self, name: str, in_call: Any, **others: Any) -> Any:
        """The value that the call, a resumed run and the others give, or None if none gives one."""
        earlier = self.resume and getattr(self.resume.position, name)
        values = {"in this call": in_call, "in the resumed run": earlier}
        values |= {f"in the {origin}": value for origin, value in others.items()}
        given = {origin: value for origin, value in values.items() if value is not None}
        if len(set(given.values())) > 1:
            listed = " and ".join(f"{value} {origin}" for origin, value in given.items())
            raise ValueError(f"{name} is {listed}. Make them agree.")
        return next(iter(given.values()), None)


def built_for(method: Any, params: Tree) -> tuple[int | None, int | None]:
    """The `num_samples` and `batch_size` of a ready transformation with an estimator."""
    if not is_transformation(method):
        return None, None
    with jax.ensure_compile_time_eval():
        location = find_estimator(method.init(params))
    if location is None:
        return None, None
    num_samples, batch_size = np.asarray(location.anchor.problem_size).tolist()
    # Under MultiSteps that batch size is the sum of several steps' batches.
    is_accumulated = location.wrapper(optax.MultiStepsState) is not None
    return num_samples if num_samples < MAX_COUNT else None, None if is_accumulated else batch_size
