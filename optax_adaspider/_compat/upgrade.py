"""Brings the optimizer states of earlier releases into today's layout."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider._compat.saved import Saved, placed_like
from optax_adaspider._core import trees
from optax_adaspider._core.layout import real_shape
from optax_adaspider._core.packing import Packed, Packing, joined
from optax_adaspider._core.trees import Tree


class _Upgrade:
    """Fills a fresh self-tuning state from one of 0.1.0 or 0.2.0."""

    def __init__(self, old: Saved, anchor: Any, fresh: Any) -> None:
        self._old, self._anchor, self._fresh = old, anchor, fresh
        self._is_dense = hasattr(fresh.metric, "statistics")
        bases = jax.tree.leaves(getattr(fresh.metric, "bases", ()))
        longest_basis = max((basis.shape[-1] for basis in bases), default=0)
        self._packing = Packing(anchor.previous_params, self._is_dense, longest_basis)

    def _packed(self, saved: Saved) -> Packed:
        def leaf(saved: Saved, like: Any) -> Any:
            if saved.array().shape != like.shape:
                raise saved.refuse(f"should have shape {like.shape}")
            return saved.array()

        paths, structure = jax.tree.flatten_with_path(self._anchor.previous_params)
        names = ([jax.tree_util.keystr((key,), simple=True) for key in path] for path, _ in paths)
        nodes = (functools.reduce(Saved.__getitem__, each, saved) for each in names)
        leaves = map(leaf, nodes, (like for _, like in paths))
        return self._packing.pack(jax.tree.unflatten(structure, leaves))

    def state(self) -> Any:
        old, fresh, scatter = self._old, self._fresh, self._old["metric"]
        # The exact loss was not kept, so the next refresh is accepted as it is.
        guard = fresh.safeguard._replace(good_params=self._packed(old["rollback"]["good_params"]))
        pace = fresh.pace._replace(
            good_step_size=old["rollback"]["good_step_size"].array(),
            averaged=old["pairs"].array(),
            smoothness=jnp.sqrt(old["squared_smoothness"].array()),
            **{name: old[name].array() for name in ("step_size", "curvature")},
        )
        if hasattr(fresh.metric, "change_profile"):
            metric = fresh.metric._make(
                self._packed(old[name]) for name in ("change_profile", "previous_update")
            )
            return fresh._replace(metric=metric, pace=pace, safeguard=guard, learned=pace.averaged)
        guard = guard._replace(good_gradient=self._packed(scatter["good_gradient"]))
        pace = pace._replace(**{name: scatter[name].array() for name in pace._fields[-2:]})
        if "scatter" in scatter["statistics"]:
            metric = self._from_dense(scatter)
        else:  # The metric is of a new kind, so a probe finds the step size in it.
            metric, pace = self._from_kronecker(scatter), fresh.pace
        return fresh._make([metric, pace, guard, scatter["seen"].array(), fresh.age + 1])

    def _from_dense(self, old: Saved) -> Any:
        metric, factors = self._fresh.metric, old["factors"]
        if not self._is_dense or ("history" in factors) != hasattr(metric, "face"):
            raise old.refuse("is a metric of another kind")
        history = factors["history"] if hasattr(metric, "face") else factors
        renamed = {"weight": old["total_weight"].node, "learned": old["seen"].node}
        kept = Saved({**old["statistics"].children, **history.children, **renamed}, old.place)
        sums, evidence = (
            part._make(kept[name].array() for name in part._fields)
            for part in (metric.statistics.sums, metric.statistics.evidence)
        )
        statistics = metric.statistics._replace(
            sums=sums,
            evidence=evidence,
            mean_z=self._packed(old["mean_z"])[0],
            exact_pairs=jnp.stack([history["paths"].array(), history["changes"].array()], axis=1),
        )
        dual = self._packed(old["dual_update"])
        if "history" in factors:
            root = jnp.linalg.cholesky(factors["metric"].array()).T
            whitening = jnp.matmul(root, factors["inverse"].array(), precision="highest")
            face = metric.face._make([whitening, factors["is_free"].array()])
            return metric._make([statistics, root, face, dual])
        whitening, estimate = (
            factors["whitening"].array(),
            self._packing.pack(self._anchor.estimator),
        )
        whitened = ((jnp.matmul(whitening, *x, precision="highest"),) for x in (estimate, dual))
        return metric._make([statistics, whitening, *whitened])

    def _from_kronecker(self, old: Saved) -> Any:
        """The factors' scatters are kept, and their diagonals give each entry's mean z²."""
        metric, weight = self._fresh.metric, jnp.maximum(old["total_weight"].array(), 1)

        def scatters_of(index: int) -> list[jax.Array]:
            own = old["statistics"][index]
            return [own[axis].array() / weight for axis in range(max(len(own.children), 1))]

        def energy_of(index: int, leaf: jax.Array) -> jax.Array:
            first, *others = (x if x.ndim == 1 else jnp.diag(x) for x in scatters_of(index))
            shares = (trees.safe_divide(each, jnp.sum(each)) for each in others)
            parts = functools.reduce(jnp.kron, shares, first).reshape(real_shape(leaf))
            return (
                jax.lax.complex(parts[..., 0], parts[..., 1]) if jnp.iscomplexobj(leaf) else parts
            )

        leaves = jax.tree.leaves(self._anchor.previous_params)
        energy = self._packing.pack([energy_of(*each) for each in enumerate(leaves)])
        mean_z = self._packed(old["mean_z"])
        if self._is_dense:
            sums = metric.statistics.sums._replace(
                scatter=weight * jnp.diag(energy[0]), weight=weight, learned=old["seen"].array()
            )
            return metric._replace(
                statistics=metric.statistics._replace(sums=sums, mean_z=mean_z[0])
            )
        scatters = tuple(
            tuple(
                None if like is None else joined([scatters_of(i)[axis][None] for i in members])
                for axis, like in enumerate(own)
            )
            for members, own in zip(self._packing.members, metric.scatters, strict=True)
        )
        estimate = self._packing.pack(self._anchor.estimator)
        return metric._replace(scatters=scatters, energy=energy, mean_z=mean_z, estimate=estimate)


def _self_tuning_method(saved: Saved, like: Any) -> Any:
    """None unless `like` is a self-tuning method's pair of states, and `saved` an earlier one."""
    is_pair = type(like) is tuple and len(like) == 2 and hasattr(like[1], "safeguard")
    if not is_pair or "rollback" not in saved[1]:
        return None
    # `auto_spider` kept its drift beside the anchor, and in another metric.
    anchor = Saved({**saved[0].children, "drift": None}, saved[0].place).restored(like[0])

    def fitted(array: jax.Array, fresh: jax.Array) -> jax.Array:
        if array.shape != fresh.shape:
            raise saved[1].refuse("holds a metric of another size")
        return placed_like(array, fresh)

    return anchor, jax.tree.map(fitted, _Upgrade(saved[1], anchor, like[1]).state(), like[1])


def upgrade_state(saved: Tree, like: Tree) -> Tree:
    """An earlier release's optimizer state in today's layout. Today's comes back as it is.

    Args:
        saved: the state as a pytree, or as the nested dicts that Flax and Orbax restore when they
            are given no target.
        like: `tx.init(params)`, chains and wrappers included.

    Raises:
        ValueError: if `saved` is not a state of this optimizer. It names the part that differs.

    Example:
        >>> from flax import serialization
        >>> tx, params = oa.auto_spider(1000, 32), jnp.ones(3)
        >>> checkpoint = serialization.to_bytes(tx.update(params, tx.init(params), params)[1])
        >>> state = oa.upgrade_state(serialization.msgpack_restore(checkpoint), tx.init(params))
        >>> bool(oa.needs_full_gradient(state))
        False
    """
    return Saved(saved).restored(like, _self_tuning_method)
