"""Imports point down the list of layers in docs/development.md, and never form a circle."""

import ast
import graphlib
import re

import pytest
from support import ROOT

PACKAGE = ROOT / "optax_adaspider"
PAGE = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
LAYOUT = PAGE.partition("\n## Layout\n")[2].partition("\n## ")[0]
LAYERS = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", LAYOUT, flags=re.MULTILINE)


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {name_of(path): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


def imports_of(source):
    """The package's modules that it imports, also inside functions and under `TYPE_CHECKING`."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape this test"
            children = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {child if child in SOURCES else node.module for child in children}
    return found & SOURCES.keys()


IMPORTS = {name: imports_of(source) for name, source in SOURCES.items()}


def depth_of(module):
    """The package's own `__init__` lies between `experiments`, which uses it, and the rest."""
    return LAYERS.index(module.split(".")[1]) if "." in module else 0.5


def upward(imports):
    return [(a, b) for a, others in imports.items() for b in others if depth_of(b) < depth_of(a)]


def test_the_docs_list_every_layer():
    assert sorted(LAYERS) == sorted({name.split(".")[1] for name in SOURCES if "." in name})


def test_imports_point_down():
    assert upward(IMPORTS) == []


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(SOURCES)


@pytest.mark.parametrize(
    "source",
    [
        "def f():\n    from optax_adaspider.solver import stretches",
        "if TYPE_CHECKING:\n    from optax_adaspider.solver.stretches import Stretch",
        "import optax_adaspider.solver.stretches",
    ],
)
def test_a_hidden_upward_import_is_found(source):
    module = "optax_adaspider.gradients.full"
    assert upward({module: imports_of(source)}) == [(module, "optax_adaspider.solver.stretches")]
