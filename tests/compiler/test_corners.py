"""Signed zeros, branch cuts, empty arrays and loops that must not run: all as JAX has them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlm

from ..accelerator.emulator import need_gcc
from ..common import assert_allclose, run_python
from .compiled import COMPILED, in_lanes

FINITE = [0.0, -0.0, 1.0, -1.0, 2.5, -2.5, 0.5]
REAL_FUNCTIONS = """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1
floor is_finite lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"""
COMPLEX_FUNCTIONS = "abs conj cos cosh exp log neg rsqrt sin sinh sqrt square tan tanh"


def assert_as_in_jax(function, batch, target):
    """The reference runs one operation at a time, so XLA cannot simplify `x + 0` to `x`."""
    found = in_lanes(function, batch, target=target)
    with jax.default_device("cpu"):  # On a GPU, XLA's sum of negative zeros is negative.
        wanted = jax.vmap(function)(batch)
    for name, part in itertools.product(wanted, (np.real, np.imag)):
        ours, theirs = part(found[name]), part(wanted[name])
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        eps = np.finfo(ours.dtype).eps if ours.dtype.kind == "f" else 0
        assert_allclose(ours, theirs, rtol=30 * eps, atol=30 * eps, equal_nan=True, err_msg=name)
        are_zero = (ours == 0) & (theirs == 0)
        assert np.array_equal(np.signbit(ours[are_zero]), np.signbit(theirs[are_zero])), name


def pairs_of(values, dtype):
    return np.array(list(itertools.product(values, values)), dtype)


def test_real_operations_at_zeros_and_infinities(dtype, target):
    def function(pair):
        a, b = pair
        found = {name: getattr(lax, name)(a) for name in REAL_FUNCTIONS.split()}
        binary = "add sub mul div rem max min pow atan2".split()
        found |= {name: getattr(lax, name)(a, b) for name in binary}
        for zero in dtype([0.0, -0.0]):
            found[f"with {zero}"] = jnp.stack(
                [zero - a, a - zero, a + zero, a * zero, lax.max(a, zero), lax.min(zero, a)]
            )
        rows = jnp.tile(pair, 20)
        return found | {
            "powers": jnp.stack([a**-1, a**3, a**0, a**1.0]),
            "clamp": lax.clamp(-b, a, b),
            "sums": jnp.stack([pair.sum(), pair[:1].sum(), pair[:0].sum() * a, rows.sum()]),
            "extremes": jnp.stack([pair.max(), pair.min(), rows.max(), pair.prod()]),
            "places": jnp.stack([rows.argmax(), rows[::-1].argmin()]),
            "added": pair.at[(b > 0).astype(int)].add(b),
            "padded": lax.pad(pair, dtype(-0.0), [(1, 0, 1)]),
            "filled": pair.at[2 * (a > 0)].get(mode="fill", fill_value=-0.0),
        }

    assert_as_in_jax(function, pairs_of([*FINITE, np.inf, -np.inf, np.nan], dtype), target)


def test_complex_operations_on_the_axes(dtype, target):
    def function(pair):
        a, b = pair
        found = {name: getattr(lax, name)(a) for name in COMPLEX_FUNCTIONS.split()}
        found |= {name: getattr(lax, name)(a, b) for name in "add sub mul div".split()}
        return found | {"powers": jnp.stack([a**3, a**-1, a**0.3]), "over zero": abs(1 / (1 / a))}

    numbers = [complex(*parts) for parts in pairs_of(FINITE[:-1], dtype)]
    assert_as_in_jax(function, pairs_of(numbers, np.result_type(dtype, 1j)), target)


def test_a_reflection_past_the_critical_angle(dtype, log):
    angles = np.linspace(0.8, 1.4, 30, dtype=dtype)

    def reflection(n):
        inside, outside = n * jnp.cos(angles), jnp.sqrt(1 - (n * jnp.sin(angles) + 0j) ** 2)
        return (inside - outside) / (inside + outside)

    sol = jaxlm.least_squares(lambda n, r: reflection(n) - r, dtype(1.45), (reflection(1.5),))
    assert COMPILED in log.messages and sol.success
    assert_allclose(sol.x, 1.5, rtol=1e-5)


def test_a_function_that_is_applied_at_some_entries(dtype):
    data = np.arange(1, 9, dtype=dtype)
    sol = jaxlm.least_squares(lambda x, y: x - y.at[4:].apply(jnp.log), data, (data,))
    assert_allclose(sol.x, [*data[:4], *np.log(data[4:])], rtol=1e-6)


def test_a_loop_that_would_never_end_runs_only_where_jax_runs_it():
    """In another process, since nothing could interrupt the loop."""
    code = """
import jax, jax.numpy as jnp, jaxlm, numpy as np
from jax import lax
from tests.compiler.compiled import TARGETS, in_lanes

def count(step):
    return lax.while_loop(lambda k: k < 3, lambda k: k + step, 0 * step)

def in_branch(step):
    def turn(total, flag):
        return total + lax.cond(flag & (step > 0), lambda: count(step), lambda: 0 * step), None
    return lax.scan(turn, 0 * step, np.arange(20) % 2 == 0)[0]

def in_loop(step):
    return lax.while_loop(lambda s: (step > 0) & (s < 5), lambda s: s + count(step), 0 * step)

for dtype in (np.float32, np.float64):
    with jax.enable_x64(dtype is np.float64):
        steps = dtype([0, 1, 0, 2])
        for target in TARGETS:
            assert in_lanes(in_branch, steps, target=target).tolist() == [0, 30, 0, 40]
            assert in_lanes(in_loop, steps, target=target).tolist() == [0, 6, 0, 8]
        assert jaxlm.least_squares(lambda x, s: x - in_branch(s) - 1, 0.0, (steps[0],)).success
"""
    need_gcc()
    run_python(code, timeout=300)


@pytest.mark.parametrize("kind", [np.uint64, np.uint8, np.int64])
def test_an_index_at_the_end_of_its_type(kind, target):
    def function(k):
        table = jnp.arange(300.0)
        dims = lax.GatherDimensionNumbers((), (0,), (0,))
        return lax.dynamic_slice(table, [k], [1]), lax.gather(
            table, k[None], dims, [1], mode="clip"
        )

    top = np.iinfo(kind).max
    indices = np.array([0, 7, top // 2 + 1, top], kind)
    for found in in_lanes(function, indices, target=target):
        assert found.ravel().tolist() == [min(int(k), 299) for k in indices]


def test_every_other_entry_is_set_and_no_more(dtype, target):
    rows = np.arange(30, dtype=dtype).reshape(2, 15)
    assert_as_in_jax(lambda v: {"set": v.at[::2].set(-v[:8])}, rows, target)


def test_each_target_takes_its_own_platforms_branch(dtype, target):
    def function(x):
        return lax.platform_dependent(x, cpu=jnp.negative, cuda=jnp.square, default=jnp.sin)

    found = in_lanes(function, dtype([3, 4]), target=target)
    assert found.tolist() == ([-3, -4] if target == "lanes" else [9, 16])


def test_arrays_and_loops_that_are_empty(target):
    def function(v):
        none = v[:0]
        last, rows = lax.scan(lambda c, a: (c + a, c * v), v[0], none)
        return {
            "scan": last + rows.sum(),
            "running sum": jnp.concatenate([jnp.cumsum(none), v]),
            "product": v[:, None][:, :0] @ none,
            "update": v.at[np.zeros(0, int)].set(none),
        }

    assert_as_in_jax(function, np.arange(6.0).reshape(2, 3), target)


@pytest.mark.parametrize("length", [3, 12])
def test_every_kind_of_triangular_solve(length, target):
    names = "left_side", "lower", "transpose_a", "unit_diagonal"

    def function(a):
        options = (dict(zip(names, flags, strict=True)) for flags in np.ndindex(2, 2, 2, 2))
        return {
            str(own): lax.linalg.triangular_solve(a, a[1], **jax.tree.map(bool, own))
            for own in options
        }

    noise = np.random.default_rng(0).uniform(-0.3, 0.3, (2, length, length))
    assert_as_in_jax(function, 2 * np.eye(length) + noise, target)


def test_a_product_has_one_value_for_all_its_readers(target):
    def function(v):
        product = v[0] * v[1]
        return product - product, -product + product, product - product.max()

    rows = np.random.default_rng(0).normal(size=(5, 2, 3))
    *zeros, below = in_lanes(function, rows, target=target)
    assert not np.any(zeros) and not below.max(1).any()
