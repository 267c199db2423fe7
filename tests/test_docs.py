"""The code in the README, the docs, the docstrings and the notebooks runs."""

import doctest
import re

import jax
import nbclient
import nbformat
import pytest

from .common import ROOT, run_example
from .released.record import describe, examples, public_objects

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = examples(ROOT)
PUBLIC = dict(sorted(public_objects().items()))
NAMES = [name for name in PUBLIC if not re.search(r"[A-Z]\w*\.", name)]  # without the methods
SLOW = EXAMPLES.keys() - {"README.md", "index.md"}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in EXAMPLES]
)
def test_examples_pass_their_own_assertions(name):
    run_example(EXAMPLES[name])


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_shows_every_public_name():
    shown = re.findall(r"^::: jaxlm\.(\S+)", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert [name for name in NAMES if name not in shown] == []


def test_every_public_name_describes_its_arguments_and_has_an_example():
    for name in NAMES:
        text = PUBLIC[name].__doc__
        arguments = [parameter[0] for parameter in describe(PUBLIC[name]).get("parameters", [])]
        assert [a for a in arguments if not re.search(rf"^ +\**{a}: ", text, re.M)] == [], name
        assert ">>> " in text, name


@pytest.mark.parametrize("name", [k for k, v in PUBLIC.items() if ">>> " in (v.__doc__ or "")])
@pytest.mark.slow
def test_the_docstring_example(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    with jax.enable_x64(False):
        failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook_runs_and_plots(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
