"""A user's loss, checked and differentiated on one batch."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider import _trees as trees
from optax_adaspider._trees import Tree
from optax_adaspider.gradients import sharding

LossFn: TypeAlias = Callable[..., Any]


def _is_key(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array | np.ndarray):
        return False
    is_raw_key = leaf.dtype == np.uint32 and leaf.shape == (2,)
    return is_raw_key or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def fold_keys(args: Tree, index: Any) -> Tree:
    """`args` with `index` folded into every PRNG key."""

    def fold(leaf: Any) -> Any:
        if not _is_key(leaf):
            return leaf
        if leaf.dtype == np.uint32 or leaf.ndim == 0:
            return jax.random.fold_in(leaf, index)
        keys = jax.vmap(jax.random.fold_in, (0, None))(leaf.reshape(-1), index)
        return keys.reshape(leaf.shape)

    return jax.tree.map(fold, args)


def split_loss(output: Any, has_aux: bool) -> tuple[jax.Array, Any]:
    """`(loss, aux)` from what `loss_fn` returned, after checking that the loss is a real scalar."""
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, loss_fn must return a pair (loss, aux).")
    loss, aux = output if has_aux else (output, None)
    if not isinstance(loss, jax.Array | np.ndarray | np.generic | float):
        raise TypeError(
            f"loss_fn must return a scalar, but returned a {type(loss).__name__}. If it returns "
            "(loss, aux), pass has_aux=True."
        )
    loss = jnp.asarray(loss)
    if loss.shape != ():
        raise ValueError(
            f"loss_fn must return a scalar, but returned shape {loss.shape}. Return the mean over "
            "the batch, or wrap a one-example loss in batch_loss()."
        )
    if not jnp.issubdtype(loss.dtype, jnp.floating):
        raise TypeError(f"loss_fn must return a real floating-point scalar, not {loss.dtype}.")
    return loss, aux


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`loss_fn` with its extra arguments. Under `axes`, results are those of this device."""

    loss_fn: LossFn
    args: tuple[Any, ...]
    has_aux: bool = dataclasses.field(default=False, metadata={"static": True})
    axes: tuple[Any, ...] = dataclasses.field(default=(), metadata={"static": True})

    def with_keys_folded(self, index: Any) -> "Objective":
        return dataclasses.replace(self, args=fold_keys(self.args, index))

    def within_shard_map(self) -> "Objective":
        """Without axes that no `shard_map` has taken: there, JAX averages by itself."""
        return self if sharding.is_bound(self.axes) else dataclasses.replace(self, axes=())

    def value(self, params: Tree, batch: Tree) -> tuple[jax.Array, Any]:
        loss, aux = split_loss(self.loss_fn(params, batch, *self.args), self.has_aux)
        unreduced = sharding.varying_axes(loss) - sharding.varying_axes(params) - set(self.axes)
        if unreduced:
            raise ValueError(
                f"The loss differs along the shard_map axis {sorted(unreduced)}, so its gradients "
                "would be summed over devices, not averaged. Pass that axis as axis_name."
            )
        return sharding.make_varying(loss, self.axes), aux

    def value_and_grad(self, params: Tree, batch: Tree) -> tuple[tuple[jax.Array, Any], Tree]:
        if sharding.varying_axes(params) & set(self.axes):
            raise ValueError(
                f"The params differ along axis_name {self.axes}, but the data is averaged over "
                "it. Replicate them with in_specs P(), or shard them under jax.jit instead."
            )
        local_params = sharding.make_varying(params, self.axes)
        output, gradient = jax.value_and_grad(self.value, has_aux=True)(local_params, batch)
        return output, jax.tree.map(jnp.conj, trees.widen(gradient))

    def value_and_difference(
        self, params: Tree, previous_params: Tree, batch: Tree
    ) -> tuple[tuple[jax.Array, Any], Tree]:
        """Two batched gradients: `vmap`, over the points or the samples, is much slower."""
        output, gradient = self.value_and_grad(params, batch)
        _, previous_gradient = self.value_and_grad(previous_params, batch)
        return output, trees.subtract(gradient, previous_gradient)


def batch_loss(example_loss: LossFn, *, has_aux: bool = False) -> LossFn:
    """Turns the loss of one example into the mean loss of a batch, with `vmap`.

    Each example gets its own version of any PRNG key among the extra arguments. With `has_aux`,
    the examples' aux values are stacked.

    Example:
        >>> loss_fn = oa.batch_loss(lambda x, example: (x - example) ** 2)
        >>> float(loss_fn(0.0, jnp.array([1.0, 3.0])))
        5.0
    """

    def loss_fn(params: Tree, batch: Tree, *args: Any) -> Any:
        def evaluate(example: Tree, index: jax.Array) -> tuple[jax.Array, Any]:
            return split_loss(example_loss(params, example, *fold_keys(args, index)), has_aux)

        indices = sharding.row_indices(jax.tree.leaves(batch)[0])
        losses, aux = jax.vmap(evaluate)(batch, indices)
        return (jnp.mean(losses), aux) if has_aux else jnp.mean(losses)

    return loss_fn
