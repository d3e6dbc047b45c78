"""The modules of 0.1.0 that have moved still give their names."""

import importlib

import pytest

import optax_adaspider as oa

OLD_NAMES = {
    "anchored_steps": "StepContext AnchoredRule chain_with_anchor probe_length AdaSVRGState "
    "adasvrg_rule KatyushaState katyusha_xw_rule",
    "auto_step": "MAX_DRIFT AutoSpiderState auto_spider_rule",
    "penalties.bounds": "box",
    "penalties.norms": "l1 group_lasso",
    "steps.self_tuning": "Settings self_tuning_rule auto_spider_rule",
    "rollback": "RollbackState init_rollback judge_epoch",
    "step_sizes": "ScaleByAdaSpiderState StepSizeState rate_at scale_by_adaspider "
    "scale_by_step_size",
    "gradients.data": "count_rows is_loader is_memory_mapped slice_rows read_batches",
    "loop.sources": "Block ArraySource MemoryMappedSource LoaderSource",
}


@pytest.mark.parametrize("path", OLD_NAMES)
def test_a_moved_module_keeps_its_names(path):
    module = importlib.import_module(f"optax_adaspider.{path}")
    assert [name for name in OLD_NAMES[path].split() if not hasattr(module, name)] == []


def test_old_paths_are_attributes_and_give_the_same_objects():
    assert oa.step_sizes.scale_by_adaspider is oa.scale_by_adaspider
