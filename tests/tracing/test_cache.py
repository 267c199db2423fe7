"""An answer depends on the inputs at the moment of the call, and on nothing remembered."""

import functools
import gc
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxlm
from jaxlm._backend import MOST_CACHED_PROGRAMS
from jaxlm._tracing.cache import jitted
from jaxlm._tracing.record import record

from ..common import START, Y, assert_allclose, compilations, decay, optional

BOTH_PRECISIONS = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


class Settings:
    target = np.zeros(2)

    def read(self):
        return Settings.target


def holders():
    """Pairs of a function that reads a vector, and a way to change what it reads."""
    table, long, buffer = pd.DataFrame({"y": [0.0, 0.0]}), [0.0] * 999, np.zeros(2)
    wrapped = functools.wraps(Settings.read)(lambda: Settings().read())
    return [
        (lambda: table["y"].to_numpy(), lambda v: table.__setitem__("y", [v, v])),
        (wrapped, lambda v: setattr(Settings, "target", np.full(2, v))),
        (lambda: np.array(long[-2:]), lambda v: long.__setitem__(slice(-2, None), [v, v])),
        (lambda: buffer, buffer.fill),
    ]


@BOTH_PRECISIONS
def test_whatever_a_residual_reads_is_read_again(x64):
    with jax.enable_x64(x64):
        for read, write in holders():

            def residual(x, read=read):
                return x - read()

            for value in (1.0, 5.0):
                write(value)
                assert_allclose(jaxlm.least_squares(residual, np.zeros(2)).x, value, rtol=1e-6)


def test_an_object_in_args_is_read_again_and_differentiated():
    box = types.SimpleNamespace(value=0.0)

    def fit(value):
        box.value = value
        return jaxlm.least_squares(lambda x, box: x - box.value**2, 0.0, (box,)).x

    assert_allclose([fit(2.0), fit(3.0), jax.grad(fit)(3.0), jax.grad(fit)(4.0)], [4, 9, 6, 8])


def test_a_flax_module_is_read_again():
    nnx = optional("flax.nnx")
    layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    for bias in (1.0, 2.0):
        layer.bias[...] = jnp.full(1, bias, "f4")
        sol = jaxlm.least_squares(lambda x: x - layer(jnp.zeros(1)), 0.0)
        assert_allclose(sol.x, bias, rtol=1e-6)


def test_a_buffer_that_is_refilled_while_solves_run():
    raw = np.zeros(200_008)
    buffer, results = raw[-raw.ctypes.data % 64 // 8 :][:200_000], []  # JAX would not copy this
    for value in range(1, 7):
        buffer[:] = value
        results.append(jaxlm.least_squares(lambda x, y: jnp.exp(x) - y, 0.0, (buffer,)).x)
    assert_allclose(np.exp(results), range(1, 7))


def with_custom_jvp(scale):
    function = jax.custom_jvp(lambda x: scale * x)
    function.defjvp(lambda x, t: (function(*x), scale * t[0]))
    return function


def with_custom_vjp(scale):
    function = jax.custom_vjp(lambda x: scale * x)
    function.defvjp(lambda x: (function(x), None), lambda _, u: (scale * u,))
    return function


MULTIPLIERS = {
    "number": lambda s: lambda x: s * x,
    "jit": lambda s: jax.jit(lambda x: np.full(1, s) * x),
    "scan": lambda s: lambda x: lax.scan(lambda c, _: (c + s / 2 * x, c), 0 * x, length=2)[0],
    "while": lambda s: (
        lambda x: lax.while_loop(lambda c: c[0], lambda c: (False, s * x), (True, x))[1]
    ),
    "cond": lambda s: lambda x: lax.cond(x[0] < 99, lambda: s * x, lambda: x),
    "checkpoint": lambda s: jax.checkpoint(lambda x: s * x),
    "relu": lambda s: lambda x: s * jax.nn.relu(x),
    "custom_jvp": with_custom_jvp,
    "custom_vjp": with_custom_vjp,
}


@pytest.mark.parametrize("name", MULTIPLIERS)
def test_a_new_closure_over_new_data_compiles_nothing(name):
    def fit(scale):
        multiply, y = MULTIPLIERS[name](scale), np.full(1, scale**2)
        assert_allclose(jaxlm.least_squares(lambda x: multiply(x) - y, np.ones(1)).x, scale)

    fit(2.0)
    with compilations() as seen:
        fit(1.0), fit(7.5)
    assert not seen


@pytest.mark.parametrize("make", [with_custom_jvp, with_custom_vjp])
def test_a_derivative_uses_the_rule_of_its_own_call(make):
    def fit(y, scale):
        return jaxlm.least_squares(lambda x: make(scale)(x) - y, 1.0).x

    assert_allclose([jax.grad(fit)(3.0, scale) for scale in (2.0, -4.0)], [0.5, -0.25])


def test_other_functions_and_entry_points_are_read_again():
    now = types.SimpleNamespace()

    class Constant(jaxlm.Damping):
        def init(self, cost, grad_norm, curvature):
            return None

        def value(self, state, cost, grad_norm):
            return now.value

        def update(self, state, step):
            return state

    def first_step(**options):
        return jaxlm.least_squares(lambda x: x - 1, np.zeros(1), max_steps=1, **options).x[0]

    def shifted(x):
        return x - now.value

    term = jaxlm.Term(shifted, [("x", np.arange(1))])
    smooth = jaxlm.SingularScalingLM(lambda x: now.value * x)
    for now.value in (0.5, 3.0):
        assert_allclose(first_step(method=jaxlm.LM(Constant())), 1 / (1 + now.value))
        assert_allclose(first_step(method=smooth), 1 / (1 + now.value**2))
        assert (first_step(stop_when=lambda x, r: now.value > 1 + x[0]) == 0) == (now.value > 1)
        sparse = jaxlm.least_squares(jaxlm.SparseProblem([term]), {"x": np.zeros(1)})
        assert_allclose(sparse.x["x"], now.value)
        assert_allclose(jaxlm.least_squares_batch(shifted, np.zeros(2)).x, now.value)
        found = jaxlm.covariance(lambda x: now.value * x, 1.0, absolute_sigma=True)
        assert_allclose(found, now.value**-2)


def test_a_preconditioner_is_read_again():
    weights = np.ones(2)
    solver = jaxlm.CG(lambda v: weights * v, max_steps=1)
    for weights[:] in ([1, 0], [0, 1]):
        sol = jaxlm.least_squares(lambda x: x - 1, np.zeros(2), linear_solver=solver, max_steps=1)
        assert_allclose(sol.x, weights / 1.05, atol=1e-6)


@pytest.mark.slow
def test_old_programs_are_released():
    def apply(function, x):
        return function(x)

    programs = []
    for power in range(2, 3 * MOST_CACHED_PROGRAMS):
        recording = record(lambda x, power=power: x**power, 1.0)
        program = jitted(apply, recording, np.ones(()))
        assert program([np.full((), 2.0)]) == 2.0**power
        programs.append(weakref.ref(recording.program))
    gc.collect()
    assert sum(program() is not None for program in programs) <= MOST_CACHED_PROGRAMS


def test_threads_get_their_own_answers():
    def height(scale):
        return jaxlm.least_squares(lambda p: decay(p, scale * Y), START).x[0]

    with ThreadPoolExecutor(4) as pool:
        heights = np.array(list(pool.map(height, np.arange(1.0, 41))))
    assert_allclose(heights / np.arange(1, 41), heights[0], rtol=1e-6)


@pytest.mark.slow
def test_a_sparse_problem_inside_a_mesh_and_then_outside():
    term = jaxlm.Term(jnp.subtract, [("mesh", np.arange(3))], (np.arange(3.0),))
    problem, start = jaxlm.SparseProblem([term]), {"mesh": np.ones(3)}
    with jax.set_mesh(jax.make_mesh((3,), ("d",))):
        inside = jaxlm.least_squares(problem, start)
    for sol in (inside, jaxlm.least_squares(problem, start)):
        assert_allclose(sol.x["mesh"], np.arange(3), atol=1e-12)
