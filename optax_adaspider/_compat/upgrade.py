"""Brings the optimizer states of earlier releases into today's layout."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from optax_adaspider._compat.eigenbasis import packing_like, with_todays_eigenbasis
from optax_adaspider._compat.layouts import CURRENT_LAYOUT, LAYOUT_FIELD
from optax_adaspider._compat.saved import Saved, placed_like
from optax_adaspider._core import trees
from optax_adaspider._core.layout import real_shape
from optax_adaspider._core.packing import Packed, Packing, joined
from optax_adaspider._core.trees import Tree


class _Upgrade:
    """Translates a self-tuning state of 0.1.0 or 0.2.0 into the fields of 0.3.0, as nested dicts.

    `Saved.restored` then gives those fields today's names, and one that is left out starts at zero.
    `like` is read by name and for its shapes alone, so it may be NNX's nested dicts, or come
    from `jax.eval_shape`.
    """

    def __init__(self, old: Saved, anchor: Saved, like: Saved) -> None:
        self._old, self._like = old, like["metric"]
        self._params, self._estimate = anchor["previous_params"].node, anchor["estimator"].node
        self._is_dense = "statistics" in self._like
        self._packing = Packing(self._params, self._is_dense)
        if "floors" in self._like:
            factors = jax.tree.leaves(old["metric"]["statistics"].node)
            longest_basis = max((len(x) for x in factors if jnp.ndim(x) == 2), default=0)
            self._packing = packing_like(self._like, self._params, longest_basis)

    def _packed(self, saved: Saved) -> Packed:
        def leaf(path: Any, like: jax.Array) -> jax.Array:
            found = saved
            for key in path:  # The params' own boxes may be absent from what was saved.
                if found.children:
                    found = found[jax.tree_util.keystr((key,), simple=True)]
            if found.array().shape != like.shape:
                raise found.refuse(f"should have shape {like.shape}")
            return found.array()

        return self._packing.pack(jax.tree.map_with_path(leaf, self._params))

    def fields(self) -> dict[str, Any]:
        old, scatter = self._old, self._old["metric"]
        # The exact loss was not kept, so the next refresh is accepted as it is.
        guard = {"good_params": self._packed(old["rollback"]["good_params"])}
        pace = {
            "good_step_size": old["rollback"]["good_step_size"].array(),
            "averaged": old["pairs"].array(),
            "smoothness": jnp.sqrt(old["squared_smoothness"].array()),
            **_arrays(old, "step_size", "curvature"),
        }
        if "y_share" in self._like:
            metric = {
                "change_profile": self._packed(old["change_profile"]),
                "update": self._packed(old["previous_update"]),
            }
            return {"metric": metric, "pace": pace, "safeguard": guard, "learned": pace["averaged"]}
        guard["good_gradient"] = self._packed(scatter["good_gradient"])
        pace |= _arrays(scatter, "drift", "size_at_refresh")
        if "scatter" in scatter["statistics"]:
            metric = self._from_dense(scatter)
        else:  # The metric is of a new kind, so a probe finds the step size in it.
            metric, pace = self._from_kronecker(scatter), {}
        learned = scatter["seen"].array()
        return {"metric": metric, "pace": pace, "safeguard": guard, "learned": learned, "age": 1}

    def _from_dense(self, old: Saved) -> dict[str, Any]:
        factors, has_face = old["factors"], "face" in self._like
        if not self._is_dense or ("history" in factors) != has_face or "roots" in self._like:
            raise old.refuse("is a metric of another kind")
        history = factors["history"] if has_face else factors
        statistics = {
            "sums": {
                **_arrays(old["statistics"], "scatter", "inverse_gains"),
                "weight": old["total_weight"].array(),
                "learned": old["seen"].array(),
            },
            "evidence": {
                **_arrays(old["statistics"], "shared_curvature", "sightings"),
                **_arrays(history, "gain"),
            },
            "mean_z": self._packed(old["mean_z"])[0],
            "exact_pairs": jnp.stack([history["paths"].array(), history["changes"].array()], 1),
        }
        dual = self._packed(old["dual_update"])
        if has_face:
            root = jnp.linalg.cholesky(factors["metric"].array()).T
            whitening = trees.product(root, factors["inverse"].array())
            face = {"whitening": whitening, "is_free": factors["is_free"].array()}
            return {"statistics": statistics, "root": root, "face": face, "dual": dual}
        whitening = factors["whitening"].array()
        return {
            "statistics": statistics,
            "whitening": whitening,
            "estimate": (trees.product(whitening, *self._packing.pack(self._estimate)),),
            "update": (trees.product(whitening, *dual),),
        }

    def _from_kronecker(self, old: Saved) -> dict[str, Any]:
        """The factors' scatters are kept, and their diagonals give each entry's mean z²."""
        weight = jnp.maximum(old["total_weight"].array(), 1)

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

        leaves = jax.tree.leaves(self._params)
        energy = self._packing.pack([energy_of(*each) for each in enumerate(leaves)])
        mean_z = self._packed(old["mean_z"])
        if self._is_dense:
            return self._splitting(weight, energy[0], mean_z[0], old["seen"].array())
        scatters = {
            index: {
                axis: joined([scatters_of(member)[axis][None] for member in members])
                for axis, own in enumerate(scatters_of(members[0]))
                if own.ndim == 2
            }
            for index, members in enumerate(self._packing.members)
        }
        bases = jax.tree.map(lambda x: jnp.broadcast_to(jnp.eye(x.shape[-1]), x.shape), scatters)
        vectors = {"energy": energy, "mean_z": mean_z}
        estimate = self._packing.pack(self._estimate)
        return {"bases": bases, "scatters": scatters, "estimate": estimate, **vectors}

    def _splitting(
        self, weight: jax.Array, energy: jax.Array, mean_z: jax.Array, learned: jax.Array
    ) -> dict[str, Any]:
        """The fields of the splitting metric, from the diagonal metric that 0.2.0 used instead."""
        if "roots" not in self._like:
            raise self._old["metric"].refuse("is a metric of another kind")
        ones, identity = jnp.ones_like(energy), jnp.eye(len(energy))
        sums = {"scatter": weight * jnp.diag(energy), "weight": weight, "learned": learned}
        return {
            "statistics": {"sums": sums, "mean_z": mean_z, "evidence": {"shared_curvature": -ones}},
            "roots": {"whitening": identity, "root": identity},
            "coupling": {"stiffness": ones, "whitening": identity / 2**0.5},
        }


def _arrays(saved: Saved, *names: str) -> dict[str, jax.Array]:
    return {name: saved[name].array() for name in names}


def _filled(fields: Saved, like: Any) -> Any:
    """One array of today's state from the translated fields, or None for any other node."""
    if not jax.tree_util.all_leaves([like]):
        return None
    array = jnp.zeros(like.shape) if fields.node is None else fields.array()
    if array.shape != like.shape:
        raise fields.refuse("holds a metric of another size")
    return placed_like(array, like)


def _zeros(like: Tree) -> Tree:
    return jax.tree.map(lambda leaf: placed_like(jnp.zeros(leaf.shape), leaf), like)


def _rule(saved: Saved, anchor: Saved, like: Saved) -> Any:
    """The rule's state from that of any release. L-BFGS pairs are kept if both states have some."""
    is_first_layout = "rollback" in saved
    rule = Saved(_Upgrade(saved, anchor, like).fields(), saved.place) if is_first_layout else saved
    fields, is_translated = rule.children, is_first_layout
    if (
        "floors" in like["metric"]
        and LAYOUT_FIELD not in rule
        and "bases" in rule["metric"].children
    ):
        fields = with_todays_eigenbasis(rule, like["metric"], anchor["previous_params"].node)
        is_translated = True
    if "full_batch" not in rule or "full_batch" not in like:
        fields = fields | {"full_batch": _zeros(like["full_batch"].node)}
    layout = like[LAYOUT_FIELD].leaf()
    rule = Saved(fields | {LAYOUT_FIELD: placed_like(CURRENT_LAYOUT, layout)}, saved.place)
    return rule.restored(like.node, _filled) if is_translated else rule.restored(like.node)


def _self_tuning_method(saved: Saved, like: Any) -> Any:
    """The upgraded state of a self-tuning method; None for any other node."""
    today = Saved(like)
    is_self_tuning = "rollback" in saved[1] or "safeguard" in saved[1]
    if len(today.children) != 2 or "safeguard" not in today[1] or not is_self_tuning:
        return None
    # Until 0.2.0, `auto_spider` kept its drift beside the anchor, and in another metric.
    anchor = Saved({**saved[0].children, "drift": None}, saved[0].place).restored(today[0].node)
    structure = jax.tree.structure(like, is_leaf=lambda child: child is not like)
    return jax.tree.unflatten(structure, [anchor, _rule(saved[1], Saved(anchor), today[1])])


def upgrade_state(saved: Tree, like: Tree) -> Tree:
    """An earlier release's optimizer state in today's layout. Today's comes back as it is.

    Args:
        saved: the state as a pytree, or as the nested dicts that Flax and Orbax restore when they
            are given no target.
        like: `tx.init(params)`, chains and wrappers included, or its shapes from
            `jax.eval_shape`. It may also be anything that holds such a state, such as a
            `TrainState` or `nnx.state(optimizer)`.

    Raises:
        ValueError: if `saved` is not a state of this optimizer. It names the part that differs.

    Examples:
        >>> from flax import serialization
        >>> tx, params = oa.auto_spider(1000, 32), jnp.ones(3)
        >>> checkpoint = serialization.to_bytes(tx.update(params, tx.init(params), params)[1])
        >>> state = oa.upgrade_state(serialization.msgpack_restore(checkpoint), tx.init(params))
        >>> bool(oa.needs_full_gradient(state))
        False
    """
    return Saved(saved).restored(like, _self_tuning_method)
