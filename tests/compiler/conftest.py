import pytest


@pytest.fixture(autouse=True)
def own_compiler(monkeypatch):
    """These tests need the compiler, even in a run that turns it off for the others."""
    monkeypatch.delenv("JAXLM_COMPILER", raising=False)
