"""Keeps the module paths of earlier releases importable, for programs and for pickles."""

import importlib
import sys
import types
from typing import Any

from optax_adaspider._compat import layouts

_PACKAGE = __name__.partition(".")[0]
# Each old module, and the modules that now hold its names.
_MOVED = {
    "_versions": ("_compat.versions",),
    "anchored_steps": ("steps.rule", "steps.adasvrg", "steps.katyusha"),
    "auto_step": ("steps.self_tuning", "_compat.rollback"),
    "checks.diagnosis": ("loop.stalls",),
    "checks.report": ("loop.report",),
    "gradients.data": ("data.rows", "data.loaders", "data.kinds"),
    "loop.averaging_check": ("checks.averaging",),
    "loop.diagnosis": ("loop.stalls",),
    "loop.implicit": ("curvature.implicit",),
    "loop.input_checks": ("checks.inputs",),
    "loop.kernels": ("loop.driver",),
    "loop.plain_means": ("checks.plain_means",),
    "loop.sources": ("data.sources",),
    "penalties.bounds": ("penalties.separable",),
    "penalties.sums": ("penalties.separable",),
    "rollback": ("_compat.rollback",),
    "step_sizes": ("steps.adaspider", "steps.scheduled"),
    "steps.pace": ("steps.step_size",),
    "steps.rollback": ("_compat.rollback",),
}
# Classes of `layouts` that pickles look for in modules which now hold others.
_RETIRED = {
    "steps.metrics.active_set": ("ActiveSetFactors",),
    "steps.metrics.dense": ("DenseFactors", "DenseStatistics"),
    "steps.metrics.eigenbasis": ("EigenbasisState",),
    "steps.metrics.scatter": ("ScatterState",),
    "steps.safeguard": ("SafeguardState",),
    "steps.self_tuning": ("AutoSpiderState", "SelfTuningState"),
}
# Classes that pickles know by an earlier name.
_RENAMED = {
    "penalties.separable": {"_Box": "Separable", "_Sum": "Separable"},
    "steps.metrics.splitting": {"Coupling": "AdmmSystem"},
    "steps.step_size": {"PaceState": "StepControlState"},
}


def _merged(name: str, modules: list[types.ModuleType]) -> types.ModuleType:
    merged = types.ModuleType(name)
    for module in modules:
        vars(merged).update({k: v for k, v in vars(module).items() if not k.startswith("__")})
    return merged


def _register_evidence() -> None:
    """A pickle of 0.3.0 builds this class from four fields, of which the third is now unused."""
    module: Any = importlib.import_module(f"{_PACKAGE}.steps.metrics.scatter")

    class Evidence:
        def __new__(cls, shared_curvature: Any, sightings: Any, _: Any, gain: Any) -> Any:
            return module.FloorStatistics(shared_curvature, sightings, gain)

    module.Evidence = Evidence


def register_old_paths() -> None:
    _register_evidence()
    for path, names in _RETIRED.items():
        module = importlib.import_module(f"{_PACKAGE}.{path}")
        vars(module).update({name: getattr(layouts, name) for name in names})
    for path, renamed in _RENAMED.items():
        module = importlib.import_module(f"{_PACKAGE}.{path}")
        vars(module).update({old: getattr(module, new) for old, new in renamed.items()})
    for old_path, new_paths in _MOVED.items():
        name = f"{_PACKAGE}.{old_path}"
        modules = [importlib.import_module(f"{_PACKAGE}.{path}") for path in new_paths]
        sys.modules[name] = modules[0] if len(modules) == 1 else _merged(name, modules)
        parent, _, child = name.rpartition(".")
        setattr(sys.modules[parent], child, sys.modules[name])
