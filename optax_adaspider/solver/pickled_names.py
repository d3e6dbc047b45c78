"""The names under which released pickles look for classes that have since moved."""

import sys
import types
from typing import Any

from optax_adaspider._compat import layouts
from optax_adaspider.penalties.separable import Separable
from optax_adaspider.solver.result import Best, Measurement, MinimizeResult, Position
from optax_adaspider.steps.adaspider import ScaleByAdaSpiderState
from optax_adaspider.steps.adasvrg import AdaSVRGState
from optax_adaspider.steps.katyusha import KatyushaState
from optax_adaspider.steps.metrics.scatter import FloorStatistics
from optax_adaspider.steps.metrics.splitting import AdmmSystem
from optax_adaspider.steps.scheduled import StepSizeState
from optax_adaspider.steps.step_size import StepControlState


class _Evidence:
    """A pickle of 0.3.0 builds this class from four fields, of which the third is now unused."""

    def __new__(cls, shared_curvature: Any, sightings: Any, _: Any, gain: Any) -> Any:
        return FloorStatistics(shared_curvature, sightings, gain)


MOVED_CLASSES: dict[str, type] = {
    # Written by 0.1.0
    "anchored_steps.AdaSVRGState": AdaSVRGState,
    "anchored_steps.KatyushaState": KatyushaState,
    "auto_step.AutoSpiderState": layouts.AutoSpiderState,
    "rollback.RollbackState": layouts.RollbackState,
    "step_sizes.ScaleByAdaSpiderState": ScaleByAdaSpiderState,
    "step_sizes.StepSizeState": StepSizeState,
    # By 0.2.0
    "steps.metrics.active_set.ActiveSetFactors": layouts.ActiveSetFactors,
    "steps.metrics.dense.DenseFactors": layouts.DenseFactors,
    "steps.metrics.dense.DenseStatistics": layouts.DenseStatistics,
    "steps.metrics.scatter.ScatterState": layouts.ScatterState,
    "steps.rollback.RollbackState": layouts.RollbackState,
    "steps.self_tuning.AutoSpiderState": layouts.AutoSpiderState,
    "steps.self_tuning.SelfTuningState": layouts.SelfTuningState,
    # By 0.3.0, and some by 0.4.0 too
    "penalties.bounds._Box": Separable,
    "penalties.sums._Sum": Separable,
    "steps.metrics.eigenbasis.EigenbasisState": layouts.EigenbasisState,
    "steps.metrics.scatter.Evidence": _Evidence,
    "steps.metrics.splitting.Coupling": AdmmSystem,
    "steps.pace.PaceState": StepControlState,
    "steps.safeguard.SafeguardState": layouts.SafeguardState,
    # By 0.3.0 to 0.5.0, when they saved again a result of 0.2.0
    "_compat.rollback.RollbackState": layouts.RollbackState,
    # By all releases up to 0.5.0
    "loop.result.Best": Best,
    "loop.result.Measurement": Measurement,
    "loop.result.MinimizeResult": MinimizeResult,
    "loop.result.Position": Position,
}


def register_moved_classes() -> None:
    """Call this once the package's modules are loaded. One that is gone gets an empty stand-in."""
    for path, moved in MOVED_CLASSES.items():
        module, _, name = f"optax_adaspider.{path}".rpartition(".")
        for each in (module.rpartition(".")[0], module):
            sys.modules.setdefault(each, types.ModuleType(each))
        setattr(sys.modules[module], name, moved)
