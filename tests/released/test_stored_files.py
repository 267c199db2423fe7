"""What users stored with a release opens, whole, and can be used."""

import copy
import dataclasses
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxlm

from ..common import ROOT, assert_allclose, run_python
from . import record

VERSIONS = sorted(Path(__file__).parent.glob("version_*"))
every_version = pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
since_version_2 = pytest.mark.parametrize("folder", VERSIONS[1:], ids=lambda folder: folder.name)
FIRST_VERSIONS = {"ensemble_analysis": 2, "manifold_solution": 2, "ensemble_layer": 2}
FIRST_VERSIONS["constrained_solution"] = 3


def each_stored(names):
    cases = [
        pytest.param(folder, name, id=f"{folder.name}-{name}")
        for name in names
        for folder in VERSIONS[FIRST_VERSIONS.get(name, 1) - 1 :]
    ]
    return pytest.mark.parametrize(("folder", "name"), cases)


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


@each_stored(record.RESULTS)
def test_a_checkpoint_of_a_result_holds_what_its_pickle_does(folder, name):
    loaded = eqx.tree_deserialise_leaves(folder / f"{name}.eqx", record.RESULTS[name]())
    assert_same_contents(loaded, unpickle(folder, name))
    assert_same_contents(jax.tree.map(lambda leaf: leaf, unpickle(folder, name)), loaded)


@every_version
def test_a_solution_can_be_read_and_restarted(folder):
    stored = unpickle(folder, "solution")
    assert stored.success and "Converged" in stored.message and "cost" in repr(stored)
    assert_allclose(stored.residual, record.decay(stored.x), atol=1e-14)
    assert_allclose(stored.cost, np.sum(stored.residual**2) / 2)
    assert_allclose(stored.aux, 2 * stored.x["rate"])
    assert_allclose(stored.history.cost[0], np.sum(record.decay({"height": 1, "rate": 2}) ** 2) / 2)
    assert_allclose(jaxlm.least_squares(record.decay, stored.x).cost, stored.cost)


@each_stored(record.LAYERS)
def test_a_checkpoint_of_a_layer_fills_every_leaf(folder, name):
    make = record.LAYERS[name]
    assert_same_contents(eqx.tree_deserialise_leaves(folder / f"{name}.eqx", make(2.0)), make())


@every_version
def test_a_layer_gives_the_analysis_that_was_stored(folder):
    layer = eqx.tree_deserialise_leaves(folder / "layer.eqx", record.layer(scale=2.0))
    stored, found = unpickle(folder, "analysis"), layer(record.BACKGROUND, record.OBSERVATIONS)
    assert_allclose(found.trajectory, stored.trajectory, rtol=1e-6)
    assert_array_equal(stored.initial_state, stored.trajectory[0])


@every_version
def test_training_goes_on_from_a_stored_state(folder):
    stored = unpickle(folder, "lm_state")
    assert_allclose(stored.cost, np.sum(record.decay({"height": 1, "rate": 2}) ** 2) / 2)
    updates, state = record.train(stored)
    wanted, _ = record.train(record.train()[1])
    assert state.accepted
    jax.tree.map(assert_allclose, updates, wanted)


@each_stored(record.options())
@pytest.mark.slow
def test_stored_options_keep_their_values_and_solve(folder, name):
    options = unpickle(folder, "options")[name]
    assert_same_contents(options, record.options()[name])
    sol = jaxlm.least_squares(unpickle(folder, "problem"), {"x": np.ones(3)}, **options)
    assert sol.success
    assert_allclose(sol.x["x"], [1, 2, 3], rtol=1e-7)


@since_version_2
def test_a_stored_ensemble_gives_the_update_that_was_stored(folder):
    stored = unpickle(folder, "ensemble_analysis")
    found = record.ensemble_analysis(unpickle(folder, "parts")["ensemble"])
    assert stored.ensemble.shape == (3, 2)
    assert_allclose(found.ensemble, stored.ensemble, rtol=1e-6)
    assert_allclose(found.trajectory, stored.trajectory, rtol=1e-6)


@since_version_2
def test_a_solution_on_a_manifold_holds_its_point(folder):
    stored = unpickle(folder, "manifold_solution")
    assert stored.success
    assert_allclose([*stored.x["direction"], stored.x["length"]], [0.6, 0.8, 5])


@since_version_2
def test_stored_parts_keep_their_values_and_solve(folder):
    parts = unpickle(folder, "parts")
    assert_same_contents(parts, record.parts())
    assert_allclose(jaxlm.least_squares(parts["per_example"], 0.0).x, 3)
    problem, manifolds = jaxlm.SparseProblem([parts["term"]]), {"x": parts["manifold"]}
    sol = jaxlm.least_squares(problem, {"x": np.zeros((2, 2))}, manifolds=manifolds)
    assert_allclose(sol.x["x"], [[1, 2], [3, 4]])


@pytest.mark.parametrize("folder", VERSIONS[2:], ids=lambda folder: folder.name)
def test_stored_constraints_and_later_options_keep_their_values_and_solve(folder):
    stored, options = unpickle(folder, "constrained_solution"), unpickle(folder, "later_options")
    assert_same_contents(options, record.later_options())
    assert_allclose([*stored.x, *stored.multipliers], [0.5, 1.5, -0.5])
    assert_allclose(record.constrained_solution(options.pop("constraint")).x, stored.x)
    sol = jaxlm.least_squares(record.decay, {"height": 1.0, "rate": 2.0}, **options)
    assert_allclose(sol.cost, unpickle(folder, "solution").cost)


def test_new_pickles_name_no_private_path():
    values = [pickle.loads(path.read_bytes()) for path in VERSIONS[-1].glob("*.pickle")]
    values += [
        jaxlm.Status.FTOL,
        jaxlm.LM(0.01),
        jaxlm.StepReport(*range(6)),
        record.layer(),
    ]
    values.append(jaxlm.marginalise(lambda _, x: x - 1, None, np.zeros(2)))
    for value in values:
        assert b"jaxlm._" not in (written := pickle.dumps(value))
        assert_same_contents(pickle.loads(written), value)


def test_a_new_process_opens_a_pickle_whose_module_is_gone():
    assert not (ROOT / "jaxlm" / "_sparse" / "direct.py").exists()
    path = VERSIONS[0] / "options.pickle"
    solver = jaxlm.SparseCholesky()
    old = b"cjaxlm._sparse.direct\nSparseCholesky\n)\x81."  # as protocol 2 writes it
    code = f"import pickle; print(pickle.loads({old!r}), pickle.loads({pickle.dumps(solver)!r}))"
    code += f"; print(pickle.load(open({str(path)!r}, 'rb'))['SparseCholesky']['linear_solver'])"
    assert run_python(code).split() == [repr(solver)] * 3


def test_a_result_keeps_its_digits_where_x64_is_off():
    sol = jaxlm.least_squares(lambda x: x - (4e6 + 0.01), 0.0, history=True)
    state = jaxlm.training.levenberg_marquardt().init(np.ones(2))
    for value in (sol, sol.history, state, record.layer()(np.zeros(2), np.ones((2, 1)))):
        written = pickle.dumps(value)
        with jax.enable_x64(False):
            reopened = pickle.loads(written)
        for found in (reopened, copy.copy(value), copy.deepcopy(value)):
            for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(value), strict=True):
                assert jax.typeof(a) == jax.typeof(b) and a.tobytes() == b.tobytes()
    assert jax.jit(lambda sol: copy.deepcopy(sol).x)(sol) == sol.x
