"""Unknowns on manifolds, against the closed form for the best rotation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxlm

from ..common import assert_allclose, central, optional

jaxlie = optional("jaxlie")
SE2, SO3 = jaxlie.SE2, jaxlie.SO3
RNG = np.random.default_rng(0)
POINTS, NOISE = RNG.normal(size=(8, 3)) * [1, 2, 3], 0.3 * RNG.normal(size=(8, 3))
AXIS = np.array([2, -1, 2]) / 3
ROTATIONS = jaxlm.Manifold(lambda r, v: r @ SO3.exp(v), 3)
RIGID = jaxlm.Manifold(lambda pose, v: pose @ SE2.exp(v), 3)


def turned(angle):
    return POINTS @ SO3.exp(angle * jnp.asarray(AXIS)).as_matrix().T + NOISE


def misfit(rotation, target):
    return POINTS @ rotation.as_matrix().T - target


def by_svd(target):
    left, _, right = jnp.linalg.svd(target.T @ POINTS)
    return (left * jnp.array([[1, 1, jnp.sign(jnp.linalg.det(left @ right))]])) @ right


def fitted(target, **options):
    sol = jaxlm.least_squares(misfit, SO3.identity(), (target,), manifolds=ROTATIONS, **options)
    return jnp.where(sol.success, sol.x.as_matrix(), jnp.nan)


@pytest.mark.slow
def test_a_rotation_and_its_derivative_equal_the_svd_for_any_turn():
    targets = jax.jit(jax.vmap(turned))(np.array([0, 1e-9, 1, 3, np.pi, 4, 2 * np.pi, 9]))

    def with_slope(solve):
        return jax.jit(jax.vmap(lambda y: jax.jvp(solve, (y,), (jnp.cos(y),))))(targets)

    assert_allclose(with_slope(fitted), with_slope(by_svd), atol=2e-8)


@pytest.mark.parametrize("options", [{}, {"linear_solver": jaxlm.CG()}], ids=["dense", "cg"])
@pytest.mark.slow
def test_second_derivatives_equal_the_svd(options):
    def curvature(solve):
        target = turned(2.5)
        return jax.jit(jax.grad(jax.grad(lambda t: solve(target + t * NOISE**2)[0, 1])))(0.0)

    assert_allclose(curvature(lambda y: fitted(y, **options)), curvature(by_svd), rtol=1e-5)


@pytest.mark.slow
def test_a_batch_with_a_bounded_scale_and_errors_in_the_tangent_space():
    def residual(p, target):
        return p["scale"] * POINTS @ p["turn"].as_matrix().T - target

    start, manifolds = {"scale": 0.5, "turn": SO3.identity()}, {"turn": ROTATIONS}
    targets, bounds = np.stack([turned(3.0), np.nan * POINTS]), (0, {"scale": 0.9, "turn": None})
    with pytest.raises(ValueError, match="`bounds` cannot apply"):
        jaxlm.least_squares(residual, start, (targets[0],), manifolds=manifolds, bounds=bounds)
    sol = jaxlm.least_squares_batch(
        residual,
        start,
        (targets,),
        in_axes=(None, 0),
        manifolds=manifolds,
        bounds=(None, bounds[1]),
    )
    x = jax.tree.map(lambda leaf: leaf[0], sol.x)
    assert sol.success.tolist() == [True, False] and x["scale"] == 0.9
    assert_allclose(x["turn"].as_matrix(), by_svd(targets[0]), atol=1e-7)

    u = jaxlm.uncertainty(
        misfit, x["turn"], (targets[0],), manifolds=ROTATIONS, absolute_sigma=True
    )
    inertia = np.sum(POINTS**2) * np.eye(3) - POINTS.T @ POINTS
    assert_allclose(u.std() ** 2, np.diag(np.linalg.inv(inertia)))
    assert_allclose(u.of(lambda r: (x["turn"].inverse() @ r).log()), np.linalg.inv(inertia))
    assert_allclose(np.linalg.norm(u.sample(jax.random.key(0), 3).wxyz, axis=1), 1)


@pytest.mark.slow
def test_a_robust_pose_graph_equals_the_one_in_angles():
    i, j = np.array([0, 1, 2, 3, 4, 5, 0, 1]), np.array([1, 2, 3, 4, 5, 0, 3, 4])
    angles = np.arange(6) * 0.9
    start = np.c_[np.cos(angles), np.sin(angles), angles]

    def poses(table):
        return SE2.from_xy_theta(*jnp.asarray(table).T)

    measured = (poses(start[i]).inverse() @ poses(start[j])).log() + 0.2 * NOISE
    measured = measured.at[7, :2].add(1.0)

    def edge(a, b, z):
        return (SE2.exp(z).inverse() @ a.inverse() @ b).log()

    def on_manifold(t):
        on = [("poses", i), ("poses", j)]
        term = jaxlm.Term(edge, on, (measured + t * NOISE,), jaxlm.SoftL1(0.2), loss_on="norm")
        problem = jaxlm.SparseProblem([term], fixed={"poses": np.arange(6) == 0})
        sol = jaxlm.least_squares(problem, {"poses": poses(start + t)}, manifolds={"poses": RIGID})
        return sol.x["poses"].as_matrix()

    @jax.jit
    def in_angles(t):
        def residual(table):
            r = edge(poses(table[i]), poses(table[j]), measured + t * NOISE)
            return r * jnp.sqrt(2 / (1 + jnp.sqrt(1 + jnp.sum(r**2, 1, keepdims=True) / 0.04)))

        held = np.arange(6)[:, None] == 0
        return poses(jaxlm.least_squares(residual, start + t, fixed=held).x).as_matrix()

    x, slope = jax.jit(lambda t: jax.jvp(on_manifold, (t,), (1.0,)))(0.0)
    assert_allclose(x, in_angles(0.0), atol=1e-7)
    assert_allclose(slope, central(in_angles, 0.0, h=1e-3), atol=1e-4)
    assert_array_equal(x[0], poses(start[0]).as_matrix())


@pytest.mark.parametrize(
    ("manifolds", "words"),
    [
        ({"turn": ROTATIONS}, "structure"),
        (jaxlm.Manifold(lambda r, v: v, 3), "`retract` must return"),
        (ROTATIONS.retract, "write `jaxlm.Manifold"),
        ("so3", "jaxlm.Manifold"),
    ],
)
def test_mistakes_are_named(manifolds, words):
    with pytest.raises(ValueError, match=words):
        jaxlm.least_squares(misfit, SO3.identity(), (POINTS,), manifolds=manifolds)


def test_a_retraction_with_no_slope_at_zero_is_named(dtype):
    def rodrigues(rotation, v):
        is_zero = v @ v == 0
        angle = jnp.sqrt(jnp.where(is_zero, 1, v @ v))
        k = jnp.cross(jnp.eye(3), v[None] / angle)
        turn = jnp.eye(3) + jnp.sin(angle) * k + (1 - jnp.cos(angle)) * k @ k
        return rotation @ jnp.where(is_zero, jnp.eye(3), turn)

    def fit(start):
        target, rotations = np.eye(3)[[1, 2, 0]], jaxlm.Manifold(rodrigues, 3)
        return jaxlm.least_squares(lambda r: r - target, start, manifolds=rotations)

    with pytest.raises(ValueError, match="retraction.*no slope"):
        fit(np.eye(3))
    sol = jax.jit(fit)(np.eye(3))
    assert not sol.success and "`retract`" in sol.message


def test_a_retraction_may_have_a_direction_that_moves_nothing():
    sphere = jaxlm.Manifold(lambda p, v: (p + v) / jnp.linalg.norm(p + v), 3)
    sol = jaxlm.least_squares(lambda p: p - np.array([3, 0, 4]), np.eye(3)[2], manifolds=sphere)
    assert sol.success
    assert_allclose(sol.x, [0.6, 0, 0.8], atol=1e-6)
