"""Error bars that are asked of a `Solution` belong to the problem that it solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import START, T, Y, assert_allclose, decay

OPTIONS = {
    "loss": jaxlm.Huber(0.1),
    "fixed": np.array([False, True]),
    "bounds": (0, np.array([9, 1.1])),
    "constraints": jaxlm.Constraint(lambda p, y: p.sum(), upper=3),
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.slow
def test_an_option_that_is_left_out_is_named(name, dtype):
    start, args, option = dtype(START), (dtype(Y),), {name: OPTIONS[name]}
    sol = jaxlm.least_squares(decay, start, args, **option)
    unchecked = jaxlm.covariance(decay, sol.x, args, **{} if name == "bounds" else option)
    assert_allclose(jaxlm.covariance(decay, sol, args, **option), unchecked, rtol=1e-5)
    for function in (jaxlm.uncertainty, jaxlm.covariance):
        with pytest.raises(ValueError, match=f"no minimum.*`{name}`"):
            function(decay, sol, args)


def test_other_data_are_named_and_a_batch_is_refused():
    sol = jaxlm.least_squares(decay, START, (Y,))
    with pytest.raises(ValueError, match="no minimum.*`args`"):
        jaxlm.uncertainty(decay, sol, (Y + 0.1,))
    with pytest.raises(ValueError, match="inside `jax.vmap`"):
        jaxlm.uncertainty(decay, jax.tree.map(lambda a: a[None], sol), (Y,))


def test_a_failure_or_a_misstatement_is_nan_when_traced_and_a_loose_fit_is_neither():
    def errors(start, ftol, shift):
        sol = jaxlm.least_squares(decay, start, (Y,), max_steps=9, ftol=ftol)
        return sol.success, jaxlm.uncertainty(decay, sol, (Y + shift,)).std()

    starts = np.array([START, START, START, [1, -9]])
    inputs = starts, np.array([1e-9, 0.1, 1e-9, 1e-9]), np.array([0, 0, 0.1, 0])
    success, found = jax.jit(jax.vmap(errors))(*inputs)
    assert success.tolist() == [True, True, True, False]
    assert_allclose(found[1], found[0], rtol=0.2)
    assert np.isnan(found[2:]).all()


def test_a_failed_fit_has_nan_errors_and_a_warning():
    sol = jaxlm.least_squares(decay, START, (Y,), max_steps=1)
    with pytest.warns(RuntimeWarning, match="fit failed"):
        assert np.isnan(jaxlm.uncertainty(decay, sol, (Y,)).std()).all()


@pytest.mark.slow
def test_a_sparse_problem_is_checked_and_its_bounds_change_no_error():
    ys = np.outer([1, 2, 3], Y)
    on = [("height", np.arange(3)), ("rate", np.zeros(3, int))]
    problem = jaxlm.SparseProblem([jaxlm.Term(lambda a, k, y: a * jnp.exp(-k * T) - y, on, (ys,))])
    bounds = None, {"height": 5, "rate": None}
    sol = jaxlm.least_squares(problem, {"height": np.ones(3), "rate": np.ones(1)}, bounds=bounds)
    found = jaxlm.uncertainty(problem, sol, bounds=bounds).std()
    assert_allclose(found["height"], jaxlm.uncertainty(problem, sol.x).std()["height"])
    with pytest.raises(ValueError, match="`bounds`"):
        jaxlm.uncertainty(problem, sol)


def test_a_layer_is_no_residual():
    layer = jaxlm.assimilation.FourDVar(lambda x: x, lambda x: x, 1.0, 1.0)
    with pytest.raises(TypeError, match="`samples` and `key`"):
        jaxlm.uncertainty(layer, np.zeros(2), (np.ones((1, 2)),))


def test_a_fill_value_hides_no_option_that_is_left_out():
    args, loss = (np.where(T == T[7], 1e20, Y),), OPTIONS["loss"]
    sol = jaxlm.least_squares(decay, START, args, loss=loss, fixed=OPTIONS["fixed"])
    with pytest.raises(ValueError, match="no minimum.*`fixed`"):
        jaxlm.uncertainty(decay, sol, args, loss=loss)
    errors = jaxlm.uncertainty(decay, sol, args, loss=loss, fixed=OPTIONS["fixed"], sandwich=True)
    assert 0 < errors.std()[0] < 1
