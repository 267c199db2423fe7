"""The code in the README, the docs, the docstrings and the notebooks runs."""

import doctest
import re

import jax
import nbclient
import nbformat
import pytest

import jaxlm

from .common import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES
}


SLOW = {"odes.md", "training.md", "uncertainty.md"}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in CODE if CODE[k]]
)
def test_examples_pass_their_own_assertions(name):
    code = "\n".join(CODE[name])
    assert "assert" in code
    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, name, "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in jaxlm.__all__ if not re.search(rf"\b{name}\b", text)] == []


def test_the_docstring_example():
    (example,) = doctest.DocTestFinder().find(jaxlm.least_squares)
    assert doctest.DocTestRunner().run(example) == (0, 4)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook_runs_and_plots(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
