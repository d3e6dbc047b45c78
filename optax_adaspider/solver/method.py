"""The `method` of a `minimize` call, as an argument of compiled code."""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_adaspider._core import trees
from optax_adaspider._core.fingerprints import fingerprint
from optax_adaspider._core.layout import real_size
from optax_adaspider._core.trees import Tree
from optax_adaspider.estimators import note_as_read
from optax_adaspider.gradients.from_state import check_not_flattened
from optax_adaspider.gradients.state_lookup import find_anchor, find_estimator
from optax_adaspider.optimizers import (
    DEFAULT_FULL_BATCH,
    MAX_FACTOR_SIZE,
    auto_spider,
    newton,
    preconditioned_spider,
)
from optax_adaspider.penalties import Penalty
from optax_adaspider.penalties.discovery import penalty_in
from optax_adaspider.penalties.leafwise import may_read_globals
from optax_adaspider.steps.metrics.eigenbasis import EigenbasisMetricState
from optax_adaspider.steps.metrics.scatter import Statistics
from optax_adaspider.steps.newton import NewtonState
from optax_adaspider.steps.self_tuning import TuningState


class Kind(enum.Enum):
    """What the loop must know of a transformation. The middle three are self-tuning."""

    NEWTON, DIAGONAL, DENSE, EIGENBASIS, OTHER = range(5)

    @classmethod
    def of(cls, state: Any) -> "Kind":
        """Read from the state, which shows it however the method was built or wrapped."""
        parts = NewtonState, EigenbasisMetricState, Statistics, TuningState
        kinds = cls.NEWTON, cls.EIGENBASIS, cls.DENSE, cls.DIAGONAL
        found = (
            kind for kind, part in zip(kinds, parts, strict=True) if trees.nodes_of(part, state)
        )
        return next(found, cls.OTHER)

    @property
    def is_safeguarded(self) -> bool:
        return self not in (Kind.NEWTON, Kind.OTHER)


_KINDS: dict[Any, Kind] = {newton: Kind.NEWTON, auto_spider: Kind.DIAGONAL}


def is_transformation(method: Any) -> bool:
    return hasattr(method, "init") and hasattr(method, "update")


def check_method(method: Any) -> None:
    if is_transformation(method):
        return
    if not callable(method):
        raise TypeError(
            "method must be a factory such as adaspider, or an optax transformation such as "
            f"optax.adam(1e-3), not {method!r}."
        )
    if next(iter(inspect.signature(method).parameters), None) == "learning_rate":
        raise TypeError(
            "method is called with (num_samples, batch_size), which this factory would take as "
            "its learning rate. Pass it ready-made, as in method=optax.adam(1e-3)."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """A ready transformation, or a factory with its settings. `version` is as in `Objective`.

    `penalty` is the one that the transformation applies, however it came by it. Newton's steps
    sum over the rows in chunks of `chunk_size`, or if that is None over all at once. `full_batch`
    is what a `preconditioned_spider` that the factory builds does by default.
    """

    source: Any
    sizes: tuple[int, int]
    arguments: tuple[Any, ...] = ()
    keywords: dict[str, Any] = dataclasses.field(default_factory=dict)
    penalty: Penalty | None = None
    chunk_size: int | None = None
    full_batch: bool = False
    version: Hashable = dataclasses.field(default=None, metadata={"static": True})

    @property
    def is_named(self) -> bool:
        return _is_named_method(self.source)

    def build(self) -> optax.GradientTransformationExtraArgs:
        if is_transformation(self.source):
            return optax.with_extra_args_support(self.source)
        sizes = () if self.source is newton else self.sizes
        built = self._with_default(self.source)(*self.arguments, *sizes, **self.keywords)
        if not is_transformation(built):
            raise TypeError("method(num_samples, batch_size) must return an optax transformation.")
        # A wrapper such as `inject_hyperparams` calls the factory again in both of these.
        functions = map(self._with_default, optax.with_extra_args_support(built)[:2])
        return optax.GradientTransformationExtraArgs(*functions)

    def _with_default(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **keywords: Any) -> Any:
            token = DEFAULT_FULL_BATCH.set(self.full_batch)
            try:
                return function(*args, **keywords)
            finally:
                DEFAULT_FULL_BATCH.reset(token)

        return call

    def kind_for(self, params: Tree) -> Kind:
        """The `Kind` that its state will have. It refuses a state that the loop cannot run."""
        if self.source is preconditioned_spider:  # Tracing a large model's state would take long.
            limit = self.keywords.get("max_factor_size") or MAX_FACTOR_SIZE
            return Kind.EIGENBASIS if real_size(params) > limit else Kind.DENSE
        if self.is_named:
            return _KINDS.get(self.source, Kind.OTHER)
        state = self.state_for(params)
        if trees.nodes_of(optax.LookaheadState, state):
            raise ValueError(
                "The loop keeps one set of params, and optax.lookahead needs two. Write your own "
                "loop, and give value_and_grad_from_state the fast params."
            )
        if (location := find_anchor(state)) is not None:
            check_not_flattened(location, params)
        return Kind.of(state)

    def state_for(self, params: Tree) -> Any:
        """The shapes of its state."""
        return jax.eval_shape(lambda x: self.build().init(x), params)

    def can_be_widened(self, params: Tree) -> bool:
        """Whether it is `newton` with nothing that holds values in the params' own dtype."""
        has_open_penalty = self.penalty is None or "penalty" in self.keywords
        return has_open_penalty and isinstance(self.state_for(params), NewtonState)

    def with_wide_penalty(self, penalty: Penalty | None) -> "Method":
        if penalty is None:
            return self
        return dataclasses.replace(
            self, keywords={**self.keywords, "penalty": penalty}, penalty=penalty
        )

    def with_penalty(self, penalty: Penalty | None, params: Tree) -> "Method":
        """Hands `penalty` to a factory, or learns the one that the method already has."""
        method = self
        if penalty is not None and not is_transformation(self.source):
            bound = getattr(self.source, "keywords", self.keywords).get("penalty")
            if bound is None:
                _check_takes_penalty(self.source)
                method = dataclasses.replace(self, keywords={**self.keywords, "penalty": penalty})
        transformation = method.build()  # Here the settings are concrete, and so are checked.
        if method.is_named:
            own = method.keywords.get("penalty")
        else:
            own = penalty_in(functools.partial(_reach_the_method, transformation, params))
            # A factory that names the keyword may have a proximal step of its own.
            if (
                own is None
                and method is not self
                and "penalty" in inspect.signature(self.source).parameters
            ):
                own = penalty
        if penalty is not None and not _is_same(own, penalty):
            raise ValueError(
                f"The method was built with {'no' if own is None else 'another'} penalty, and so "
                "would not apply this one. Pass a factory, as in method=auto_spider, or give the "
                "penalty only where the method is built."
            )
        if own is not None:
            own.check(params)
        return dataclasses.replace(method, penalty=own)

    def as_it_stands(self, params: Tree) -> "Method":
        """The method with a `version` that changes whenever a user's schedule or factory does."""
        settings = jax.tree.leaves((self.arguments, self.keywords), is_leaf=may_read_globals)
        if self.is_named and not any(map(may_read_globals, settings)):
            return self
        return dataclasses.replace(self, version=fingerprint(_first_update, self, params))


def _reach_the_method(transformation: optax.GradientTransformation, params: Tree) -> None:
    """Runs `init`; and `update` too, if `init` only hands back a state that was made earlier."""
    state = transformation.init(params)
    if find_estimator(state) is not None or Kind.of(state) is Kind.NEWTON:
        jax.eval_shape(lambda: transformation.update(params, state, params))


def _check_takes_penalty(factory: Any) -> None:
    try:
        inspect.signature(factory).bind_partial(penalty=None)
    except TypeError:
        raise TypeError(
            "A penalty is handed to the factory as method(num_samples, batch_size, penalty=...), "
            "but this one has no such keyword. Add it, and pass it on to a named method."
        ) from None


def _is_same(left: Penalty | None, right: Penalty) -> bool:
    return left is right or (
        len({jax.tree.structure(left), jax.tree.structure(right)}) == 1
        and jax.tree.all(jax.tree.map(np.array_equal, left, right))
    )


def _is_named_method(factory: Any) -> bool:
    return getattr(factory, "__module__", None) == "optax_adaspider.optimizers"


def as_method(method: Any, sizes: tuple[int, int]) -> Method:
    if type(method) is functools.partial and _is_named_method(method.func):
        # These accept traced settings, so a sweep over floats compiles once.
        return Method(method.func, sizes, method.args, method.keywords)
    # The ready `newton()` stands for its factory, so that it takes a penalty too.
    return Method(newton if method is newton() else method, sizes)


def _first_update(method: Method, params: Tree) -> Any:
    def stand_in_loss(params: Tree) -> jax.Array:
        return jnp.sum(jax.tree.leaves(params)[0]).real

    transformation = method.build()
    state = transformation.init(params)
    if (location := find_estimator(state)) is not None:
        note_as_read(location.anchor)
    extra = {"value": stand_in_loss(params), "grad": params, "value_fn": stand_in_loss}
    value = None if method.penalty is None else method.penalty.value(params)
    return transformation.update(params, state, params, **extra), state, value
