"""Tells whether a function still computes what it did, by lowering it.

Equal fingerprints mean equal programs. Whatever cannot be compared gets a fingerprint that equals
no other, so a doubt costs a compilation and never a stale result.
"""

import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import export

from optax_adaspider._core.compile import trace
from optax_adaspider._core.constants import constants_of, with_copies
from optax_adaspider._core.programs import equations, programs_called_by
from optax_adaspider._core.validation import has_tracers

# StableHLO's two ways to run other code, such as LAPACK or a Python callback.
_CALLS_OUT = re.compile(r"stablehlo\.(custom_call|send)\b")


class Program(NamedTuple):
    """A function as it now stands. Without `is_self_contained`, it may run code outside XLA."""

    jaxpr: Any
    constants: Any
    fingerprint: Hashable
    is_self_contained: bool


def _identity_of(constant: Any) -> Hashable:
    if isinstance(constant, jax.Ref):
        return id(constant)  # Compiled code holds it, and reads its values as it runs.
    if isinstance(constant, jax.Array) and not constant.is_fully_addressable:
        return id(constant)  # It cannot be read here, and cannot change.
    if isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return hashlib.sha256(np.ravel(np.asarray(constant)).view(np.uint8).data).digest()


def current_program(function: Callable[..., Any], *args: Any) -> Program:
    """`function(*args)`, traced anew. The fingerprint ignores the values of traced arguments."""
    closed = with_copies(trace(function, *args))  # JAX may keep what it has lowered.
    unknown = Program(closed.jaxpr, closed.consts, object(), False)
    if has_tracers(closed.consts):
        return unknown

    # The constants go in as arguments, because large ones would take long to print.
    types = [each.aval for each in closed.jaxpr.constvars], closed.in_avals
    run = jax.jit(lambda own, xs: jax.core.eval_jaxpr(closed.jaxpr, own, *xs), keep_unused=True)
    platform = export.default_export_platform()
    try:
        traced = run.trace(*types)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
    except Exception:  # It may need an enclosing axis. A real fault comes again on compiling.
        return unknown

    # JAX may turn the arrays of inner functions into further arguments, which the text omits.
    lowest = getattr(traced, "lojax", traced).jaxpr
    inner = [each for each in constants_of(lowest) if np.ndim(each)]
    signature = text.partition("@main(")[2].partition("\n")[0]
    if not signature or signature.count("%arg") > sum(map(len, types)) + len(inner):
        return unknown
    parts = [hashlib.sha256(text.encode()).digest(), *map(_identity_of, (*closed.consts, *inner))]
    is_self_contained = not _CALLS_OUT.search(text)
    if not is_self_contained:  # The text gives a callback only by its number.
        parts += [(*x.params.values(),) for x in equations(lowest) if not programs_called_by(x)]
    return Program(closed.jaxpr, closed.consts, tuple(parts), is_self_contained)


def fingerprint(function: Callable[..., Any], *args: Any) -> Hashable:
    return current_program(function, *args).fingerprint
