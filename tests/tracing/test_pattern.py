"""The pattern that is found never misses an entry of `jax.jacfwd`, and is tight for stencils."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxlm._sparse.colouring import colour_columns
from jaxlm._tracing.pattern import Effort, NoPattern, find_pattern

SIDE = 6
RNG = np.random.default_rng(0)
INDEX, MATRIX = RNG.integers(SIDE, size=SIDE), RNG.normal(size=(SIDE, SIDE))


@jax.custom_jvp
def straight_through(a):
    return jnp.round(a)


straight_through.defjvp(lambda a, t: (jnp.round(a[0]), t[0].T))


def convolved(a):
    options = {"lhs_dilation": (2, 1), "rhs_dilation": (1, 2)}
    kernel = MATRIX[None, None, :2, :2]
    return lax.conv_general_dilated(a[None, None], kernel, (2, 1), [(1, 0), (0, 2)], **options)[
        0, 0
    ]


# Each maps a square to a square, and the pattern of each is exactly that of its Jacobian.
EXACT = [
    lambda a: jnp.sin(a) * jnp.roll(a, 1, 0),
    lambda a: jnp.diff(jnp.pad(a, ((0, 0), (1, 0)))) + 3 * a.T[::-1],
    lambda a: jnp.pad(a, 1, mode="edge")[:-2, 2:] * a,
    lambda a: a[INDEX] ** 2 + a[:, ::-1] * a[2, 3],
    lambda a: jnp.take(a, INDEX + 3, axis=1, mode="fill", fill_value=7.0),
    lambda a: jnp.zeros_like(a).at[INDEX + 1].add(a),
    lambda a: jax.vmap(lambda row: jax.ops.segment_sum(row, INDEX, SIDE))(a),
    lambda a: lax.dynamic_update_slice(a, a[:2, :3], (3, 1)),
    lambda a: jnp.stack([a[:3], a[3:]], 1).reshape(SIDE, SIDE) - a.mean(1, keepdims=True),
    lambda a: a @ MATRIX + jnp.einsum("ij,jk->ki", MATRIX, a),
    lambda a: jnp.einsum("bi,bj->bij", a[:, :2], a[:, 3:]).reshape(SIDE, SIDE),
    convolved,
    lambda a: jax.vmap(lambda row: jnp.convolve(row, MATRIX[0, :3], "same"))(a),
    lambda a: lax.reduce_window(a, 0.0, lax.add, (2, 3), (1, 1), "SAME"),
    lambda a: lax.scan(lambda last, row: (row, last * row), a[0], a, reverse=True)[1],
    lambda a: lax.fori_loop(0, 2, lambda k, b: b + jnp.roll(b, k + 1, 1), a),
    lambda a: jax.checkpoint(straight_through)(a) + lax.stop_gradient(a.sum()),
    lambda a: jnp.abs(a + 1j * a.T) + jnp.tile(a[:2], (3, 1)),
]
# These depend on the values, or are followed only roughly.
OTHERS = [
    lambda a: jnp.where(a > 0, a.T, jnp.roll(a, 2)),
    lambda a: lax.cond(a[0, 0] > 0, jnp.transpose, jnp.flipud, a),
    lambda a: a.at[INDEX].set(a.T).at[1:3].multiply(a[0]),
    lambda a: jnp.cumsum(a, 0),
    lambda a: jnp.sort(a) + jnp.interp(a, jnp.arange(SIDE) - 3.0, a[0]),
    lambda a: jnp.maximum(a, a.max(0)) + a.at[:2].max(a[4:]),
    lambda a: jnp.linalg.solve(a + 9 * jnp.eye(SIDE), a),
]


def flat(operations):
    def function(x):
        square = x.reshape(SIDE, SIDE)
        for operation in operations:
            square = operation(square)
        return square.ravel()

    return function


def pattern_of(function, n=SIDE**2, mean_size=np.inf):
    derivative = jax.make_jaxpr(lambda v, x: jax.jvp(function, (x,), (v,))[1])
    return find_pattern(derivative(*np.ones((2, n))), Effort(mean_size, np.inf, np.inf))


def entries_of(function):
    jacobian = jax.jit(jax.jacfwd(function))
    return np.any([jacobian(x) != 0 for x in RNG.normal(size=(4, SIDE**2))], axis=0)


@pytest.mark.parametrize("operation", EXACT + OTHERS)
def test_each_operation(operation):
    found, seen = pattern_of(flat([operation])).toarray(), entries_of(flat([operation]))
    assert np.all(found == seen if operation in EXACT else found >= seen)


def test_random_residuals_and_their_colours(request):
    for seed in range(request.config.getoption("residuals") or 16):
        function = flat(np.random.default_rng(seed).choice(EXACT + OTHERS, 3))
        pattern = pattern_of(function)
        assert np.all(pattern.toarray() >= entries_of(function)), seed
        assert (pattern @ np.eye(SIDE**2)[colour_columns(pattern)]).max() <= 1


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: x - x.mean(), "reduce_sum"),
        (lambda x: x + jnp.fft.fft(x).real, "fft"),
        (lambda x: lax.while_loop(lambda x: x[0] < 9, lambda x: 2 * x, x), "while_loop"),
    ],
)
def test_it_names_the_operation_that_spoils_the_pattern(function, name):
    with pytest.raises(NoPattern, match=name):
        pattern_of(function, 1000, 48)
