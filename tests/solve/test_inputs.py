"""What users pass in, right and wrong."""

from collections import namedtuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxlm
from jaxlm import Status

from ..common import START, T, Y, assert_allclose, compilations, decay, run_python, scipy_fit

Pair = namedtuple("Pair", "a b")


@pytest.mark.parametrize(
    "start",
    [0, 0.0, [1, 2], np.arange(3), {"a": 1, "b": np.ones(2)}, Pair(1, 2.0), jnp.ones((2, 3))],
    ids=["int", "float", "list", "integers", "dict", "namedtuple", "matrix"],
)
def test_x_has_the_structure_of_the_start(start):
    sol = jaxlm.least_squares(lambda x: jax.tree.map(lambda a: a - 2.5, x), start)
    assert sol.success
    assert jax.tree.structure(sol.x) == jax.tree.structure(start)
    for found, given in zip(jax.tree.leaves(sol.x), jax.tree.leaves(start), strict=True):
        assert found.shape == np.shape(given)
        assert_allclose(found, 2.5)


def test_a_list_start_supports_arithmetic():
    sol = jaxlm.least_squares(lambda x: 2 * x - np.array([1, 8]), [0, 0], bounds=([0, 0], [1, 3]))
    assert_allclose(sol.x, [0.5, 3])


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.asarray, pd.Series, jnp.asarray])
def test_data_in_any_form(form):
    assert_allclose(
        jaxlm.least_squares(decay, START, (form(Y), form(T))).x, scipy_fit().x, rtol=1e-7
    )


@pytest.mark.parametrize(
    ("start", "data", "expected"),
    [
        (START.astype("f4"), "f4", "f4"),
        ((1.0, 1), "f4", "f4"),
        (np.array([1, 1]), "f4", "f4"),
        (START.astype("f4"), "f8", "f8"),
        (START, "f4", "f8"),
    ],
)
def test_dtypes_promote_as_in_jax(start, data, expected):
    sol = jaxlm.least_squares(decay, start, (Y.astype(data), T.astype(data)))
    assert sol.success
    assert sol.x[0].dtype == sol.cost.dtype == expected
    assert_allclose(sol.x, scipy_fit().x, rtol=1e-3)


@pytest.mark.parametrize("solver", [jaxlm.Cholesky(), jaxlm.QR(), jaxlm.CG()], ids=type)
@pytest.mark.slow
def test_strict_promotion_in_float32(solver):
    y, t, start = (jnp.asarray(a, "f4") for a in (Y, T, START))

    def rate(y):
        options = {"linear_solver": solver, "bounds": (0, 5), "loss": "soft_l1"}
        return jaxlm.least_squares(decay, start, (y, t), **options).x[1]

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        value, gradient = jax.vmap(jax.value_and_grad(rate))(y[None])
    assert gradient.dtype == "f4"
    assert_allclose(value, scipy_fit(loss="soft_l1").x[1], rtol=1e-3)


def test_modules_as_start_and_argument():
    teacher = eqx.nn.MLP(1, 1, 1, 1, jnp.tanh, key=jax.random.key(0))
    student = jax.tree.map(lambda a: 1.2 * a if eqx.is_array(a) else a, teacher)

    def residual(net, target):
        return jax.vmap(net)(T[:, None]) - jax.vmap(target)(T[:, None])

    sol = jaxlm.least_squares(residual, student, (teacher,))
    assert_allclose(sol.x(jnp.ones(1)), teacher(jnp.ones(1)), atol=1e-10)


def test_complex_residual_equals_its_parts():
    y = 2 * np.exp((-0.5 - 3j) * T) + 0.1 * np.cos(7 * T)

    def residual(p, y):
        return p[0] * jnp.exp((p[2] - 1j * p[1]) * T) - y

    def parts(p, y):
        return residual(p, y).real, residual(p, y).imag

    def fit(fn, s):
        return jaxlm.least_squares(fn, np.array([1, 2.8, -0.3]), (y + s,)).x[1]

    found, wanted = (jax.value_and_grad(fit, 1)(fn, 0.1) for fn in (residual, parts))
    assert_allclose(found, wanted, rtol=1e-9)


def test_one_compilation_for_new_data_and_options():
    def residual(p, y, shift):
        return decay(p, y) + shift

    def fit(k):
        jaxlm.least_squares(
            residual,
            [1.0, 1.0 + k],
            (Y + k, 0.1 * k),
            method=jaxlm.LM(),
            linear_solver=jaxlm.QR(),
            loss=jaxlm.Huber(1.0 + k),
            bounds=(-k, 10),
            ftol=10.0 ** (-8 - k),
            stop_when=lambda x, r: r @ r < 1e-3,
        )

    with compilations() as first:
        fit(0)
    with compilations() as later:
        fit(1), fit(2)
    assert first and not later


def test_big_endian_data_are_not_misread(tmp_path):
    ys = np.stack([Y, 2 * Y])
    np.save(tmp_path / "swapped.npy", ys.astype(">f8"))
    native, *others = (
        jaxlm.least_squares_batch(decay, START, (data,), in_axes=(None, 0))
        for data in (ys, ys.astype(">f8"), np.load(tmp_path / "swapped.npy", mmap_mode="r"))
    )
    for other in others:
        assert_allclose(other.x, native.x)


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda: jaxlm.curve_fit(lambda t, a: a * t, Y, Y, loss=jaxlm.Huber(), f_scale=2), "named"),
        (lambda: jaxlm.curve_fit(lambda t, a: a * t, Y, Y, {"a": 1}), "`p0`"),
        (lambda: jaxlm.curve_fit(lambda t, a: np.exp(a * t), Y, Y), "use jax.numpy"),
        (lambda: jaxlm.SingularScalingLM(jaxlm.first_differences), "parentheses"),
        (lambda: jaxlm.assimilation.FourDVar(abs, abs, 1.0, 1.0, step=2), "FourDVar.*`step`"),
        (lambda: jaxlm.least_squares_batch(decay, START, (Y,), in_axes=(None, None, 0)), "pair"),
    ],
)
def test_common_slips_get_advice(mistake, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        mistake()


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (jaxlm.Huber, "scale"),
        (jaxlm.Nystrom, "rank"),
        (jaxlm.LM.zhao_fan, "mu_min"),
        (jaxlm.SplitLM, "damping"),
        (jaxlm.training.levenberg_marquardt, "max_attempts"),
    ],
)
def test_none_is_refused_where_it_has_no_meaning(make, named):
    with pytest.raises(ValueError, match=f"`{named}`.*None"):
        make(**{named: None})


def test_a_changed_closure_is_not_answered_from_the_cache():
    target, box = 1.0, np.zeros(1)

    def residual(x):
        return x - target - box

    assert_allclose(jaxlm.least_squares(residual, 0.0).x, 1)
    target = 2.0
    assert_allclose(jaxlm.least_squares(residual, 0.0).x, 2)
    box[0] = 3
    assert_allclose(jaxlm.least_squares(residual, 0.0).x, 5)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"fn": lambda p, y: None}, "fn"),
        ({"fn": lambda p, y: p[:0]}, "empty"),
        ({"fn": 3}, "fn"),
        ({"x0": np.ones(2, complex)}, "x0"),
        ({"x0": {}}, "x0"),
        ({"args": Y}, "args"),
        ({"method": "lm"}, "method"),
        ({"method": jaxlm.SplitLM()}, "SparseProblem"),
        ({"linear_solver": jaxlm.CG}, "linear_solver"),
        ({"linear_solver": jaxlm.CG(lambda v: v[:1])}, "preconditioner"),
        ({"adjoint": None}, "adjoint"),
        ({"bounds": (np.zeros(3), 5)}, "bounds"),
        ({"bounds": (0, 1, 2)}, "bounds"),
        ({"loss": "l3"}, "loss"),
        ({"ftol": -1}, "ftol"),
        ({"max_steps": 1.5}, "max_steps"),
        ({"stop_when": lambda x, r: r > 0}, "stop_when"),
        ({"has_aux": True}, "has_aux"),
        ({"tolerance": 1}, "tolerance"),
    ],
)
def test_mistakes_name_the_argument(changes, named):
    with pytest.raises((TypeError, ValueError), match=named):
        jaxlm.least_squares(**{"fn": decay, "x0": START, "args": (Y,)} | changes)


@pytest.mark.parametrize(
    ("start", "y", "bounds", "status"),
    [
        ([np.nan, 1], 2.0, (-9, 9), Status.NONFINITE_START),
        ([1, np.inf], 2.0, (-9, np.inf), Status.NONFINITE_START),
        ([1, 1], np.nan, (-9, 9), Status.NONFINITE_RESIDUAL),
        ([1, 1], np.inf, (-9, 9), Status.NONFINITE_RESIDUAL),
        ([0, 1], 2.0, (-9, 9), Status.NONFINITE_JACOBIAN),
        ([1, 1], 2.0, (9, -9), Status.INVALID_BOUNDS),
        ([1, 1], 2.0, (2, 9), Status.START_OUTSIDE_BOUNDS),
    ],
)
def test_bad_values_end_at_once_with_their_status(start, y, bounds, status):
    sol = jaxlm.least_squares(
        lambda p, y: jnp.sqrt(p) - y, np.array(start, float), (y,), bounds=bounds
    )
    assert (sol.status, sol.steps, sol.success) == (status, 0, False)
    assert sol.message == status.message


def test_import_changes_no_setting():
    run_python(
        "import jax; before = dict(jax.config.values); import jaxlm\n"
        "assert all(jax.config.values[k] == v for k, v in before.items())"
    )
