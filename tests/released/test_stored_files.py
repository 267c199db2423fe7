"""What users stored with a release opens, whole, and can be used."""

import dataclasses
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm

from . import record

VERSIONS = sorted(Path(__file__).parent.glob("version_*"))
pytestmark = pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)


def unpickle(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_same_contents(found, wanted):
    """Compare field by field, by name, so that the order of the leaves plays no part."""
    assert type(found) is type(wanted) or eqx.is_array(wanted)
    if dataclasses.is_dataclass(wanted):
        for field in dataclasses.fields(wanted):
            assert_same_contents(getattr(found, field.name), getattr(wanted, field.name))
    elif isinstance(wanted, dict):
        assert found.keys() == wanted.keys()
        for key in wanted:
            assert_same_contents(found[key], wanted[key])
    elif isinstance(wanted, list | tuple):
        for key in getattr(wanted, "_fields", ()):
            assert_same_contents(getattr(found, key), getattr(wanted, key))
        for pair in zip(found, wanted, strict=True):
            assert_same_contents(*pair)
    elif eqx.is_array(wanted):
        assert_array_equal(found, wanted, strict=True)
    elif not callable(wanted):
        assert found == wanted


@pytest.mark.parametrize("name", record.RESULTS)
def test_a_checkpoint_of_a_result_holds_what_its_pickle_does(folder, name):
    loaded = eqx.tree_deserialise_leaves(folder / f"{name}.eqx", record.RESULTS[name]())
    assert_same_contents(loaded, unpickle(folder, name))
    assert_same_contents(jax.tree.map(lambda leaf: leaf, unpickle(folder, name)), loaded)


def test_a_solution_can_be_read_and_restarted(folder):
    stored = unpickle(folder, "solution")
    assert stored.success and "Converged" in stored.message and "cost" in repr(stored)
    assert_allclose(stored.residual, record.decay(stored.x), atol=1e-14)
    assert_allclose(stored.cost, np.sum(stored.residual**2) / 2)
    assert_allclose(stored.aux, 2 * stored.x["rate"])
    assert_allclose(stored.history.cost[0], np.sum(record.decay({"height": 1, "rate": 2}) ** 2) / 2)
    assert_allclose(jaxlm.least_squares(record.decay, stored.x).cost, stored.cost)


def test_a_layer_gives_the_analysis_that_was_stored(folder):
    layer = eqx.tree_deserialise_leaves(folder / "layer.eqx", record.layer(scale=2.0))
    assert_same_contents(layer, record.layer())
    stored, found = unpickle(folder, "analysis"), layer(record.BACKGROUND, record.OBSERVATIONS)
    assert_allclose(found.trajectory, stored.trajectory, rtol=1e-6)
    assert_array_equal(stored.initial_state, stored.trajectory[0])


def test_training_goes_on_from_a_stored_state(folder):
    stored = unpickle(folder, "lm_state")
    assert_allclose(stored.cost, np.sum(record.decay({"height": 1, "rate": 2}) ** 2) / 2)
    updates, state = record.train(stored)
    wanted, _ = record.train(record.train()[1])
    assert state.accepted
    jax.tree.map(assert_allclose, updates, wanted)


@pytest.mark.parametrize("name", record.options())
def test_stored_options_keep_their_values_and_solve(folder, name):
    options = unpickle(folder, "options")[name]
    assert_same_contents(options, record.options()[name])
    sol = jaxlm.least_squares(unpickle(folder, "problem"), {"x": np.ones(3)}, **options)
    assert sol.success
    assert_allclose(sol.x["x"], [1, 2, 3], rtol=1e-7)
