"""Physics-informed networks: the optimiser beside a hand-written step, Adam and L-BFGS."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

import jaxlm

from .harness import Report, in_own_process, in_turns, once, peak_gigabytes
from .problems import pinn

Step = Callable[[Any, Any], tuple[Any, Any]]


def _as_function(parts: list[jaxlm.PerExample]) -> Callable[[Any], jax.Array]:
    return lambda params: jnp.concatenate([part(params) for part in parts])


def _lm_step(optimiser: Any, residuals: Any, params: Any, state: Any) -> tuple[Any, Any]:
    updates, state = optimiser.update(None, state, params, residual_fn=residuals)
    return optax.apply_updates(params, updates), state


def _by_hand(parts: list[jaxlm.PerExample], params: Any, damping: float) -> tuple[Any, Any]:
    x, unravel = ravel_pytree(params)

    def rows(part: jaxlm.PerExample) -> tuple[jax.Array, jax.Array]:
        one = jax.value_and_grad(lambda x, row: part.fn(unravel(x), *row))
        return jax.vmap(one, (None, 0))(x, part.data)

    r, J = map(jnp.concatenate, zip(*map(rows, parts), strict=True))
    factor = jax.scipy.linalg.cho_factor(J @ J.T + damping * jnp.eye(len(r)))
    moved = unravel(x - jax.scipy.linalg.cho_solve(factor, r) @ J)
    return moved, jnp.sum(_as_function(parts)(moved) ** 2) < r @ r


def _steps(report: Report) -> None:
    report.table(
        "One step",
        "The Poisson problem in float64, at a damping that is accepted at the first attempt. The "
        "step by hand takes rows by `vmap(grad)`, solves with JJᵀ + γI by Cholesky, and evaluates "
        "the new cost. Memory is XLA's figure for the program's working arrays.",
        *("Weights × residuals", "Step", "Seconds", "Memory / Jacobian"),
    )
    for hidden, size in (((32, 32, 32), 1000), ((50, 50, 50), 2000)):
        params, parts = pinn.weights(0, hidden), pinn.POISSON.residuals(0, size)
        n = ravel_pytree(params)[0].size
        programs: dict[str, Any] = {"by hand": (partial(_by_hand, parts), 1e4)}
        for name, geodesic, residuals in (
            ("`PerExample`", False, parts),
            ("`PerExample`, geodesic", True, parts),
            ("a plain function", False, _as_function(parts)),
        ):
            optimiser = jaxlm.training.levenberg_marquardt(1e3, geodesic=geodesic, max_attempts=1)
            programs[name] = partial(_lm_step, optimiser, residuals), optimiser.init(params)
        runs = {
            name: partial(jax.jit(step).lower(params, state).compile(), params, state)
            for name, (step, state) in programs.items()
        }
        assert runs["`PerExample`, geodesic"]()[1].accepted
        slow = {"a plain function": runs["a plain function"]}
        seconds = in_turns({k: runs[k] for k in runs if k not in slow}, 5) | in_turns(slow, 1)
        for name, run in runs.items():
            memory = run.func.memory_analysis().temp_size_in_bytes / (8 * n * size)
            report.row(f"{n:,} × {size:,}", name, seconds[name], memory)


def _accuracy(report: Report) -> tuple[float, float]:
    """Returns the first seed's time and error after 200 steps."""
    report.table(
        "Accuracy",
        "A 2-32-32-32-1 tanh network on 1,000 residuals, at the defaults with `geodesic=True`. The "
        "relative L2 error is checked every five steps. Times exclude compilation.",
        *("Equation", "Target", "Seed", "Steps to reach it", "Seconds"),
    )
    optimiser = jaxlm.training.levenberg_marquardt(geodesic=True)
    for name, equation, target in (
        ("Poisson", pinn.POISSON, 1e-6),
        ("Allen-Cahn", pinn.ALLEN_CAHN, 1e-5),
    ):
        functions, error = [part.fn for part in equation.residuals(0)], jax.jit(equation.error)

        @jax.jit
        def five_steps(data: Any, carry: Any, functions: Any = functions) -> Any:
            parts = list(map(jaxlm.PerExample, functions, data))
            return jax.lax.fori_loop(0, 5, lambda _, c: _lm_step(optimiser, parts, *c), carry)

        for seed in range(5):
            data, params = [part.data for part in equation.residuals(seed)], pinn.weights(seed)
            carry, seconds, reached = (params, optimiser.init(params)), 0.0, ()
            five_steps.lower(data, carry).compile()
            is_compared = equation is pinn.POISSON and seed == 0
            for done in range(5, 205, 5):
                carry, took = once(partial(five_steps, data, carry))
                seconds += took
                if not reached and error(carry[0]) <= target:
                    reached = done, seconds
                if reached and not is_compared:
                    break
            if is_compared:
                result = seconds, float(error(carry[0]))
            report.row(name, target, seed, *reached or (f"not in 200: {error(carry[0]):.2g}", ""))
    return result


def _peers(report: Report, budget: float, error: float) -> None:
    report.table(
        "At equal time",
        "The Poisson problem with the first seed, on the full batch in float64. Adam's rate falls "
        "to zero on a cosine. Each peer gets at least the time of 200 LM steps.",
        *("Optimiser", "Steps", "Seconds", "Relative error"),
    )
    report.row("LM, geodesic", 200, budget, error)
    residual, first = _as_function(pinn.POISSON.residuals(0)), pinn.weights(0)

    def loss(params: Any) -> jax.Array:
        return jnp.mean(residual(params) ** 2)

    def adam(rate: float, total: int) -> Any:
        optimiser = optax.adam(lambda k: rate * (1 + jnp.cos(jnp.pi * k / total)) / 2)

        def step(_: int, carry: Any) -> Any:
            updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, total, step, (first, optimiser.init(first)))[0]

    def lbfgs(total: int) -> Any:
        optimiser = optax.lbfgs(memory_size=50)

        def step(_: int, carry: Any) -> Any:
            params, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
            updates, state = optimiser.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            return optax.apply_updates(params, updates), state

        return jax.lax.fori_loop(0, total, step, (first, optimiser.init(first)))[0]

    run_adam = jax.jit(adam)
    peers = {f"Adam, rate {rate:g}": partial(run_adam, rate) for rate in (1e-3, 1e-2, 3e-2)}
    for name, run in (peers | {"L-BFGS, 50 pairs": jax.jit(lbfgs)}).items():
        jax.block_until_ready(run(1))
        total, seconds = 300, once(partial(run, 300))[1]
        while seconds < budget:
            total = int(1.2 * total * budget / seconds)
            params, seconds = once(partial(run, total))
        report.row(name, total, seconds, float(pinn.POISSON.error(params)))


def _large_network() -> None:
    params, parts = pinn.weights(0, (223, 223, 223)), pinn.POISSON.residuals(0, 2000)
    optimiser = jaxlm.training.levenberg_marquardt(geodesic=True)
    carry, step = (params, optimiser.init(params)), jax.jit(partial(_lm_step, optimiser, parts))
    for _ in range(8):
        carry, seconds = once(partial(step, *carry))
    errors = map(pinn.POISSON.error, (params, carry[0]))
    print(ravel_pytree(params)[0].size, seconds, peak_gigabytes(), *errors)


def _large(report: Report) -> None:
    report.table(
        "A large network",
        "Eight geodesic steps on 2,000 residuals of the Poisson problem, in float64.",
        *("Weights", "Seconds a step", "Peak memory of the process, GB", "First error", "Last"),
    )
    weights, *figures = in_own_process(_large_network)
    report.row(f"{weights:,.0f}", *figures)


def main(report: Report) -> None:
    _steps(report)
    _peers(report, *_accuracy(report))
    _large(report)
