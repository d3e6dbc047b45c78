"""Stops runs between two refreshes, and finishes them.

`python -m support.checkpoints FOLDER` finishes the runs saved in FOLDER, in a new process.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
from flax import serialization

import optax_adaspider as oa
from support.loops import make_step, stepwise
from support.methods import METHODS, Method
from support.problem import INDICES, START, to_params

STOP = 8
# The fields that only some of the layouts since 0.3.0 have, outside the eigenbasis.
ADDED_OR_DROPPED = (
    *("is_explained", "promised", "allowance", "predicted_reduction", "trust_bound"),
    "older_checkpoints_need_upgrade_state",
)
CASES = {
    **METHODS,
    "adaspider_early": Method(oa.adaspider, None, {"refresh_probability": 0.2, "max_drift": 1.0}),
}


def fresh(tx):
    params = to_params(START)
    return {"params": params, "state": tx.init(params)}


def advance(step, checkpoint, indices):
    points, params, state = stepwise(
        step, checkpoint["params"], checkpoint["state"], indices=indices
    )
    return points, {"params": params, "state": state}


def finish_saved_runs(folder):
    for name, method in CASES.items():
        tx = method.build()
        step = jax.jit(make_step(tx))
        restored = {
            "flax": serialization.from_bytes(fresh(tx), (folder / f"{name}.msgpack").read_bytes()),
            "orbax": ocp.StandardCheckpointer().restore(folder / name, fresh(tx)),
        }
        for library, checkpoint in restored.items():
            np.save(folder / f"{name}-{library}.npy", advance(step, checkpoint, INDICES[STOP:])[0])


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 8)
    jax.config.update("jax_enable_x64", True)
    finish_saved_runs(Path(sys.argv[1]))
