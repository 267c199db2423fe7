"""A program written against a release keeps working."""

import json
import tomllib
from pathlib import Path

import pytest

import jaxlm

from ..common import ROOT
from .record import describe, public_objects

RELEASED = [
    pytest.param(name, entry, id=f"{path.parent.name}-{name}")
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
    for name, entry in json.loads(path.read_text()).items()
]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.mark.parametrize(("name", "released"), RELEASED)
def test_a_released_name_is_used_as_before(name, released):
    current = describe(public_objects()[name])
    assert released.get("codes", {}).items() <= current.get("codes", {}).items()
    fields = released.get("fields", [])
    assert [field for field in current.get("fields", []) if field in fields] == fields

    before, now = released.get("parameters", []), current.get("parameters", [])
    positional = [parameter for parameter in before if parameter[1] in POSITIONAL]
    assert now[: len(positional)] == positional
    assert [parameter for parameter in before if parameter not in now] == []
    added = [parameter for parameter in now if parameter not in before]
    assert [name for name, kind, default in added if default is None and "VAR" not in kind] == []


def test_every_release_has_its_record():
    assert {case.id.split("-")[0] for case in RELEASED} == {f"version_{k}" for k in (1, 2, 3)}


def test_the_version_is_that_of_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert jaxlm.__version__ == project["version"]
