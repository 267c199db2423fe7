"""Whole fits of models that hold linear algebra, invariant work or an adaptive solver."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlm
from jaxlm._tracing.invariants import split_invariants
from jaxlm._tracing.phases import phase_dependence
from jaxlm._tracing.walk import primitives
from jaxlm._transforms import hoisting

from ..common import assert_allclose
from .compiled import COMPILED

T = np.linspace(0, 3, 24)


def through_eigh(function):
    return lambda a: function(*jnp.linalg.eigh(a))


def through_svd(function, full_matrices=False):
    return lambda a: function(*jnp.linalg.svd(a[:, :2], full_matrices=full_matrices))


def nearest_rotation(a):
    u, _, vh = jnp.linalg.svd(a)
    return u @ jnp.diag(jnp.ones(3, a.dtype).at[2].set(jnp.linalg.det(u @ vh))) @ vh


FREE_OF_PHASES = [
    through_eigh(lambda w, v: w),
    through_eigh(lambda w, v: (v * jnp.exp(w)) @ v.conj().T),
    through_eigh(lambda w, v: v @ jnp.diag(jnp.sqrt(w)) @ v.conj().T),
    through_eigh(lambda w, v: jnp.einsum("ik,k,jk->ij", v, w, v.conj())),
    through_eigh(lambda w, v: abs(v.conj().T @ w) ** 2),
    through_eigh(lambda w, v: v[:, 0] / v[0, 0]),
    through_eigh(lambda w, v: abs(v[:, jnp.argsort(-w)].T @ w)),
    through_eigh(lambda w, v: abs(v[:, jnp.argmax(abs(w))] @ w)),
    through_svd(lambda u, s, vh: u[:, :2] @ vh, full_matrices=True),
    lambda a: jnp.linalg.lstsq(a[:, :2], a[:, 2])[0],
    jnp.linalg.pinv,
    nearest_rotation,
    lambda a: lax.map(FREE_OF_PHASES[1], a[None]),
]
DEPENDENT = [
    through_eigh(lambda w, v: v[:, 0]),
    through_eigh(lambda w, v: abs(v @ w)),
    through_eigh(lambda w, v: abs(v[:, 0] + 1)),
    through_eigh(lambda w, v: v @ (v * w).conj()),
    through_eigh(lambda w, v: v @ jnp.outer(w, w) @ v.conj().T),
    through_eigh(lambda w, v: jnp.argmax(v.real)),
    through_eigh(lambda w, v: jnp.where(v.real > 0, w, 0)),
    through_eigh(lambda w, v: abs(v[:, jnp.argsort(-w)] @ w)),
    through_eigh(lambda w, v: abs(v[jnp.argmax(abs(w))] @ w)),
    through_svd(lambda u, s, vh: abs(u @ vh.T)),
    through_svd(lambda u, s, vh: u[:, 2], full_matrices=True),
    lambda a: lax.map(DEPENDENT[0], a[None]),
]


@pytest.mark.parametrize("kind", [float, complex])
def test_what_depends_on_the_phases_of_eigenvectors(kind):
    def depends(function):
        return bool(phase_dependence(jax.make_jaxpr(function)(jnp.eye(3, dtype=kind)).jaxpr))

    assert [k for k, function in enumerate(FREE_OF_PHASES) if depends(function)] == []
    assert [k for k, function in enumerate(DEPENDENT) if not depends(function)] == []
    assert depends(through_eigh(lambda w, v: v @ v.T)) == (kind is complex)
    if kind is complex:
        assert depends(through_eigh(lambda w, v: abs(lax.complex(v.real * w, v.imag / w))))


def stiffness(k):
    return jnp.array([[k[0] + k[1], -k[1]], [-k[1], k[1] + 1]])


@pytest.mark.parametrize("is_signed", [False, True])
def test_a_fit_of_mode_shapes(is_signed, log):
    def modes(k):
        values, vectors = jnp.linalg.eigh(stiffness(k))
        return jnp.append(values, vectors if is_signed else vectors**2)

    truth = jnp.array([3.0, 2.0])
    sol = jaxlm.least_squares(lambda k, y: modes(k) - y, 1.3 * truth, (modes(truth),))
    assert_allclose(sol.x, truth, rtol=1e-9)
    assert (COMPILED in log.messages) != is_signed
    assert ("signs of eigenvectors" in log.text and "`values, vectors =" in log.text) == is_signed


def with_invariants(p, y, key, length):
    """The compiler takes neither a random key nor `eig`."""
    noise = 0.01 * jax.random.normal(key, y.shape)
    scale = jnp.linalg.eigvals(jnp.diag(1 + y[:2] ** 2)).real.max()
    root = jnp.linalg.cholesky(jnp.exp(-abs(T[:, None] - T) / length))
    misfit = p[0] * jnp.exp(-p[1] * T) - y + noise
    return jax.scipy.linalg.solve_triangular(root, misfit, lower=True) / scale


@pytest.mark.parametrize("most_entries", [2**27, 2 * T.size**2])
def test_invariant_work_causes_no_refusal(most_entries, log, monkeypatch):
    def total(lengths):
        args = np.outer([1, 2, 3, 4, 5.0], np.exp(-T)), jax.random.key(0), lengths
        axes = None, (0, None, 0)
        return jaxlm.least_squares_batch(fn, np.ones(2), args, in_axes=axes, returns=kept).sum()

    def kept(sol, *args):
        return sol.x + lax.stop_gradient(jaxlm.uncertainty(fn, sol, args).std())

    fn = jax.jit(with_invariants)
    monkeypatch.setattr(hoisting, "_MOST_ENTRIES", most_entries)
    found = jax.value_and_grad(total)(lengths := jnp.linspace(0.2, 1, 5))
    assert COMPILED in log.messages and "through XLA" not in log.text
    monkeypatch.setenv("JAXLM_COMPILER", "xla")
    for ours, theirs in zip(found, jax.value_and_grad(total)(lengths), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)


def test_only_costly_work_outside_branches_is_moved():
    def function(y, x):
        jax.debug.print("{}", x)
        guarded = lax.cond(x > 0, jnp.cumprod, lambda a: a, y)
        return jax.jit(lambda a, b: jnp.sort(a) * jnp.exp(b))(y, x) + (y - y.mean()) + guarded

    once, rest = split_invariants(jax.make_jaxpr(function)(T, 1.0).jaxpr, captured=1)
    assert primitives(once) - {"jit"} == {"sort"}
    assert any(equation.effects for equation in rest.eqns)
    assert "sort" not in primitives(rest) and {"exp", "cumprod", "reduce_sum"} <= primitives(rest)


def test_an_adaptive_diffrax_solve(log):
    def logistic(p):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, n, p: p[0] * n * (1 - n / p[1])),
            diffrax.Bosh3(),
            *(0, T[-1], None, 1.0, p),
            saveat=diffrax.SaveAt(ts=T),
            stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-7),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys

    truth = np.array([[2, 10], [1, 4], [3, 20], [1.5, 7], [2.5, 3.0]])
    exact = truth[:, 1:] / (1 + (truth[:, 1:] - 1) * np.exp(-truth[:, :1] * T))
    sol = jaxlm.least_squares_batch(lambda p, y: logistic(p) - y, 1.3 * truth, (exact,))
    assert COMPILED in log.messages and sol.success.all()
    assert_allclose(sol.x, truth, rtol=1e-5)
