"""Shares the cases out among several runs of pytest, such as one for each version of JAX."""

import zlib
from pathlib import Path

import pytest

from benchmarks.problems import MissingData


def pytest_addoption(parser):
    parser.addoption("--ledger", type=Path, help="a file that lists each case once it has passed")
    parser.addoption(
        "--remaining", type=float, help="run this share of the tests that the ledger lacks"
    )


def pytest_collection_modifyitems(config, items):
    if (share := config.getoption("remaining")) is None:
        return
    passed = set(config.getoption("ledger").read_text().splitlines())

    def is_chosen(item):
        # The cases of a test stay together, since they often share compiled programs.
        return zlib.crc32(f"{share}{item.originalname}".encode()) < share * 2**32

    items[:] = [item for item in items if item.nodeid not in passed and is_chosen(item)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """No other run would find the public data either, so a case that lacks it counts as done."""
    try:
        result = yield
    except MissingData as error:
        _enter(item)
        pytest.skip(str(error))
    _enter(item)
    return result


def _enter(item):
    if ledger := item.config.getoption("ledger"):
        with ledger.open("a") as lines:
            lines.write(f"{item.nodeid}\n")
