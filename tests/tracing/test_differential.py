"""On every path, the solver works with the value and the derivatives that JAX itself gives.

`pytest --residuals 2000` tries that many random residuals in place of the usual sample.
Each of the first 200 also runs as a GPU's kernels, which takes twice as long.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm._compiler.graph import Unsupported
from jaxlm._solve.flatten import flat_problem
from jaxlm._solve.options import Options
from jaxlm._solve.prepare import prepare
from jaxlm._solve.start import checked_start
from jaxlm._sparse.blocks import _differentiate
from jaxlm._tracing.columns import sparse_columns
from jaxlm._tracing.stencils import with_stored_stages
from jaxlm._transforms.autodiff import linearise, transposable_jvp

from ..compiler.compiled import TARGETS, in_lanes
from . import random_residuals
from .random_residuals import LENGTH, UNKNOWNS, random_case

WEIGHTS = np.cos(np.arange(LENGTH))


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        count = metafunc.config.getoption("residuals")
        sample = [*range(8), *(pytest.param(k, marks=pytest.mark.slow) for k in range(8, 32))]
        metafunc.parametrize("seed", sample if count is None else range(count))


def recorded(fn, x, *args):
    """What a solve makes of its arguments: a function from the arrays in `args` to its problem."""
    start = checked_start(x, is_sparse=isinstance(fn, jaxlm.SparseProblem))
    prepared = prepare(fn, start, args, Options())
    return lambda *args: flat_problem(dataclasses.replace(prepared, args=list(args)))[0]


def by_jax(case, x, y, size):
    """The value, the Jacobian in each mode, and a derivative in the data of the cost's gradient."""
    found = {}

    def value(x, y=y):
        return case.residual(x, y, size)

    def by_forward(y):
        # This is `jax.jacfwd`, but for the value, which it cannot return from a `jax.Ref`.
        push = jax.vmap(lambda v: jax.jvp(lambda x: value(x, y), (x,), (v,))[1], out_axes=1)
        return push(np.eye(UNKNOWNS, dtype=x.dtype))

    def gradient(y):
        if not case.has_reverse_mode:
            return value(x, y) @ by_forward(y)
        return jax.grad(lambda x: jnp.sum(value(x, y) ** 2) / 2)(x)

    def in_args(along):
        return jax.jvp(gradient, (y,), (along.astype(x.dtype),))[1]

    # The order of the products decides what underflows, so it is the solver's own.
    weights = WEIGHTS.astype(x.dtype)
    if not case.has_forward_mode:
        found["in args"] = jax.jacrev(gradient)(y) @ weights
    elif not case.has_reverse_mode:
        found["in args"] = weights @ jax.vmap(in_args)(jnp.eye(LENGTH))
    else:
        found["in args"] = in_args(weights)
    if case.has_forward_mode:
        found["forward"] = by_forward(y)
    if case.has_reverse_mode:
        found["reverse"] = jax.jacrev(value)(x)
    found["value"] = value(x)
    return found


def as_function(problem_for, x, y, size):
    """What the paths of a plain function find, by the path and by what JAX calls the same."""
    problem, found = problem_for(y, size), {}
    residual = problem.residual
    for mode in ["forward"] * residual.modes.forward + ["reverse"] * residual.modes.reverse:
        (found[mode, "value"],), (columns,) = residual.jacobian(x, mode == "forward")
        found[mode, mode] = columns.T
    if by_columns := sparse_columns(residual.pieces, x):
        (found["columns", "value"],), (columns,) = by_columns
        found["columns", "forward"] = jnp.stack(columns, axis=1)

    stored = with_stored_stages(residual.pieces)
    (found["matrix-free", "value"],), push, pull = linearise(stored, x, residual.modes)
    pushed = jax.vmap(lambda v: push(v)[0], out_axes=1)(jnp.eye(UNKNOWNS, dtype=x.dtype))
    pulled = jax.vmap(lambda u: pull([u]))(jnp.eye(LENGTH, dtype=x.dtype))
    found["Jv", "forward" if residual.modes.forward else "reverse"] = pushed
    found["Jᵀu", "reverse" if residual.modes.reverse else "forward"] = pulled

    def gradient(y):
        return problem_for(y, size).gradient(x)

    along = WEIGHTS.astype(x.dtype)
    found["implicit", "in args"] = transposable_jvp(gradient, y, along, residual.modes)
    return found


def as_example(case, x, y, size):
    residual = recorded(jaxlm.PerExample(case.residual, (y[None], size[None])), x)().residual
    (values,), (columns,) = residual.jacobian(x, residual.modes.forward)
    mode = "forward" if residual.modes.forward else "reverse"
    return {("examples", "value"): values[0], ("examples", mode): columns[:, 0].T}


def as_observation(case, height, x, y, size):
    """An observation with fewer residuals than unknowns is differentiated in reverse."""
    on, data = [("x", np.zeros(1, int))], (y[None], size[None])
    term = jaxlm.Term(lambda *row: case.residual(*row)[:height], on, data)
    residual = recorded(jaxlm.SparseProblem([term]), {"x": x[None]})().residual
    (values,), ((block,),) = _differentiate(residual, 0, x)
    is_reverse = residual.modes.reverse and (height < UNKNOWNS or not residual.modes.forward)
    return {("sparse", "value"): values, ("sparse", "reverse" if is_reverse else "forward"): block}


def dense(problem_for, inputs):
    x, problem = inputs[0], problem_for(*inputs[1:])
    mode = "forward" if problem.residual.modes.forward else "reverse"
    (values,), (columns,) = problem.residual.jacobian(x, mode == "forward")
    return {"value": values, mode: columns.T}


def compiled(case, problem_for, target, *inputs):
    """The dense path again, beside a problem that takes other branches."""
    x, y, size = inputs
    pairs = jnp.stack([-x[::-1], x]), jnp.stack([y[::-1], y]), jnp.stack([size, size])
    # The Jacobian's columns are written out, and the residuals are a loop.
    longest = UNKNOWNS + 1
    try:
        found = in_lanes(
            partial(dense, problem_for), pairs, longest_unrolled=longest, target=target
        )
    except Unsupported:
        if case.may_be_refused:
            return {}
        raise
    return {(target, name): values[1] for name, values in found.items()}


def disagreements(seed):
    dtype = np.float64 if seed % 2 else np.float32
    case = random_case(seed, dtype)

    @jax.jit
    def everything(*inputs):
        found = as_function(problem_for, *inputs) | as_example(case, *inputs)
        for target in TARGETS if seed < 200 else TARGETS[:1]:
            found |= compiled(case, problem_for, target, *inputs)
        return by_jax(case, *inputs), found | as_observation(case, 2 + seed // 2 % 2, *inputs)

    with jax.enable_x64(dtype is np.float64):
        # A function is recorded in one way here, outside `jit`, and in another inside it.
        problem_for = recorded(case.residual, case.x, case.y, case.sizes[0])
        results = [everything(case.x, case.y, size) for size in case.sizes]
    plain, found = jax.tree.map(lambda *parts: np.stack(parts), *results)
    with np.errstate(all="ignore"):
        return [
            f"{name} on the {path} path at size {case.sizes[k]:.1e}"
            for (path, name), values in found.items()
            for k in np.flatnonzero(~agrees(values, plain[name], name, case.sizes))
        ]


def agrees(found, plain, name, sizes):
    """For each size, whether the result is right or has an excuse. The first size gives the truth.

    Near the ends of the dtype JAX's own rules overflow or underflow, and a path may then do so too.
    But where JAX's Jacobian warns of that with a NaN, no path may give wrong numbers instead.
    """
    truth = plain[0, : found.shape[1]].ravel()  # An observation has only the first residuals.
    found, plain = (array.reshape(len(sizes), -1) for array in (found, plain))
    assert np.isfinite(plain[0]).all()
    # The logarithm of a size costs as many digits as it has before the point.
    rounding = np.finfo(sizes.dtype).eps * (10 + np.abs(np.log(sizes)))[:, None]
    allowed = rounding * (1 + np.abs(plain[0]).max())
    is_right = np.abs(found - truth) <= 300 * allowed
    is_jax_right = np.all(np.abs(plain - plain[0]) <= 30 * allowed, axis=1)
    is_silent = (
        ~np.isfinite(plain[:, : truth.size]).all(1)
        & np.isfinite(found).all(1)
        & (name == "forward")
    )
    return is_right.all(1) | ~(is_jax_right | is_silent)


@pytest.fixture(autouse=True)
def small_stencils_and_loops(monkeypatch):
    """Even these short arrays are then stored, and divided among the threads of a warp."""
    monkeypatch.setattr("jaxlm._tracing.stencils.LEAST_STORED_STAGE", 2)
    monkeypatch.setattr("jaxlm._compiler.gpu.teams._LEAST_DIVIDED", LENGTH - 1)


def test_every_path_agrees_with_jax(seed):
    assert disagreements(seed) == []
    if seed % 32 == 31:  # A process can map only so many compiled programs.
        jax.clear_caches()


def test_the_compiler_must_take_most_of_the_residuals():
    assert np.mean([random_case(seed, np.float32).may_be_refused for seed in range(500)]) < 0.25


def test_each_zero_has_the_same_sign_with_and_without_jit():
    for zero in random_residuals.ZEROS:
        plain, fused = (f(jnp.asarray(WEIGHTS)) for f in (zero, jax.jit(zero)))
        np.testing.assert_array_equal(np.signbit(plain), np.signbit(fused))


def test_a_guard_that_zeroes_a_finite_derivative_is_found(monkeypatch):
    monkeypatch.setattr("jaxlm._tracing.guards._at_branch_point", lambda _, given: given[0] > 1e20)
    monkeypatch.setattr(
        random_residuals, "EXTREME", [lambda v, s: jnp.sqrt(s * v * v + s) / s**0.5]
    )
    assert any("forward on the forward path" in fault for fault in disagreements(0))
