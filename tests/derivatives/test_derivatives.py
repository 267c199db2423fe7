"""Derivatives against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import START, TIGHT, T, Y, assert_allclose, central, decay, noisy

SOLVERS = pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["dense", "cg"])


@SOLVERS
@pytest.mark.slow
def test_every_output_in_both_modes_and_to_second_order(solver):
    def outputs(theta):
        def residual(p):
            return decay(p, Y, T**theta), jnp.sin(p * theta)

        sol = jaxlm.least_squares(residual, START, has_aux=True, linear_solver=solver, **TIGHT)
        return jnp.hstack([sol.x, sol.cost, sol.residual[3:5], sol.aux])

    forward = jax.jit(jax.jacfwd(outputs))
    assert_allclose(forward(1.2), central(jax.jit(outputs), 1.2), rtol=1e-6)
    assert_allclose(jax.jacrev(outputs)(1.2), forward(1.2), rtol=1e-9)
    second = central(forward, 1.2)
    assert_allclose(jax.jit(jax.hessian(outputs))(1.2), second, rtol=1e-6)
    assert_allclose(jax.jit(jax.grad(jax.grad(lambda s: outputs(s)[1])))(1.2), second[1], rtol=1e-6)


@SOLVERS
@pytest.mark.slow
def test_grad_of_vmap_and_vmap_of_grad(solver):
    def rate(y, **options):
        return jaxlm.least_squares(decay, START, (y,), linear_solver=solver, **options).x[1]

    ys, direction = noisy(5), np.cos(T)
    wanted = central(jax.jit(jax.vmap(lambda y: rate(y, **TIGHT))), ys, direction)
    assert_allclose(jax.vmap(jax.grad(rate))(ys) @ direction, wanted, rtol=1e-6)
    assert_allclose(
        jax.grad(lambda ys: jax.vmap(rate)(ys).sum())(ys) @ direction, wanted, rtol=1e-6
    )


@SOLVERS
@pytest.mark.slow
def test_gauss_newton_is_the_pseudo_inverse_of_the_jacobian(solver):
    def fit(y):
        adjoint = jaxlm.Implicit(hessian="gauss_newton")
        return jaxlm.least_squares(decay, START, (y,), adjoint=adjoint, linear_solver=solver).x

    assert_allclose(jax.jacrev(fit)(Y), np.linalg.pinv(jax.jacfwd(decay)(fit(Y), Y)), atol=1e-10)


@pytest.mark.parametrize(
    "loss", [jaxlm.Huber, jaxlm.SoftL1, jaxlm.Cauchy, jaxlm.Arctan, jaxlm.Tukey]
)
@pytest.mark.slow
def test_through_a_loss_and_its_scale(loss):
    @jax.jit
    def fit(inputs):
        y = Y + inputs[1] * np.cos(T)
        sol = jaxlm.least_squares(decay, np.array([2, 1.3]), (y,), loss=loss(inputs[0]), **TIGHT)
        return jnp.append(sol.x, sol.cost)

    at = np.array([0.25, 0.0])
    assert_allclose(
        jax.jacrev(fit)(at).T, [central(fit, at, e, 1e-6) for e in np.eye(2)], rtol=1e-5
    )


@SOLVERS
@pytest.mark.slow
def test_in_active_and_inactive_bounds(solver):
    @jax.jit
    def fit(limits):
        sol = jaxlm.least_squares(
            decay, START, (Y,), bounds=tuple(limits), linear_solver=solver, **TIGHT
        )
        return jnp.append(sol.x, sol.cost)

    limits = np.array([[0, 0], [1.5, 9]])
    found = jax.jacrev(fit)(limits).reshape(3, 4).T
    assert_allclose(found, [central(fit, limits, e) for e in np.eye(4).reshape(4, 2, 2)], atol=1e-7)
    assert found[2, 0] == 1


@SOLVERS
@pytest.mark.parametrize("kind", ["sum", "unequal units", "product", "wide"])
@pytest.mark.slow
def test_minimum_norm_where_the_hessian_is_singular(kind, solver):
    wide = np.random.default_rng(0).normal(size=(3, 6))
    model, start, y = {
        "sum": (lambda p: (p[0] + p[1]) * T, START, Y),
        "unequal units": (lambda p: (p[0] + 100 * p[1]) * T, START, Y),
        "product": (lambda p: p[0] * p[1] * T, np.array([1.0, 2.0]), Y),
        "wide": (lambda p: wide @ p, np.zeros(6), Y[:3]),
    }[kind]

    def fit(y):
        return jaxlm.least_squares(lambda p, y: model(p) - y, start, (y,), linear_solver=solver).x

    wanted = np.linalg.pinv(jax.jacfwd(model)(fit(y)), rcond=1e-10)
    assert_allclose(jax.jacrev(fit)(y), wanted, atol=1e-6)
    assert_allclose(jax.jacfwd(fit)(y), wanted, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"linear_solver": jaxlm.CG()}, {"adjoint": jaxlm.Unrolled(), "max_steps": 30}],
    ids=["dense", "cg", "unrolled"],
)
@pytest.mark.slow
def test_bad_problems_leave_a_shared_gradient_clean(options):
    @jax.jit
    @jax.grad
    def gradient(theta, ys, weights):
        def fit(y, w):
            return jaxlm.least_squares(lambda p: w * decay(p, theta * y), START, **options)

        sol = jax.vmap(fit)(ys, weights)
        return jnp.sum(jnp.where(sol.success, sol.x[:, 0] + sol.cost, 0))

    def reference(theta):
        fits = [jaxlm.least_squares(decay, START, (theta * y,), **TIGHT) for y in ys[3:]]
        return sum(sol.x[0] + sol.cost for sol in fits)

    ys, weights = noisy(5), np.array([1.0, 1, 0, 1, 1])
    ys[0, 3], ys[1, 0] = np.nan, np.inf
    assert_allclose(gradient(1.0, ys, weights), central(reference, 1.0), rtol=1e-6)
    assert gradient(1.0, ys * np.nan, weights) == 0


@SOLVERS
@pytest.mark.slow
def test_a_shape_whose_amplitude_ends_on_its_bound_has_no_derivative(solver, dtype):
    def fit(y):
        def residual(p):  # The second amplitude vanishes at an upper bound that is not zero.
            first, second = p[0] * jnp.exp(-p[1] * t), (1 - p[2]) * jnp.exp(-p[3] * t**2)
            return jnp.concatenate([first, second, p[4:]]) - y

        bounds = 0, np.array([9, 9, 1, 9, 9])
        return jaxlm.least_squares(
            residual, jnp.full(5, 0.5), bounds=bounds, linear_solver=solver
        ).x

    t = jnp.arange(3.0)
    wanted = np.zeros((5, 7))
    wanted[4, 6] = 1
    assert_allclose(jax.jacrev(fit)(jnp.array([-1.0, -2, -1, -3, -1, -1, 2])), wanted, atol=1e-4)


@pytest.mark.slow
def test_a_derivative_solve_that_fails_is_not_silent():
    matrix = np.random.default_rng(0).normal(size=(40, 30))

    def first(y, throw):
        options = {
            "linear_solver": jaxlm.CG(),
            "adjoint": jaxlm.Implicit(max_steps=2),
            "throw": throw,
        }
        return jaxlm.least_squares(lambda x: matrix @ x - y, np.zeros(30), **options).x[0]

    assert np.isnan(jax.grad(first)(np.ones(40), False)).all()
    with pytest.raises(Exception, match="derivative did not converge"):
        jax.grad(first)(np.ones(40), True).block_until_ready()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"linear_solver": jaxlm.CG(max_steps=1)},
        {"linear_solver": jaxlm.QR(), "bounds": (0, 1.9), "loss": "cauchy"},
        {"method": jaxlm.SingularScalingLM(np.array([[1.0, -1.0]]))},
    ],
    ids=["cholesky", "cg", "qr with bounds and loss", "singular scaling"],
)
@pytest.mark.slow
def test_unrolled_differentiates_an_early_stop(options):
    @jax.jit
    def fit(s):
        start, adjoint = s[0] * START, jaxlm.Unrolled()
        return jaxlm.least_squares(
            decay, start, (s[1] * Y,), adjoint=adjoint, max_steps=2, **options
        ).x[1]

    at = np.array([1.1, 0.9])
    assert_allclose(
        jax.grad(fit)(at), [central(fit, at, e) for e in np.eye(2)], rtol=1e-6, atol=1e-9
    )


@pytest.mark.slow
def test_unrolled_survives_a_nan_trial():
    def fit(s):
        return jaxlm.least_squares(
            lambda x: jnp.log(x) * s + 5, 1.0, adjoint=jaxlm.Unrolled(), max_steps=50
        ).x

    assert_allclose(jax.grad(fit)(1.0), 5 * np.exp(-5), rtol=1e-6)


@pytest.mark.slow
def test_unrolled_memory_grows_slowly_with_the_steps():
    def memory(steps):
        def total(y):
            options = {
                "adjoint": jaxlm.Unrolled(),
                "max_steps": steps,
                "linear_solver": jaxlm.CauchyStep(),
            }
            return jaxlm.least_squares(lambda x: jnp.sinh(x) - y, 0 * y, **options).x.sum()

        return (
            jax.jit(jax.grad(total))
            .lower(np.ones(5000))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert memory(1600) < 10 * memory(16)


@pytest.mark.parametrize("others", [0, 100])
@pytest.mark.slow
def test_a_matrix_free_line_far_from_the_origin(others, dtype):
    t = np.linspace(0, 1, 20) + (1e5 if dtype is np.float64 else 50)

    def slope(y):
        def residual(p):
            return p[0] * t + p[1] - y, p[2:] - 1

        return jaxlm.least_squares(residual, np.zeros(2 + others), linear_solver=jaxlm.CG()).x[0]

    wanted = np.linalg.pinv(np.vander(t - t.mean(), 2))[0]
    assert_allclose(jax.grad(slope)(Y), wanted, atol=1e-8 if dtype is np.float64 else 1e-3)


@pytest.mark.parametrize(
    ("x", "degree", "rtol"),
    [(np.arange(2015, 2021, dtype="f4"), 1, 1e-2), (np.arange(1990.0, 2021), 3, 1e-5)],
    ids=["line in float32", "cubic"],
)
def test_a_fit_to_calendar_years_is_ill_conditioned_but_not_singular(x, degree, rtol):
    basis, y = np.vander(x, degree + 1).astype(x.dtype), np.cos(x)

    def leading(y):
        return jaxlm.least_squares(lambda p: basis @ p - y, np.zeros(degree + 1, x.dtype)).x[0]

    # The leading coefficient does not depend on where x has its origin.
    wanted = np.linalg.pinv(np.vander(x.astype(float) - 2000, degree + 1))[0]
    assert_allclose(jax.grad(leading)(y), wanted, atol=rtol * np.abs(wanted).max())


@pytest.mark.slow
def test_unrolled_differentiates_the_undamped_steps_of_a_wide_problem():
    a, b = np.random.default_rng(0).normal(size=(2, 5, 80))

    def fit(s):
        options = {"adjoint": jaxlm.Unrolled(), "max_steps": 2, "method": jaxlm.LM(1e-18)}
        return jaxlm.least_squares(lambda x: (a + s * b) @ x - 1, np.zeros(80), **options).x[3]

    assert_allclose(jax.jacfwd(fit)(0.3), central(jax.jit(fit), 0.3, 1.0), rtol=1e-6)
