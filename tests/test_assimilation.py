"""On linear models, the 4D-Var layer is the Kalman smoother."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxlm
from jaxlm._assimilation.ensemble import symmetric_root
from jaxlm.assimilation import Ensemble, FourDVar

from .common import assert_allclose, central

RNG = np.random.default_rng(0)
LINEAR = {
    "A": np.eye(3) + 0.2 * RNG.normal(size=(3, 3)),
    "H": RNG.normal(size=(4, 2, 3)),
    "B_root": np.eye(3) + 0.3 * RNG.normal(size=(3, 3)),
    "R_root": np.array([[0.5, 0], [0.3, 0.4]]),
    "q": np.array([0.1, 0.2, 0.05]),
    "background": RNG.normal(size=3),
    "y": RNG.normal(size=(4, 2)),
    "forcing": RNG.normal(size=(8, 3)),
    "variances": RNG.uniform(0.1, 1, (4, 2)),
    "members": RNG.normal(size=(7, 3)),
    "inflation": np.array(1.1),
}
PRESENT = np.array([[1, 1], [0, 1], [0, 0], [1, 1]], bool)
LOCALISATION = 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))


def kalman_smoother(p, B, steps=(2, 2, 2, 2), weak=False, R=None):
    """The mean trajectory, and the initial covariance. The filter's state holds every time."""
    mean, cov = jnp.pad(p["background"], (0, 24)), jnp.pad(B, (0, 24))
    times = np.cumsum(steps).tolist()
    for step in range(9):
        now = np.eye(27)[3 * step : 3 * step + 3]
        if step:
            F = np.eye(27) + now.T @ p["A"] @ np.roll(now, -3, axis=1)
            mean = F @ mean + now.T @ p["forcing"][step - 1]
            cov = F @ cov @ F.T + weak * now.T @ jnp.diag(p["q"]) @ now
        if step in times and (seen := PRESENT[k := times.index(step)]).any():
            H = p["H"][k][seen] @ now
            noise = jnp.diag(p["variances"][k]) if R is None else R
            gain = cov @ H.T @ jnp.linalg.inv(H @ cov @ H.T + noise[seen][:, seen])
            mean, cov = mean + gain @ (p["y"][k][seen] - H @ mean), cov - gain @ H @ cov
    return mean.reshape(9, 3), cov[:3, :3]


def analyse(p, B, steps=2, weak=False, R=None, options=None, **keywords):
    layer = FourDVar(
        lambda x, push: p["A"] @ x + push,
        lambda x, H: H @ x,
        B,
        R,
        p["q"] if weak else None,
        steps,
        **options or {},
    )
    variances = jnp.where(PRESENT, p["variances"], jnp.nan) if R is None else None
    y = jnp.where(PRESENT, p["y"], jnp.nan)
    return layer(p["background"], y, p["forcing"], p["H"], variances, **keywords)


def assert_same_with_gradients(found, wanted, atol=1e-6):
    def with_gradient(f):
        def total(p):
            values = ravel_pytree(f(p))[0]
            return jnp.sin(values).sum(), values

        return jax.jit(jax.grad(total, has_aux=True))(LINEAR)

    jax.tree.map(
        lambda a, b: assert_allclose(a, b, atol=atol, equal_nan=False),
        with_gradient(found),
        with_gradient(wanted),
    )


def gram(root):
    return root @ root.T


def sample_covariance(p, count=7):
    return p["inflation"] ** 2 * jnp.cov(p["members"][:count].T)


CASES = {
    "matrices": (lambda p: (gram(p["B_root"]),) * 2, False),
    "operators, weak": (lambda p: (lambda v: p["B_root"] @ v, gram(p["B_root"])), True),
    "semi-definite, weak": (lambda p: (gram(p["B_root"][:, :2]),) * 2, True),
    "rectangular": (lambda p: (p["B_root"][:, :2], gram(p["B_root"][:, :2])), False),
    "localised": (
        lambda p: (
            Ensemble(p["members"][:2], p["inflation"], LOCALISATION),
            LOCALISATION * sample_covariance(p, 2),
        ),
        False,
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_analysis_and_its_derivatives_equal_the_kalman_smoother(case):
    (covariances, weak), is_operator = CASES[case], "operators" in case
    options = {"linear_solver": jaxlm.CG(), "checkpoint": True} if is_operator else {}

    def found(p):
        R = (lambda v: p["R_root"] @ v) if is_operator else gram(p["R_root"])
        return analyse(p, covariances(p)[0], 2, weak, R, options).trajectory

    def wanted(p):
        return kalman_smoother(p, covariances(p)[1], weak=weak, R=gram(p["R_root"]))[0]

    assert_same_with_gradients(found, wanted)


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.slow
def test_the_updated_members_have_the_smoothers_covariance_at_irregular_times(weak):
    """Seven members of three variables leave four equal eigenvalues under the square root."""
    steps = (0, 3, 1, 4)

    def found(p):
        analysis = analyse(p, Ensemble(p["members"], p["inflation"]), steps, weak)
        return analysis.trajectory, analysis.ensemble.mean(0), jnp.cov(analysis.ensemble.T)

    def wanted(p):
        trajectory, covariance = kalman_smoother(p, sample_covariance(p), steps, weak)
        return trajectory, trajectory[0], covariance

    assert_same_with_gradients(found, wanted)


def test_the_root_has_two_derivatives_where_eigenvalues_repeat():
    def total(t):
        return jnp.sin(
            symmetric_root(np.eye(3) + t * gram(LINEAR["A"]) + t**2 * LOCALISATION)
        ).sum()

    slope = jax.jit(jax.grad(total))
    assert_allclose(slope(0.0), central(jax.jit(total), 0.0), rtol=1e-7)
    assert_allclose(jax.jit(jax.grad(slope))(0.0), central(slope, 0.0), rtol=1e-7)


@pytest.mark.slow
def test_samples_have_the_posterior_covariance_and_a_first_guess_saves_the_steps():
    variances = np.array([1.0, 0, 2])
    first = analyse(LINEAR, variances, weak=True)
    again = analyse(
        LINEAR, variances, weak=True, first_guess=first, samples=20_000, key=jax.random.key(0)
    )
    mean, covariance = jax.jit(lambda: kalman_smoother(LINEAR, np.diag(variances), weak=True))()
    assert first.ensemble is None and again.solution.steps <= 1 < first.solution.steps
    assert_allclose(again.ensemble.mean(0), mean[0], atol=0.02)
    assert_allclose(np.cov(again.ensemble.T), covariance, atol=0.04 * covariance.max())


@pytest.mark.slow
def test_fields_of_complex_and_real_values_equal_their_real_vector():
    def fields(v):
        return {"level": v[..., 0], "mode": v[..., 1:2] + 1j * v[..., 2:]}

    def vector(x):
        return jnp.concatenate([x["level"][None], x["mode"].real, x["mode"].imag])

    p, y = LINEAR, np.where(PRESENT, LINEAR["y"], np.nan)
    layer = FourDVar(
        lambda x, push: fields(p["A"] @ vector(x) + push),
        lambda x, H: tuple(H @ vector(x)),
        {"level": 2.0, "mode": lambda v: 0.5 * v},
        (0.3, 0.1),
        model_cov=0.1,
        steps_between=2,
    )
    found = layer(fields(p["background"]), tuple(y.T), p["forcing"], p["H"]).trajectory
    B, R = np.diag([2, 0.25, 0.25]), np.diag([0.3, 0.1])
    wanted = jax.jit(lambda: kalman_smoother(p | {"q": np.full(3, 0.1)}, B, weak=True, R=R))()[0]
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-7), found, fields(wanted))


def test_a_robust_loss_spares_the_background_and_complex_data_count_twice():
    y = np.array([4 + 1j, 5 - 1j, 40, np.nan])
    layer = FourDVar(lambda x: x, lambda x: x, 1.0, 0.25, observation_loss=jaxlm.SoftL1(1.0))

    def cost(x, data):
        return x**2 / 2 + np.sum(np.sqrt(1 + 4 * (x - data) ** 2))

    wanted = [scipy.optimize.minimize_scalar(cost, args=(a[:3],)).x for a in (y.real, y.imag)]
    assert_allclose(layer(0j, y).initial_state, complex(*wanted), atol=1e-6)


def test_lists_of_rows_stand_for_arrays():
    layer = FourDVar(jnp.sin, lambda x: x, (1.0, 2.0), [0.5, 0.5], steps_between=[0])
    found = layer((0, 0), [np.ones(2)]).trajectory
    assert_allclose(found, [[1 / 1.5, 2 / 2.5]])


def test_masked_observations_are_missing_and_any_other_mask_gets_a_warning():
    layer = FourDVar(lambda x: x, lambda x: x, background_cov=1, observation_cov=1)
    gappy = np.ma.masked_equal([[2], [-999], [2]], -999)
    assert_allclose(layer(np.zeros(1), gappy).initial_state, [4 / 3])
    analysis = layer(np.zeros(1), gappy.data, observation_var=gappy)
    assert_allclose(analysis.initial_state, [1])
    with pytest.warns(RuntimeWarning, match="`members`.*mask"):
        Ensemble(gappy)


def test_the_program_does_not_grow_with_the_window():
    def size(times):
        layer = FourDVar(jnp.add, jnp.multiply, 1.0, 1.0, 1.0, [1 + k % 3 for k in range(times)])
        rows = np.ones((times, 300))
        program = jax.make_jaxpr(lambda *a: layer(*a))(rows[0], rows, np.vstack([rows, rows]), rows)
        return str(program).count(" = ")

    assert size(6) == size(60)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"background_cov": np.ones(4)}, r"background_cov.*\(4,\).*\(3,\)"),
        ({"background_cov": lambda v: v[:2]}, "background_cov"),
        ({"background_cov": np.ones((3, 3)) - np.eye(3)}, "background_cov.*semi-definite"),
        ({"background_cov": {"u": 1.0}}, "background_cov.*structure"),
        ({"background_cov": Ensemble(np.ones((5, 2)))}, r"members.*\(2,\).*\(3,\)"),
        ({"observation_cov": 0.0}, "observation_cov"),
        ({"observation_cov": np.eye(3)}, "observation_cov"),
        ({"observation_cov": None}, "observation_var"),
        ({"model_cov": -np.ones(3)}, "model_cov"),
        ({"observe": lambda x: x}, r"observations.*\(4, 2\).*\(3,\)"),
        ({"model": lambda x: x[:2]}, r"model.*\(2,\).*\(3,\)"),
        ({"steps_between": [1, 2]}, "2 entries.*4 times"),
        ({"steps_between": [1, 0, 1, 1]}, "the first may be 0"),
        ({"model": jnp.add, "forcing": np.ones(5)}, r"forcing.*\(5,\).*4 rows"),
        ({"observe": lambda x, row: x[:2], "context": np.ones(5)}, r"context.*\(5,\).*4 rows"),
        ({"observation_var": np.ones(2)}, r"observation_var.*\(2,\).*\(4, 2\)"),
        ({"observation_var": -np.ones((4, 2))}, "observation_var.*positive"),
        ({"samples": 3}, "key"),
    ],
)
def test_mistakes_are_reported_by_name(changes, words):
    given = {
        "model": jnp.sin,
        "observe": lambda x: x[:2],
        "background_cov": 1,
        "observation_cov": 1,
    }
    given |= changes
    call = {
        k: given.pop(k) for k in {"forcing", "context", "observation_var", "samples"} & {*given}
    }
    with pytest.raises(ValueError, match=words):
        FourDVar(**given)(np.zeros(3), np.zeros((4, 2)), **call)


def test_numpy_in_the_model_and_a_misspelt_option_get_advice_that_applies():
    with pytest.raises(TypeError, match="`model`: use jax.numpy") as raised:
        FourDVar(np.sin, jnp.sin, 1, 1)(np.zeros(3), np.zeros((4, 3)))
    assert "forcing" not in "".join(getattr(raised.value, "__notes__", ()))
    with pytest.raises(TypeError, match="`step_between`.*max_steps") as raised:
        FourDVar(jnp.sin, jnp.sin, 1, 1, step_between=2)
    assert "bounds" not in str(raised.value)


@pytest.mark.filterwarnings("ignore:The uncertainty is NaN")
@pytest.mark.slow
def test_a_member_that_has_blown_up_is_a_failure_and_a_distant_one_is_not(dtype):
    members = np.random.default_rng(0).normal(size=(6, 4))

    def analyse(members):
        ensemble = jaxlm.assimilation.Ensemble(members)
        layer = jaxlm.assimilation.FourDVar(lambda x: x, lambda x: x, ensemble, 1.0)
        return layer(np.zeros(4), np.ones((1, 4)))

    clustered = np.vstack([members[:2], members[2] + 1e-4 * members[2:]])
    assert analyse(clustered).solution.success
    members[0] *= 50
    analysis, prior = analyse(members), np.cov(members.T)
    gain = prior @ np.linalg.inv(prior + np.eye(4))
    assert analysis.solution.success
    assert_allclose(analysis.initial_state, gain.sum(1), atol=1e-3)
    assert_allclose(np.cov(analysis.ensemble.T), gain, atol=1e-3)
    for size in (1e12, 1e19) if dtype is np.float64 else (1e4, 1e8):
        solution = analyse(np.vstack([members[0] * size / 50, members[1:]])).solution
        assert not solution.success and "blown up" in solution.message
