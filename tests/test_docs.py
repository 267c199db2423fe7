"""The code in the README, the docs, the docstrings and the notebooks runs."""

import doctest
import re
import shlex
import subprocess
import sys

import nbclient
import nbformat
import pytest

import jaxlm

from .common import ROOT, run_example
from .released.record import examples

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = examples(ROOT)
SLOW = {"odes.md", "training.md", "uncertainty.md"}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in EXAMPLES]
)
@pytest.mark.every_case
def test_examples_pass_their_own_assertions(name):
    run_example(EXAMPLES[name])


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in jaxlm.__all__ if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize("name", ["least_squares", "Constraint", "VariableProjection"])
def test_the_docstring_example(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(jaxlm, name))
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook_runs_and_plots(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_ci_selects_every_example_and_one_case_of_other_slow_tests():
    (selection,) = re.findall(r"pytest -n 2 (-m .*)", (ROOT / ".ci" / "run").read_text())
    command = [sys.executable, "-m", "pytest", "--collect-only", "-n0", *shlex.split(selection)]
    listed = subprocess.check_output([*command, "--verbosity=-1", __file__], cwd=ROOT, text=True)
    assert [name for name in SLOW if f"[{name}]" not in listed] == []
    assert listed.count("test_notebook_runs_and_plots") == 1
