"""`jax.jit` for functions whose arguments mix arrays with functions, flags and sizes."""

import contextlib
import functools
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np

from optax_adaspider._core.constants import with_own_constants
from optax_adaspider._core.validation import has_tracers, is_under_jit

_TRACED_TYPES = (jax.Array, np.ndarray, np.generic, float, complex)
# Bounds what no weak reference can free, such as the variants of one long-lived loss.
_MAX_VARIANTS = 32
_LITTLE_WORK = 2**19

# Compiles in about a third of the time, to code that runs about three times as long.
QUICK_BUILD = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
# For a loop over small arrays, in which each copy of the loop's state counts.
SMALL_ARRAYS = {"xla_cpu_copy_insertion_use_region_analysis": True}
# XLA otherwise also hands sums to a library, which is slow on short axes such as sparse rows.
SHORT_AXES = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# Compiles in about two thirds of the time, to code that is as fast unless the data is sparse.
DENSE_ROWS = SHORT_AXES | {"xla_cpu_use_fusion_emitters": False}
# For code that our own threads run side by side. XLA's own would make sums depend on the cores.
ONE_THREAD = SHORT_AXES | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}


def _is_held_weakly(leaf: Any) -> bool:
    """Whether the cache may refer to this static argument weakly.

    That is safe for an object that equals only itself: once it is freed, no call can match it.
    """
    if isinstance(leaf, types.MethodType):
        return all(type(part).__weakrefoffset__ for part in (leaf.__self__, leaf.__func__))
    return type(leaf).__hash__ is object.__hash__ and type(leaf).__weakrefoffset__ != 0


def _key_of(leaf: Any) -> Hashable:
    if isinstance(leaf, _TRACED_TYPES):
        return None
    if not isinstance(leaf, Hashable):
        raise TypeError(
            f"A {type(leaf).__name__} in args or loss_fn is neither an array nor hashable, so it "
            "cannot be compiled. Make it a pytree or a frozen dataclass."
        )
    if not _is_held_weakly(leaf):
        return type(leaf), leaf  # The type is part of the key, because True == 1.
    if isinstance(leaf, types.MethodType):
        return id(leaf.__self__), id(leaf.__func__)
    return id(leaf)


def _reference_to(leaf: Any, on_death: Callable[[Any], Any]) -> Callable[[], Any] | None:
    if isinstance(leaf, _TRACED_TYPES):
        return None
    if not _is_held_weakly(leaf):
        return lambda: leaf
    is_method = isinstance(leaf, types.MethodType)
    return weakref.WeakMethod(leaf, on_death) if is_method else weakref.ref(leaf, on_death)


@functools.cache
def _is_known_on_cpu(option: tuple[str, Any]) -> bool:
    """Whether the backend is a CPU whose XLA accepts this option. Options vary between versions."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_little_work(rows: int, params: int) -> bool:
    """Whether a Hessian of these sizes takes far less time than compiling it."""
    return rows * params**2 <= _LITTLE_WORK


def filtered_jit(
    function: Callable[..., Any],
    cpu_options: Mapping[str, Any] | None = None,
) -> Callable[..., Any]:
    """Compiles `function`. Arrays and floats are traced; all other leaves are static.

    A compiled variant is freed as soon as one of the functions among its arguments is. Unknown
    `cpu_options` for XLA are left out, and so are all of them inside another transformation.
    """
    variants: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()

    def compile_variant(
        key: tuple[Any, ...], leaves: list[Any], structure: Any
    ) -> Callable[..., Any]:
        references = [_reference_to(leaf, lambda _: variants.pop(key, None)) for leaf in leaves]

        def rebuild_and_call(traced: list[Any]) -> Any:
            pairs = zip(traced, references, strict=True)
            whole = [leaf if reference is None else reference() for leaf, reference in pairs]
            args = jax.tree.unflatten(structure, whole)
            return with_own_constants(lambda: function(*args))

        rebuild_and_call.__name__ = function.__name__
        known = (
            dict(filter(_is_known_on_cpu, cpu_options.items())) if key[0] and cpu_options else None
        )
        return jax.jit(rebuild_and_call, compiler_options=known or None)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        has_options = bool(cpu_options) and not (is_under_jit() or has_tracers(leaves))
        key = (has_options, structure, *map(_key_of, leaves))
        compiled = variants.get(key)
        if compiled is None:
            compiled = variants[key] = compile_variant(key, leaves, structure)
        with contextlib.suppress(KeyError):  # Another thread may have evicted it.
            variants.move_to_end(key)
        if len(variants) > _MAX_VARIANTS:
            variants.popitem(last=False)
        return compiled([leaf if isinstance(leaf, _TRACED_TYPES) else None for leaf in leaves])

    return call


def trace(function: Callable[..., Any], *args: Any) -> Any:
    """The jaxpr that `filtered_jit` would compile, traced anew whatever is cached."""
    leaves, structure = jax.tree.flatten(args)

    def rebuild_and_call(traced: list[Any]) -> Any:
        whole = [old if new is None else new for old, new in zip(leaves, traced, strict=True)]
        return function(*jax.tree.unflatten(structure, whole))

    kinds = (*_TRACED_TYPES, jax.ShapeDtypeStruct)
    traced = [leaf if isinstance(leaf, kinds) else None for leaf in leaves]
    return jax.make_jaxpr(rebuild_and_call)(traced)
