"""The package keeps the shape that docs/architecture.md describes."""

import ast
import re

import equinox as eqx

import jaxlm
from jaxlm._solve.options import KEYWORDS, Options

from .common import ROOT

PACKAGE = ROOT / "jaxlm"
SOURCES = sorted(PACKAGE.rglob("*.py"))


def layers():
    """For each name in the first column of the architecture's table, its row."""
    table = (ROOT / "docs" / "architecture.md").read_text().split("##")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}


def imported_layers(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = node.module.split(".") if node.module else []
            targets = [[*base, *module, alias.name] for alias in node.names]
        else:
            continue
        yield from ([*target, "__init__"][1] for target in targets if target[0] == "jaxlm")


def test_imports_point_down_the_table():
    rows, upward = layers() | {"__init__": -1}, []
    for path in set(SOURCES) - {PACKAGE / "__main__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        others = set(imported_layers(path)) - {own}
        upward += [(path.name, other) for other in others if rows.get(other, -1) <= rows[own]]
    assert upward == []


def test_few_private_files_lie_loose_and_the_helpers_stay_small():
    assert len(list(PACKAGE.glob("_[!_]*.py"))) <= 3
    assert sum(path.read_text().count("\n") for path in PACKAGE.glob("_util/*.py")) < 300


def test_only_the_backend_module_asks_for_the_platform():
    question = re.compile(r"default_backend|__version_info__|xla_metadata|cpu_count")
    asking = {path.name for path in SOURCES if question.search(path.read_text())}
    assert asking - {"__main__.py"} == {"_backend.py"}


def test_every_entry_point_has_the_defaults_of_least_squares():
    defaults = {name: Options._field_defaults[name] for name in KEYWORDS}
    assert eqx.tree_equal(defaults, jaxlm.least_squares.__kwdefaults__)
