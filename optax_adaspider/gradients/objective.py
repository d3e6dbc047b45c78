"""A user's loss, checked and differentiated on one batch."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_adaspider._core import trees
from optax_adaspider._core.fingerprints import fingerprint
from optax_adaspider._core.precision import precise_matmuls
from optax_adaspider._core.trees import Tree
from optax_adaspider.data.rows import count_rows
from optax_adaspider.data.sparse import as_loss_takes_it, is_sparse
from optax_adaspider.gradients import sharding
from optax_adaspider.gradients.keys import fold_keys, holds_a_key
from optax_adaspider.gradients.shapes import blame_example_loss, blame_sparse_rows

LossFn: TypeAlias = Callable[..., Any]
WeightFn: TypeAlias = Callable[[Tree], Any]
Factors: TypeAlias = tuple[Any, Any] | None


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
    """`loss_fn` with its extra arguments. Under `axes`, results are those of this device.

    Attributes:
        weight_fn: gives the denominator of a weighted mean.
        mean_weight: the whole data's weight per row, which makes a batch's gradient unbiased.
        key_indices: folded into the PRNG keys among `args`.
        is_random: `args` holds a PRNG key, so even the loss on all the data has noise. The loops
            set it by `with_randomness_known`.
        is_mean: its rows may be taken in parts. Under a transformation this may be traced.
        version: tells apart the compiled code of a loss that reads changing globals.
    """

    loss_fn: LossFn
    args: tuple[Any, ...]
    has_aux: bool = dataclasses.field(default=False, metadata={"static": True})
    axes: tuple[Any, ...] = dataclasses.field(default=(), metadata={"static": True})
    weight_fn: WeightFn | None = None
    mean_weight: trees.Scalar | None = None
    key_indices: tuple[Any, ...] = ()
    is_mean: Any = True
    is_random: bool = dataclasses.field(default=False, metadata={"static": True})
    version: Hashable = dataclasses.field(default=None, metadata={"static": True})

    def with_randomness_known(self, params: Tree, batch: Tree) -> "Objective":
        def evaluate(*args: Any) -> Any:
            return self.loss_fn(params, as_loss_takes_it(batch), *args)

        return dataclasses.replace(self, is_random=holds_a_key(self.args, evaluate))

    def with_keys_folded(self, index: Any) -> "Objective":
        index = np.uint32(index) if isinstance(index, int) else index  # An int would be static.
        return dataclasses.replace(self, key_indices=(*self.key_indices, index))

    def as_it_stands(self, use: Callable[..., Any], *args: Any) -> "Objective":
        """The objective with a `version` that changes whenever `use(self, *args)` does."""
        return dataclasses.replace(self, version=fingerprint(use, self, *args))

    def within_shard_map(self) -> "Objective":
        """Drops `axes` if no `shard_map` has bound them, because JAX then averages by itself."""
        return self if sharding.is_bound(self.axes) else dataclasses.replace(self, axes=())

    def value(self, params: Tree, batch: Tree) -> tuple[jax.Array, Any]:
        def output_on(rows: Tree) -> Any:
            evaluate = functools.partial(self.loss_fn, params, rows)
            with precise_matmuls():
                return evaluate(*fold_keys(self.args, self.key_indices, evaluate))

        try:
            output = output_on(as_loss_takes_it(batch))
        except (
            TypeError,
            ValueError,
            AssertionError,
            AttributeError,
            NotImplementedError,
        ) as error:
            blame_sparse_rows(error, output_on, as_loss_takes_it(batch))
            blame_example_loss(error, lambda x: split_loss(output_on(x), self.has_aux)[0], batch)
            raise
        loss, aux = split_loss(output, self.has_aux)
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
        with precise_matmuls():  # Custom derivative rules are traced outside the loss.
            output, gradient = jax.value_and_grad(self.value, has_aux=True)(local_params, batch)
        return output, jax.tree.map(jnp.conj, trees.widen(gradient))

    def value_and_difference(
        self, params: Tree, previous_params: Tree, batch: Tree, factors: Factors = None
    ) -> tuple[tuple[jax.Array, Any], Tree]:
        """The loss and aux at `params`, and the difference of the gradients at the two points.

        With `factors`, each gradient is first multiplied by its factor. With no previous params,
        only the first gradient is returned. Two separate gradients are much faster than a `vmap`
        over the points or the samples.
        """
        output, gradient = self.value_and_grad(params, batch)
        if previous_params is not None:
            both = gradient, self.value_and_grad(previous_params, batch)[1]
            gradient = trees.subtract(*(map(trees.scale, factors, both) if factors else both))
        return output, self.weigh(gradient, batch)

    def weight_per_row(self, batch: Tree) -> jax.Array:
        if self.weight_fn is None:
            return jnp.ones((), jnp.float32)
        weight = jnp.asarray(self.weight_fn(as_loss_takes_it(batch)))
        if weight.shape != ():
            raise ValueError(
                f"weight_fn must return a scalar, but returned shape {weight.shape}. Return what "
                "the loss divides by: the sum of the batch's weights, or its count of tokens."
            )
        return sharding.make_varying(weight.astype(float) / count_rows(batch, "batch"), self.axes)

    def weigh(self, means: Tree, batch: Tree) -> Tree:
        """Scales a batch's weighted means so that they average by rows, as plain means do."""
        if self.weight_fn is None:
            return means
        weight = self.weight_per_row(batch)
        factor = weight if self.mean_weight is None else weight / self.mean_weight
        # The mean of a batch with no weight is 0/0.
        return jax.tree.map(lambda x: jnp.where(weight == 0, 0, x), trees.scale(factor, means))

    def loss_across_devices(self, loss: jax.Array, batch: Tree) -> jax.Array:
        """The loss of the whole batch from that of this device's rows; zero if it has no weight."""
        if self.weight_fn is None:
            return sharding.mean_over(loss, self.axes)
        weight = self.weight_per_row(batch)
        weighted = jnp.where(weight == 0, 0, weight * loss.astype(weight.dtype))
        return trees.safe_divide(*sharding.mean_over((weighted, weight), self.axes)).astype(
            loss.dtype
        )


def batch_loss(example_loss: LossFn, *, has_aux: bool = False) -> LossFn:
    """Turns the loss of one example into the mean loss of a batch, with `vmap`.

    Each example gets its own version of any PRNG key among the extra arguments. With `has_aux`,
    the examples' aux values are stacked.

    Examples:
        >>> loss_fn = oa.batch_loss(lambda x, example: (x - example) ** 2)
        >>> float(loss_fn(0.0, jnp.array([1.0, 3.0])))
        5.0
    """

    def loss_fn(params: Tree, batch: Tree, *args: Any) -> Any:
        def evaluate(example: Tree, index: jax.Array) -> tuple[jax.Array, Any]:
            loss_of = functools.partial(example_loss, params, example)
            return split_loss(loss_of(*fold_keys(args, (index,), loss_of)), has_aux)

        if any(is_sparse(node) and not node.n_batch for node in jax.tree.leaves(batch, is_sparse)):
            raise ValueError(
                "batch_loss cannot map over sparse rows of very unequal length, or over a flat "
                "BCOO. Write the loss for a whole batch, as in batch[0] @ w."
            )
        indices = sharding.row_indices(jax.tree.leaves(batch)[0])
        losses, aux = jax.vmap(evaluate)(batch, indices)
        return (jnp.mean(losses), aux) if has_aux else jnp.mean(losses)

    return loss_fn
