"""The places where jaxlm rewrites a user's program must not change what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlm
from benchmarks.problems import lorenz96
from jaxlm._tracing.columns import sparse_columns
from jaxlm._tracing.record import record
from jaxlm._tracing.stencils import with_stored_stages
from jaxlm._tracing.traced import Traced

from ..common import assert_allclose

UNARY = [
    jnp.sin,
    lambda a: a.T,
    lambda a: a[::-1],
    lambda a: a.reshape(a.shape[::-1]),
    lambda a: a[..., ::2] if a.ndim else a,
    lambda a: a.sum(0) if a.ndim else a,
    lambda a: a.sum(-1, keepdims=True) * a if a.ndim else a,
    lambda a: a[..., None] * np.arange(2.0),
    lambda a: jnp.where(a > 0.3, a**2, jax.lax.stop_gradient(a)),
    lambda a: jnp.exp(1j * a).imag,
    lambda a: list(a)[-1] if a.ndim else a,
]


@pytest.mark.parametrize("seed", range(20))
def test_sparse_columns_equal_jacfwd_on_random_programs(seed):
    rng = np.random.default_rng(seed)
    choices, x = rng.integers(len(UNARY), size=5), jnp.asarray(rng.normal(size=12))

    def function(x):
        first, second = jnp.split(x, 2)
        a = (first * second[::-1] + x[3]).reshape(2, 3)
        for choice in choices:
            a = UNARY[choice](jnp.atleast_1d(a))
        return [a / (2 + x[0] ** 2), second]

    values, columns = jax.jit(lambda x: sparse_columns(function, x))(x)
    wanted = jax.jit(lambda x: (function(x), jax.jacfwd(function)(x)))(x)
    found = values, [np.stack(c, axis=-1) for c in columns]
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), found, wanted)


def test_sparse_columns_decline_other_operations():
    assert sparse_columns(lambda x: [jnp.sort(x)], jnp.ones(3)) is None
    reversed_slope = jax.custom_jvp(lambda x: x)
    reversed_slope.defjvp(lambda x, dx: (x[0], dx[0][::-1]))
    assert sparse_columns(lambda x: [reversed_slope(x)], jnp.ones(3)) is None


def test_sparse_columns_follow_elementwise_custom_rules_to_second_order():
    def function(x):
        image = x[0] * jnp.outer(x, x[:2]) - 1
        return [jaxlm.poisson_residual(jnp.logaddexp(image, x[1] - image), 2) + jax.nn.relu(image)]

    def columns(x):
        return jnp.stack(sparse_columns(function, x)[1][0], axis=-1)

    def both_orders(first):
        return jax.jit(lambda x: (first(x), jax.jacrev(first)(x)))(jnp.array([0.7, 1.1, 2.0]))

    wanted = both_orders(jax.jacfwd(lambda x: function(x)[0]))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), both_orders(columns), wanted)


def test_stored_stages_keep_values_and_gradients():
    def function(x):
        return jnp.sum(lorenz96.run(x, 1) ** 2)

    x = jnp.sin(jnp.arange(600.0))
    found, wanted = (
        jax.jit(jax.value_and_grad(f))(x) for f in (with_stored_stages(function), function)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), found, wanted)


def permuted_broadcast(a):
    return lax.broadcast_in_dim(a, (2, *a.shape[::-1]), tuple(range(a.ndim, 0, -1)))[1]


SMOOTH = [
    *UNARY,
    permuted_broadcast,
    lambda a: lax.reshape(a, (a.size,), tuple(range(a.ndim))[::-1]),
    lambda a: lax.clamp(a * 0 - 0.5, a, a**2),
    lambda a: a / (1 + jnp.exp(a)),
    lambda a: (1 + a**2) ** a.ravel()[-1] * 0.1,
    lambda a: jnp.tanh(jnp.sqrt(1 + a**2) / (2 + a**2)),
    lambda a: jnp.arctan2(a, 2.0) + jnp.log(2 + jnp.cos(a)) ** -1 / 1e3,
    lambda a: lax.scan(lambda c, row: (jnp.tanh(c / (3 + row**2)), c), a[0], a, reverse=True)[1],
    lambda a: lax.cond(a.sum() > 0, jax.nn.softplus, lambda b: (1 + b**2) ** 0.3, a),
]


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_every_rewrite_equals_jacfwd_on_random_programs(seed):
    rng = np.random.default_rng(seed)
    choices = [len(UNARY) + seed % (len(SMOOTH) - len(UNARY)), *rng.integers(len(SMOOTH), size=3)]

    def function(x):
        a = x.reshape(3, 3) * x[0]
        for choice in choices:
            a = SMOOTH[choice](jnp.atleast_1d(a))
        return [a]

    @jax.jit
    def jacobians(x):
        guarded = Traced(record(function, x), x, guard=True)
        found = [jax.jacfwd(guarded)(x)[0], jax.jacrev(with_stored_stages(guarded))(x)[0]]
        for rewritten in (function, guarded):
            if columns := sparse_columns(rewritten, x):
                found.append(jnp.stack(columns[1][0], axis=-1))
        return jax.jacfwd(function)(x)[0], found

    wanted, found = jacobians(jnp.asarray(rng.uniform(-1, 1, 9)))
    for jacobian in found:
        assert_allclose(jacobian, wanted, rtol=1e-9, atol=1e-11)
