"""The evidence, profile intervals and changing graphs: what they get right, and what they cost."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxlm

from .harness import Report, in_turns, once, timed
from .problems import cycling, decays, graphs, vorticity


def _large_evidence(report: Report, n: int = 100_000) -> None:
    report.table(
        "An estimated evidence",
        f"A blurred signal of {n:,} unknowns under a smoothness prior, in float64. The FFT hides "
        "its structure from jaxlm, and gives the exact value. The time is that of the solve, the "
        "evidence and its derivative in the noise, over that of the solve alone.",
        *("Noise", "Exact", "Estimate's miss", "Stated error", "Derivative's miss", "Solves"),
    )
    rng, angles = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(n)
    blur, stiffness = np.exp(-2 * angles**2), 0.1 + 4 * np.sin(angles / 2) ** 2

    def blurred(x: jax.Array) -> jax.Array:
        return jnp.fft.irfft(blur[: n // 2 + 1] * jnp.fft.rfft(x))

    def residual(x: jax.Array, noise: Any, y: jax.Array) -> Any:
        return 0.1**0.5 * x, x - jnp.roll(x, 1), (blurred(x) - y) / noise

    def solve(*args: Any) -> jaxlm.Solution:
        return jaxlm.least_squares(residual, jnp.zeros(n), args)

    def estimate(*args: Any) -> Any:
        u = jaxlm.uncertainty(residual, solve(*args), args, absolute_sigma=True)
        return u.log_evidence(jax.random.key(0), with_error=True)

    def exact(noise: Any, y: jax.Array) -> jax.Array:
        cost = jnp.abs(jnp.fft.fft(y)) ** 2 / n / (noise**2 + blur**2 / stiffness) / 2
        return jnp.sum(jnp.log(2 * np.pi / (stiffness + blur**2 / noise**2)) / 2 - cost)

    alone, both = jax.jit(solve), jax.jit(jax.value_and_grad(estimate, has_aux=True))
    signal = np.fft.ifft(np.fft.fft(rng.normal(size=n)) / stiffness**0.5).real
    for noise in (1.0, 0.1, 0.01):
        y = blurred(signal) + noise * rng.normal(size=n)
        solved, found = (timed(partial(f, noise, y), repeats=1) for f in (alone, both))
        (value, error), slope = found.result
        wanted, wanted_slope = jax.value_and_grad(exact)(noise, y)
        misses = float(value - wanted), float(error), f"{abs(slope / wanted_slope - 1):.2%}"
        report.row(noise, f"{wanted:,.0f}", *misses, found.seconds / solved.seconds)


def _learned_errors(report: Report, count: int = 12) -> None:
    report.table(
        "Error statistics from observations alone",
        f"L-BFGS on the evidence of {count} windows of a barotropic flow on 32 × 32 points. Each "
        "has about 100 observations, and a truth and a background of its own.",
        *("Start, over the truth", "B's size", "B's length", "Observation error", "Evaluations"),
    )
    data = vorticity.windows(count)

    @jax.jit
    @jax.value_and_grad
    def loss(logs: jax.Array) -> jax.Array:
        analyse = partial(vorticity.analyse, jnp.exp(logs), evidence=True)
        return -jax.lax.map(lambda window: analyse(window).log_evidence, data).mean() / 100

    report.row("the truth", *vorticity.TRUTH, "")
    for factors in ([3, 1 / 3, 3], [1 / 3, 3, 1 / 3]):
        start = np.log(vorticity.TRUTH * factors)
        found = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-4)
        report.row(", ".join(f"{f:.2g}" for f in factors), *np.exp(found.x), found.nfev)


def _learned_inflation(report: Report) -> None:
    report.table(
        "Inflation from observations alone",
        "The iterative ensemble smoother on Lorenz-96, with 20 members and L = 4. Adam starts from "
        "an inflation of 1.3, and takes one step on the evidence of each of 60 stretches of 50 "
        "cycles. The score is the RMS error over 1,000 cycles of other data.",
        *("Inflation", "From", "Score"),
    )
    optimiser = optax.chain(optax.clip(0.1), optax.adam(optax.linear_schedule(0.2, 0, 60)))

    def loss(log_excess: jax.Array, members: jax.Array, observations: jax.Array) -> Any:
        members, cycles = cycling.smoother(1 + jnp.exp(log_excess), members, observations)
        return -cycles.log_evidence.mean() / cycling.SIZE, members

    def step(carry: Any, observations: jax.Array) -> tuple[Any, None]:
        log_excess, state, members = carry
        slope, members = jax.grad(loss, has_aux=True)(log_excess, members, observations)
        update, state = optimiser.update(slope, state)
        return (log_excess + update, state, members), None

    data, first = cycling.twin(3000, 4, 20, seed=1), jnp.log(0.3)
    carry = first, optimiser.init(first), data.members
    learned = 1 + jnp.exp(jax.lax.scan(step, carry, data.observations.reshape(60, 50, -1))[0][0])
    test, smoother = cycling.twin(1000 + cycling.SPIN_UP, 4, 20), jax.jit(cycling.smoother)
    for inflation in (1.0, 1.02, 1.04, 1.07, 1.1, 1.3, float(learned)):
        estimates = smoother(inflation, test.members, test.observations)[1].estimates
        source = "the evidence" if inflation == float(learned) else "a grid"
        report.row(f"{inflation:.3f}", source, cycling.score(estimates, test.truth))


def _intervals(report: Report, size: int = 10_000) -> None:
    report.table(
        "Profile intervals",
        f"95% intervals for {size:,} decays of Poisson counts in 32 bins, in float64. The last "
        "column is the largest relative difference from SciPy's profiles, on the first 50.",
        *("Parameter", "Truth", "Covered", "Ends on a bound", "Open", "NaN", "From SciPy's"),
    )
    counts = jnp.asarray(decays.counts(size))
    runs = {
        name: partial(jax.jit(jax.vmap(function)), counts)
        for name, function in (("fits", decays.fit), ("intervals", decays.interval))
    }
    runs["fits"]()
    ends = np.stack(runs["intervals"](), axis=1)
    wanted = np.array([decays.interval_by_scipy(row) for row in np.array(counts[:50])])
    with np.errstate(invalid="ignore"):
        differences = np.where(ends[:50] == wanted, 0, np.abs(ends[:50] / wanted - 1))
    for k, name in enumerate(("height", "rate", "background")):
        own, truth = ends[..., k], decays.TRUTH[k]
        covered = np.mean((own[:, 0] <= truth) & (truth <= own[:, 1]))
        kinds = (np.sum(marks) for marks in (own == 0, np.isinf(own), np.isnan(own)))
        report.row(name, truth, f"{covered:.1%}", *kinds, differences[..., k].max())
    seconds = in_turns(runs)
    report.text(
        f"The fits take {1e3 * seconds['fits']:.0f} ms. With their intervals, they take "
        f"{seconds['intervals'] / seconds['fits']:.0f} times as long."
    )


def _changing_graphs(report: Report) -> None:
    report.table(
        "A new graph at every step",
        "Gradient descent on the weight of the links, through 100 random networks of 200 points "
        "in space. The last column is the largest relative difference between the two gradients.",
        *("Form", "Compilations", "First step, s", "Later steps, ms", "Difference"),
    )
    networks = jax.device_put([graphs.random_graph(200, seed) for seed in range(100)])
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    slopes = []
    for name, form in (("a plain residual", graphs.as_function), ("terms", graphs.as_terms)):
        step, weight, own, seconds = (
            jax.jit(jax.grad(partial(graphs.error, form=form))),
            0.0,
            [],
            [],
        )
        events.clear()
        for network in networks:
            slope, taken = once(partial(step, weight, network))
            weight -= 10 * float(slope)
            own.append(float(slope))
            seconds.append(taken)
        slopes.append(np.array(own))
        compilations = sum(event.endswith("backend_compile_duration") for event in events)
        difference = np.abs(slopes[-1] - slopes[0]).max() / np.abs(slopes[0]).max()
        report.row(name, compilations, seconds[0], 1e3 * np.median(seconds[1:]), difference)


def main(report: Report) -> None:
    _large_evidence(report)
    _learned_errors(report)
    _learned_inflation(report)
    _intervals(report)
    _changing_graphs(report)
