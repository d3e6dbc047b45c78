"""The package works when installed outside the checkout."""

import os
import re
import shutil

import pytest
from support import ROOT, python_blocks, run_python

import optax_adaspider as oa

PIP_OPTIONS = ("--quiet", "--no-deps", "--no-index", "--no-build-isolation")


def built_wheel(folder):
    run_python("-m", "pip", "wheel", *PIP_OPTIONS, "--wheel-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(folder):
    if not ((ROOT / ".git").exists() and shutil.which("git")):
        pytest.skip("this copy is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.end_to_end
@pytest.mark.parametrize("source", [built_wheel, git_url])
def test_the_installed_package_runs_the_readme_and_the_command(source, tmp_path):
    site = tmp_path / "site"
    run_python("-m", "pip", "install", *PIP_OPTIONS, "--target", site, source(tmp_path))
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    example = python_blocks(ROOT / "README.md")[0]
    assert str(site) in run_python("-c", f"{example}\nprint(oa.__file__)", **outside)
    command = site / "bin" / "optax-adaspider"
    assert "--passes" in run_python(command, "demo", "--help", **outside)
    assert (site / "optax_adaspider" / "py.typed").exists()


@pytest.mark.end_to_end
def test_the_library_needs_no_extra_and_the_command_names_it():
    script = """
import sys
extras = "chardet flax sklearn matplotlib pandas pooch psutil xopen"
sys.modules.update(dict.fromkeys(extras.split()))
import numpy as np, optax_adaspider as oa
from optax_adaspider.experiments.cli import main
assert oa.minimize(lambda x, b: ((x - b) ** 2).mean(), 0.0, np.ones(4), tol=1e-3).converged
sys.stderr = sys.stdout
assert main(["demo"]) == 1
for command in ([], ["logistic"]):
    try:
        main([*command, "--help"])
    except SystemExit as stop:
        assert stop.code == 0
"""
    printed = run_python("-c", script)
    assert all(words in printed for words in ("[experiments]", "theorem", "--label-column"))


def test_the_changelog_and_the_citation_name_this_version():
    changelog, citation = ((ROOT / x).read_text("utf-8") for x in ("CHANGELOG.md", "CITATION.cff"))
    assert re.search(r"^## (.+)", changelog, re.MULTILINE)[1] == oa.__version__
    assert f"\nversion: {oa.__version__}\n" in citation
