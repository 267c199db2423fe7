"""Terms whose indices are traced, beside the same problem as a plain residual."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from benchmarks.problems import graphs

from ..common import assert_allclose, compilations


@pytest.mark.parametrize(
    ("points", "solver"),
    [(8, None), *(pytest.param(40, s, marks=pytest.mark.slow) for s in (None, jaxlm.CG()))],
)
def test_new_graphs_compile_once_and_have_the_plain_gradient(points, solver):
    step, plain = (
        jax.jit(jax.value_and_grad(lambda w, graph, f=f: graphs.error(w, graph, f, solver)))
        for f in (graphs.as_terms, graphs.as_function)
    )
    networks = [graphs.random_graph(points, seed) for seed in range(4)]
    step(0.3, networks[0])
    with compilations() as seen:
        found = [step(0.3, graph) for graph in networks]
    assert seen == []
    assert_allclose(found, [plain(0.3, graph) for graph in networks], rtol=1e-5)


def levels(i, j, rises, **options):
    term = jaxlm.Term(lambda a, b, rise: b - a - rise, [("x", i), ("x", j)], (rises,))
    problem = jaxlm.SparseProblem([term], fixed={"x": np.arange(4) == 0})
    sol = jaxlm.least_squares(problem, {"x": jnp.full(4, 5, rises.dtype)}, **options)
    return sol, jaxlm.uncertainty(problem, sol, absolute_sigma=True).std()["x"]


@pytest.mark.slow
def test_a_batch_of_graphs_with_a_lone_row_and_a_bad_index(dtype):
    i, j = np.array([[[0, 1, 2], [0, 0, 2], [0, 1, 2]], [[1, 2, 3], [2, 2, 3], [1, 2, 4]]], "i1")
    sol, errors = jax.jit(jax.vmap(levels, (0, 0, None)))(i, j, np.ones(3, dtype))
    assert_allclose(sol.x["x"][:2], [[5, 6, 7, 8], [5, 5, 6, 7]], rtol=1e-5)
    assert_allclose(errors[:2] ** 2, [[0, 1, 2, 3], [0, np.inf, 0.5, 1.5]], rtol=1e-4)
    assert sol.status[2] == jaxlm.Status.NONFINITE_RESIDUAL
    assert np.array_equal(np.isnan(sol.residual[0][2]), [False, False, True])


@pytest.mark.slow
def test_curves_with_traced_owners_are_eliminated():
    t, heights = np.linspace(0, 1, 5), np.linspace(1, 2, 600)

    @jax.jit
    def fit(owners):
        on = [("height", owners), ("rate", np.zeros(600, int))]
        ys = jnp.outer(jnp.asarray(heights)[owners], np.exp(-3 * t))
        term = jaxlm.Term(lambda a, k, y: a * jnp.exp(-k * t) - y, on, (ys,))
        start = {"height": np.ones(600), "rate": np.ones(1)}
        return jaxlm.least_squares(jaxlm.SparseProblem([term]), start).x

    assert_allclose(fit(np.random.default_rng(0).permutation(600))["height"], heights)


def test_a_solver_that_analyses_the_graph_is_refused():
    def solve(i):
        return levels(i, i + 1, jnp.ones(3), linear_solver=jaxlm.SparseCholesky())

    with pytest.raises(TypeError, match="concrete indices"):
        jax.jit(solve)(np.arange(3))
