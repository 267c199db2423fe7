import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxlm
from benchmarks.problems import geometry
from benchmarks.problems.network import network
from benchmarks.problems.survey import load
from jaxlm._sparse.supernodal import Supernodal

from ..common import TIGHT, assert_allclose, central

RNG = np.random.default_rng(0)
ROW, COLUMN = RNG.integers(6, size=120), RNG.integers(14, size=120)
VALUES = RNG.normal(size=(120, 2))
START = {"rows": np.full((6, 3), 0.1), "columns": np.full((15, 2), 0.2), "unused": np.arange(3.0)}
FIXED = np.arange(6) == 2


def link(row, column, value):
    return row[:2] + jnp.sin(column) * (2 + row[2] * value[::-1]) - value


def pull(row, other):
    return row - 0.5 * other


def small(values=VALUES, loss=None):
    terms = [
        jaxlm.Term(link, [("rows", ROW), ("columns", COLUMN)], (values,), loss),
        jaxlm.Term(pull, [("rows", np.arange(6)), ("rows", np.array([1, 2, 3, 4, 5, 5]))]),
    ]
    return jaxlm.SparseProblem(terms, fixed={"rows": FIXED})


def dense(x, values):
    rows = jnp.where(FIXED[:, None], START["rows"], x["rows"])
    return [
        jax.vmap(link)(rows[ROW], x["columns"][COLUMN], values),
        pull(rows, rows[np.r_[1:6, 5]]),
    ]


PARTS = {
    "default": {},
    "cg": {"linear_solver": jaxlm.CG()},
    "schur": {"linear_solver": jaxlm.Schur()},
    "cholesky": {"linear_solver": jaxlm.SparseCholesky()},
    "split preconditioner": {"linear_solver": jaxlm.CG(jaxlm.SplitPreconditioner(3))},
    "split": {"method": jaxlm.SplitLM(3)},
    "dense": {"linear_solver": jaxlm.QR()},
}


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.slow
def test_every_solver_matches_the_dense_problem(name):
    def outcome(fit):
        def total(values):
            sol = fit(values)
            return jnp.sum(sol.x["columns"] ** 2) + sol.cost, sol

        return jax.grad(total, has_aux=True)(VALUES)

    gradient, sol = outcome(
        lambda v: jaxlm.least_squares(small(v), START, bounds=(-0.15, 9), **PARTS[name])
    )
    slope, wanted = outcome(lambda v: jaxlm.least_squares(dense, START, (v,), bounds=(-0.15, 9)))
    assert sol.success and np.any(sol.x["columns"] == -0.15)
    found, expected = (gradient, sol.x, sol.residual), (slope, wanted.x, wanted.residual)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=2e-6), found, expected)
    assert_array_equal(sol.x["rows"][2], START["rows"][2])
    assert_array_equal(sol.x["columns"][14], START["columns"][14])
    assert_array_equal(sol.x["unused"], START["unused"])


@pytest.mark.parametrize(
    "solver", [None, jaxlm.SparseCholesky(), jaxlm.Schur(rtol=1e-12)], ids=type
)
@pytest.mark.slow
def test_direct_solvers_take_the_exact_step(solver):
    options = {"method": jaxlm.LM(scale=False), "max_steps": 1}
    found = jaxlm.least_squares(small(), START, linear_solver=solver, **options)
    wanted = jaxlm.least_squares(small(), START, linear_solver=jaxlm.Cholesky(), **options)
    assert_allclose(found.x["columns"], wanted.x["columns"], atol=1e-10)


@pytest.mark.parametrize("solver", [None, jaxlm.SparseCholesky()], ids=type)
@pytest.mark.slow
def test_a_loss_for_one_term_under_vmap(solver):
    def robust(x, values):
        first, second = dense(x, values)
        return first * jnp.sqrt(2 / (1 + jnp.sqrt(1 + first**2))), second

    batch = np.stack([VALUES, 0.5 * VALUES])
    found = jax.vmap(
        lambda v: jaxlm.least_squares(small(v, "soft_l1"), START, linear_solver=solver)
    )(batch)
    assert_allclose(
        found.cost, [jaxlm.least_squares(robust, START, (v,)).cost for v in batch], rtol=1e-10
    )


@pytest.mark.slow
def test_float32():
    start = jax.tree.map(np.float32, START)
    sol = jaxlm.least_squares(small(VALUES.astype("f4")), start)
    assert sol.success and sol.cost.dtype == "f4"
    assert_allclose(sol.cost, jaxlm.least_squares(small(), START).cost, rtol=1e-5)


@pytest.mark.parametrize(
    ("on", "data", "text"),
    [
        ([("rows", ROW), ("columns", COLUMN + 2)], (VALUES,), "out of range"),
        ([("rows", ROW - 1), ("columns", COLUMN)], (VALUES,), "out of range"),
        ([("rows", ROW[1:]), ("columns", COLUMN)], (VALUES,), "lengths"),
        ([("rows", ROW), ("columns", COLUMN)], (VALUES[1:],), "lengths"),
        ([("rows", ROW), ("colums", COLUMN)], (VALUES,), "colums"),
        ([("rows", ROW * 1.0), ("columns", COLUMN)], (VALUES,), "integers"),
    ],
)
def test_mistakes_name_the_term(on, data, text):
    with pytest.raises((TypeError, ValueError), match=f"term 0 .*link.*{text}"):
        jaxlm.least_squares(jaxlm.SparseProblem([jaxlm.Term(link, on, data)]), START)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "qdldl", None)
    monkeypatch.setattr(Supernodal, "is_available", lambda: False)
    survey = network(30)
    with pytest.raises(ImportError, match=r"pip install .*\[sparse\]"):
        jaxlm.least_squares(
            survey.problem(), {"points": survey.start}, linear_solver=jaxlm.SparseCholesky()
        )


@pytest.mark.parametrize("correction", [True, False])
@pytest.mark.slow
def test_the_split_step_follows_its_formulas(correction):
    survey, mu = network(60), 1e4
    labels = (survey.truth[:, 0] > survey.truth[:, 0].mean()).astype(int)
    problem = survey.problem()

    def residual(x):
        points = x.reshape(-1, 2)
        terms = zip(problem.terms, survey.indices, strict=True)
        return jnp.hstack([jax.vmap(t.fn)(*points[index], *t.data).ravel() for t, index in terms])

    x = survey.start.ravel()
    J = np.asarray(jax.jit(jax.jacfwd(residual))(x))
    g, same = J.T @ residual(x), np.equal.outer(labels.repeat(2), labels.repeat(2))
    B, M = J.T @ J * ~same, J.T @ J * same + mu * np.eye(60)
    y, z = np.linalg.solve(M, B @ g), np.linalg.solve(M, g)
    beta = correction * (B @ (g + y)) @ (B @ z) / np.sum((B @ (g + y)) ** 2)
    method = jaxlm.SplitLM({"points": labels}, correction, mu)
    step = (
        jaxlm.least_squares(problem, {"points": survey.start}, method=method, max_steps=1)
        .x["points"]
        .ravel()
        - x
    )
    assert any(np.allclose(step, t * (beta * y - z), rtol=1e-7, atol=1e-12) for t in (4, 2, 1, 0.5))


@pytest.mark.optimised
@pytest.mark.slow
def test_network_gradient_matches_finite_differences():
    survey = network(100)

    @jax.jit
    def spread(lengths):
        problem = survey.problem([(lengths,), *survey.data[1:]])
        return jnp.sum(
            jnp.sin(jaxlm.least_squares(problem, {"points": survey.start}, **TIGHT).x["points"])
        )

    lengths = survey.data[0][0]
    direction = np.cos(np.arange(len(lengths)))
    assert_allclose(
        jax.grad(spread)(lengths) @ direction, central(spread, lengths, direction), rtol=1e-6
    )


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_observations():
    def operations(unknowns):
        survey = network(unknowns)
        solve = jax.jit(
            lambda x, d: jaxlm.least_squares(survey.problem(d), x, linear_solver=jaxlm.CG())
        )
        return solve.lower({"points": survey.start}, survey.data).as_text().count("\n")

    assert operations(20_000) <= operations(200)


@pytest.mark.parametrize("name", [*geometry.BUNDLES, *geometry.POSE_GRAPHS])
@pytest.mark.optimised
@pytest.mark.slow
def test_real_problems_reach_their_optima(name):
    is_bundle = name in geometry.BUNDLES
    scene = geometry.shuffled((geometry.bundle if is_bundle else geometry.pose_graph)(name))
    sol = jaxlm.least_squares(scene.problem, scene.start)
    assert sol.success and sol.steps <= (35 if is_bundle else 10)
    assert_allclose(sol.cost, scene.optimum, rtol=1e-6)


@pytest.mark.slow
def test_the_authors_survey_converges_in_few_steps():
    sol = jaxlm.least_squares(*load("0.1"))
    assert sol.success and sol.steps <= 80 and sol.cost < 384
