"""Keeps the module paths of earlier releases importable, for programs and for pickles."""

import importlib
import sys
import types
from typing import Any

_PACKAGE = __name__.partition(".")[0]
# Each old module, and where its names now are: a whole module, or `module:name`, or
# `module:name:earlier name`. A module that still exists only gains those names.
_MOVED = {
    "_compat.programs": ("_core.programs",),
    "_core.fingerprint": ("_core.programs",),
    "_versions": ("_compat.versions",),
    "anchored_steps": ("steps.rule", "steps.adasvrg", "steps.katyusha"),
    "auto_step": ("steps.self_tuning", "_compat.rollback"),
    "checks.diagnosis": ("loop.verdict", "loop.gauge"),
    "checks.report": ("loop.report",),
    "gradients.data": ("data.rows", "data.loaders", "data.kinds"),
    "loop.averaging_check": ("checks.averaging",),
    "loop.diagnosis": ("loop.verdict", "loop.gauge"),
    "loop.implicit": ("curvature.implicit",),
    "loop.input_checks": ("checks.inputs",),
    "loop.kernels": ("loop.driver",),
    "loop.plain_means": ("checks.plain_means",),
    "loop.progress": ("_core.progress",),
    "loop.sources": ("data.sources",),
    "loop.stalls": ("loop.verdict", "loop.gauge"),
    "penalties.bounds": ("penalties.separable",),
    "penalties.sums": ("penalties.separable",),
    "rollback": ("_compat.rollback",),
    "step_sizes": ("steps.adaspider", "steps.scheduled"),
    "steps.pace": ("steps.step_size",),
    "steps.rollback": ("_compat.rollback",),
    "penalties.separable": (
        "penalties.separable:Separable:_Box",
        "penalties.separable:Separable:_Sum",
    ),
    "steps.metrics.active_set": ("_compat.layouts:ActiveSetFactors",),
    "steps.metrics.dense": ("_compat.layouts:DenseFactors", "_compat.layouts:DenseStatistics"),
    "steps.metrics.eigenbasis": ("_compat.layouts:EigenbasisState",),
    "steps.metrics.scatter": ("_compat.layouts:ScatterState", "_compat.moved:Evidence"),
    "steps.metrics.splitting": ("steps.metrics.splitting:AdmmSystem:Coupling",),
    "steps.safeguard": ("_compat.layouts:SafeguardState",),
    "steps.self_tuning": ("_compat.layouts:AutoSpiderState", "_compat.layouts:SelfTuningState"),
    "steps.step_size": ("steps.step_size:StepControlState:PaceState",),
}


def _module(path: str) -> Any:
    return importlib.import_module(f"{_PACKAGE}.{path}")


class Evidence:
    """A pickle of 0.3.0 builds this class from four fields, of which the third is now unused."""

    def __new__(cls, shared_curvature: Any, sightings: Any, _: Any, gain: Any) -> Any:
        return _module("steps.metrics.scatter").FloorStatistics(shared_curvature, sightings, gain)


def _names_at(source: str) -> dict[str, Any]:
    path, *names = source.split(":")
    if names:
        return {names[-1]: getattr(_module(path), names[0])}
    return {name: each for name, each in vars(_module(path)).items() if not name.startswith("__")}


def register_old_paths() -> None:
    # Names first, so that an old module also has those that its successor gains.
    for path, sources in sorted(_MOVED.items(), key=lambda item: ":" not in item[1][0]):
        name = f"{_PACKAGE}.{path}"
        names = {key: each for source in sources for key, each in _names_at(source).items()}
        vars(module := sys.modules.setdefault(name, types.ModuleType(name))).update(names)
        parent, _, child = name.rpartition(".")
        setattr(sys.modules[parent], child, module)
