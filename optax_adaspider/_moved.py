"""Keeps the module paths of earlier releases importable, for programs and for pickles."""

import importlib
import sys
import types
from typing import Any

# Each old module, and the modules that now hold its names.
_MOVED = {
    "anchored_steps": ("steps.rule", "steps.adasvrg", "steps.katyusha"),
    "auto_step": ("steps.self_tuning",),
    "rollback": ("steps.rollback",),
    "step_sizes": ("steps.adaspider", "steps.scheduled"),
}


def register_old_paths() -> None:
    for old_path, new_paths in _MOVED.items():
        alias = types.ModuleType(f"{__package__}.{old_path}", f"Moved to {', '.join(new_paths)}.")
        for new_path in new_paths:
            names: dict[str, Any] = vars(importlib.import_module(f"{__package__}.{new_path}"))
            vars(alias).update({k: v for k, v in names.items() if not k.startswith("__")})
        sys.modules[alias.__name__] = alias
        parent, _, child = alias.__name__.rpartition(".")
        setattr(sys.modules[parent], child, alias)
