"""Every example runs: in the README, the docs, the docstrings and the notebooks."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import nbclient
import nbformat
import optax
import pytest
from support import ROOT, python_blocks

import optax_adaspider as oa
from optax_adaspider._compat.versions import enable_x64

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXAMPLES = [name for name in oa.__all__ if ">>>" in inspect.getdoc(getattr(oa, name))]


def marked(page):
    is_readme = page.name == "README.md"
    return pytest.param(
        page, marks=pytest.mark.default_setup if is_readme else pytest.mark.end_to_end
    )


@pytest.mark.parametrize("page", [*map(marked, filter(python_blocks, PAGES))], ids=lambda x: x.name)
def test_code_blocks(page, tmp_path, monkeypatch):
    """A page's blocks share one namespace, and assert their own results."""
    monkeypatch.chdir(tmp_path)
    with enable_x64(False), jax.numpy_rank_promotion("allow"):
        exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text(encoding="utf-8"))
    targets = [(page.parent / (name or page.name), anchor) for name, anchor in links]
    assert [
        (target.name, anchor) for target, anchor in targets if anchor not in anchors(target)
    ] == []


def test_the_api_pages_show_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES if page.parent.name == "api")
    names = {*oa.__all__, *(f"penalties.{name}" for name in oa.penalties.__all__)} - {"penalties"}
    assert set(re.findall(r"^::: optax_adaspider\.(.+)", text, flags=re.MULTILINE)) == names


@pytest.mark.heavy
@pytest.mark.parametrize("name", EXAMPLES)
def test_docstring_examples(name):
    names = {"oa": oa, "jax": jax, "jnp": jnp, "optax": optax}
    text = inspect.getdoc(getattr(oa, name))
    with enable_x64(False):
        outcome = doctest.DocTestRunner().run(
            doctest.DocTestParser().get_doctest(text, names, name, name, 0)
        )
    assert outcome.attempted and not outcome.failed


@pytest.mark.end_to_end
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
