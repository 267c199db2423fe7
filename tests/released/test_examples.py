"""The examples in the docs of a release still run, and still pass their own assertions."""

import json
from pathlib import Path

import pytest

from ..common import ROOT, run_example
from .record import examples


def released_examples():
    """Each distinct page of code once. `test_docs.py` runs those that the docs still hold."""
    seen = set(examples(ROOT).values())
    for path in sorted(Path(__file__).parent.glob("*/examples.json")):
        for page, lines in json.loads(path.read_text()).items():
            code = "\n".join(lines) + "\n"
            if not any(c.startswith(code) for c in seen):
                seen.add(code)
                yield pytest.param(code, id=f"{path.parent.name}-{page}")


@pytest.mark.parametrize("code", list(released_examples()))
@pytest.mark.slow
def test_a_released_example_runs(code):
    run_example(code)
