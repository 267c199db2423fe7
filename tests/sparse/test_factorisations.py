"""Each way to factorise a sparse problem, against dense matrices, and the choice among them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
import scipy.optimize
import scipy.sparse as sp

import jaxlm
from benchmarks.problems.network import network
from jaxlm._compiler.cpu import native
from jaxlm._linear.krylov import conjugate_gradient
from jaxlm._solve.choices.sparse_solver import sparse_solver
from jaxlm._sparse.fill import is_affordable
from jaxlm._sparse.host_factors import HostFactors
from jaxlm._sparse.libraries import Qdldl
from jaxlm._sparse.structure import structure_of
from jaxlm._sparse.supernodal import Supernodal
from jaxlm._sparse.supernodal_code import module_text

from ..common import assert_allclose

RNG = np.random.default_rng(0)


def graph(i, j):
    """Points in the plane, held only by their differences from each other."""
    term = jaxlm.Term(lambda a, b: a - b - 1, [("x", i), ("x", j)])
    start = {"x": np.zeros((max(*i, *j) + 1, 2))}
    return jaxlm.SparseProblem([term], fixed={"x": np.arange(len(start["x"])) == 0}), start


def grid(side):
    nodes = np.arange(side**2).reshape(side, side)
    return graph(
        np.r_[nodes[1:].flat, nodes[:, 1:].flat], np.r_[nodes[:-1].flat, nodes[:, :-1].flat]
    )


@pytest.mark.slow
def test_the_dense_schur_complement_gives_the_exact_step():
    # Cameras repeat within an observation, a point meets one twice, and one has a single ray.
    a, b, point = RNG.integers(5, size=(3, 90)) * [[1], [1], [4]] + [[0], [0], [1]]
    point[:30], lens = RNG.integers(25, size=30), np.zeros(90, int)

    def seen(point, a, lens, b, y):
        return jnp.sin(a[:2] * point) + lens * b[2] * point[::-1] + b[1:] - y

    on = [("points", point), ("cameras", a), ("lens", lens), ("cameras", b)]
    terms = [
        jaxlm.Term(seen, on, (RNG.normal(size=(90, 2)),)),
        jaxlm.Term(jnp.sin, [("cameras", np.arange(5))]),
    ]
    start = {"points": RNG.random((25, 2)), "cameras": RNG.random((5, 3)), "lens": np.ones(1)}
    fixed = {"cameras": np.eye(5, 3, dtype=bool), "points": np.eye(25, 2, -1, dtype=bool)}
    found, wanted = (
        jaxlm.least_squares(
            jaxlm.SparseProblem(terms, fixed),
            start,
            method=jaxlm.LM(0.1, scale=False),
            linear_solver=solver,
            max_steps=1,
            history=True,
        )
        for solver in (jaxlm.Schur(), jaxlm.Cholesky())
    )
    assert found.history.accepted[0] and found.history.inner_steps[0] == 0
    jax.tree.map(lambda u, v: assert_allclose(u, v, atol=1e-12), found.x, wanted.x)


@pytest.mark.parametrize("library", [Supernodal, Qdldl])
def test_a_failed_factorisation_gives_no_solution(library):
    factors = HostFactors(structure_of(*graph(np.arange(2), np.arange(1, 3))), 1, library)
    diagonal, rhs = np.asarray(factors.places[-1]), np.arange(6.0)
    for pivot in (0, 2, 0, -1, np.nan, 2):
        values = np.zeros(factors.entries)
        values[diagonal] = 1, 1, pivot, 1, 1, 1
        wanted = rhs / values[diagonal] if pivot > 0 else np.full(6, np.nan)
        assert_allclose(factors.solve(values, rhs), wanted, equal_nan=True)


@pytest.mark.parametrize("seed", range(8))
def test_the_supernodal_factorisation_solves_random_systems(seed):
    """They have blocks, hubs, separate parts and fronts of every size."""
    rng = np.random.default_rng(seed)
    nodes, width = rng.integers(1, 400), rng.integers(1, 4)
    links = sp.random_array((nodes, nodes), density=min(rng.uniform(0, 4) / nodes, 1), rng=rng)
    links = sp.vstack([np.full((1, nodes), seed % 2), links.tocsr()[1:]])
    links = sp.kron(links, rng.normal(size=(width, width)))
    matrix = links + links.T + sp.diags_array(1 + abs(links + links.T).sum(0))
    upper, rhs = sp.csc_array(sp.triu(matrix)).sorted_indices(), rng.normal(size=nodes * width)
    factor = Supernodal(upper)
    assert not factor.factorise(-upper.data) and factor.factorise(upper.data)
    assert_allclose(matrix @ factor.solve(rhs), rhs, atol=1e-12)


@pytest.mark.parametrize(
    "processor",
    [
        native.Processor("x86_64-unknown-linux-gnu", "haswell", "+avx2,+fma"),
        native.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"),
    ],
)
def test_its_code_compiles_for_other_processors(processor):
    assert b"jaxlm_factorise" in native.object_code(
        module_text(processor.register_bytes), processor
    )


def test_cg_gives_no_solution_from_a_failed_preconditioner_or_an_indefinite_matrix():
    ones, signs = jnp.ones(3), jnp.array([1.0, -1, 2])
    failed = conjugate_gradient(lambda v: v, ones, lambda v: v * jnp.nan, 1e-9, 9)
    saddle = conjugate_gradient(signs.__mul__, ones, lambda v: v, 1e-9, 9, needs_definite=True)
    assert np.isnan(failed[0]).all() and np.isnan(saddle[0]).all()


def test_the_estimate_of_fill_is_near_that_of_a_real_factor():
    structure = structure_of(*grid(40))
    pattern = sp.kron(structure.graph + 9 * sp.eye_array(1600), [[2.0, 1], [1, 2]])
    entries = qdldl.Solver(sp.csc_matrix(pattern)).factors()[0].nnz
    assert is_affordable(structure.graph, structure.widths, np.inf, 2 * entries)
    assert not is_affordable(structure.graph, structure.widths, np.inf, entries / 2)


@pytest.mark.parametrize(
    ("missing", "kind", "wanted"),
    [
        ((), "grid", Supernodal),
        ((Supernodal,), "grid", Qdldl),
        ((Supernodal, Qdldl), "grid", "Banded"),
        ((Supernodal, Qdldl), "wide grid", "Multifrontal"),
        ((), "random", "CG"),
        ((Supernodal, Qdldl), "random", "CG"),
        ((), "chain", "Banded"),
    ],
)
def test_the_default_suits_the_graph_and_the_machine(monkeypatch, missing, kind, wanted):
    for library in missing:
        monkeypatch.setattr(library, "is_available", lambda: False)
    edges = {"random": RNG.integers(10_000, size=(2, 60_000)), "chain": np.arange(999) + [[0], [1]]}
    sides = {"grid": 50, "wide grid": 160}
    structure = structure_of(*(grid(sides[kind]) if kind in sides else graph(*edges[kind])))
    solver = sparse_solver(structure, jaxlm.LM())
    if isinstance(wanted, str):
        assert type(solver).__name__ == wanted
    else:
        assert solver.factors is structure.analysis(HostFactors, 1, wanted)


@pytest.mark.slow
def test_an_exported_solve_needs_no_callback():
    problem, start = grid(8)

    @jax.jit
    def solve(start):
        return jaxlm.least_squares(problem, start, linear_solver=jaxlm.SparseCholesky()).x["x"]

    assert "callback" in solve.lower(start).as_text()
    exported = jax.export.export(solve, platforms=["cpu", "cuda"])(start)
    assert "callback" not in exported.mlir_module()
    assert_allclose(exported.call(start)[:, 0], np.add(*np.indices((8, 8))).ravel(), atol=1e-9)


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["direct", "cg"])
@pytest.mark.slow
def test_a_noisy_network_converges_in_few_steps(solver):
    survey = network(3000, seed=1)
    problem = survey.problem()
    sol = jaxlm.least_squares(problem, {"points": survey.start}, linear_solver=solver)
    assert sol.success and sol.steps <= 40

    @jax.jit
    def cost(points):
        terms = zip(problem.terms, survey.indices, strict=True)
        return sum(jnp.sum(jax.vmap(t.fn)(*points[index], *t.data) ** 2) for t, index in terms) / 2

    with_gradient = jax.jit(jax.value_and_grad(lambda flat: cost(flat.reshape(-1, 2))))
    tight = {"ftol": 0, "gtol": 0, "maxiter": 1000}
    start = np.ravel(sol.x["points"])
    best = scipy.optimize.minimize(with_gradient, start, jac=True, method="L-BFGS-B", options=tight)
    assert abs(1 - best.fun / sol.cost) < 1e-6
