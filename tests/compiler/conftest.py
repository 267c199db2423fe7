import logging

import jax
import pytest

from .compiled import TARGETS


@pytest.fixture(autouse=True)
def own_compiler(monkeypatch):
    """These tests need the compiler, even in a run that turns it off for the others."""
    monkeypatch.delenv("JAXLM_COMPILER", raising=False)


@pytest.fixture(params=TARGETS)
def target(request):
    return request.param


@pytest.fixture
def log(caplog):
    """What the solves say of their paths. They say it only when they are compiled."""
    jax.clear_caches()
    caplog.set_level(logging.INFO, "jaxlm")
    return caplog
