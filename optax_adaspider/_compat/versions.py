"""All that differs between the supported versions of JAX and Flax."""

import importlib
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

import jax
import jax.extend

from optax_adaspider._core.trees import Tree


def varying_axes_of(leaf: jax.Array) -> frozenset[Any]:
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def cast_to_varying(leaf: jax.Array, axes: tuple[Any, ...]) -> jax.Array:
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(leaf, axes, to="varying")
    cast = vars(jax.lax)["pvary"](leaf, axes)
    # With check_vma=False it marks nothing, but its derivative would still sum over the devices.
    return cast if varying_axes_of(cast) else leaf


def require_jax(version: tuple[int, int], feature: str) -> None:
    if jax.__version_info__ < version:
        raise NotImplementedError(
            f"{feature} needs jax {version[0]}.{version[1]} or later, not {jax.__version__}."
        )


def without_boxes(nnx: ModuleType, state: Tree) -> Tree:
    return nnx.as_pure(state) if hasattr(nnx, "as_pure") else nnx.pure(state)


def enable_x64(is_enabled: bool = True) -> AbstractContextManager[Any]:
    module: Any = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return module.enable_x64(is_enabled)
