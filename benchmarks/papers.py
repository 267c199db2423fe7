"""The experiments of Bergou, Diouane and Kungurtsev, and of Filippozzi and others."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from matplotlib import pyplot

import jaxlm

from .harness import Report
from .problems import inverse, mgh

PRESETS = {
    "variant 1": jaxlm.LM.bergou(1),
    "variant 2": jaxlm.LM.bergou(2),
    "2017": jaxlm.LM.bergou_2017(),
    "Zhao-Fan": jaxlm.LM.zhao_fan(),
}
_MOST_STEPS = 10_000


class _OneOf(jaxlm.Damping):
    """A rule that is picked at run time, so that all the presets share one compilation."""

    rules: list[jaxlm.Damping]
    choice: Any

    def init(self, *start: Any) -> list[Any]:
        return [rule.init(*start) for rule in self.rules]

    def value(self, state: list[Any], *point: Any) -> jax.Array:
        values = [rule.value(s, *point) for rule, s in zip(self.rules, state, strict=True)]
        return jax.numpy.stack(values)[self.choice]

    def update(self, state: list[Any], step: jaxlm.StepReport) -> list[Any]:
        return [rule.update(s, step) for rule, s in zip(self.rules, state, strict=True)]


class Run(NamedTuple):
    """The gradient norm at each accepted point, and the steps that it took to get there."""

    norms: np.ndarray
    steps: np.ndarray

    @property
    def scale(self) -> float:
        return max(1.0, self.norms[0])

    def steps_to(self, tolerance: float) -> float:
        return np.min(self.steps[self.norms <= tolerance], initial=np.inf)

    def order(self, tolerance: float) -> float:
        """The estimated order of convergence; zero if the tolerance is never met."""
        last = np.argmax(self.norms <= tolerance)
        if not last:
            return 0.0
        with np.errstate(divide="ignore"):
            previous, final = np.log(self.norms[last - 1 : last + 1] / self.scale)
        return final / previous if previous < 0 else np.inf


def run(case: mgh.Case, name: str) -> Run:
    if name == "SciPy trf":
        return _run_scipy(case)
    options: dict[str, Any] = {"ftol": 0, "xtol": 0, "gtol": 0, "max_steps": _MOST_STEPS}
    method = jaxlm.LM()
    if name in PRESETS:
        rules = [preset.damping for preset in PRESETS.values()]
        method = jaxlm.LM(_OneOf(rules, jax.numpy.asarray(list(PRESETS).index(name))), scale=False)
    sol = jaxlm.least_squares(case.residual, case.start, method=method, history=True, **options)
    norms = np.append(np.asarray(sol.history.grad_norm)[: int(sol.steps)], sol.grad_norm)
    steps = np.append(0, np.flatnonzero(np.asarray(sol.history.accepted)) + 1)
    return Run(norms[steps], steps.astype(float))


def _run_scipy(case: mgh.Case) -> Run:
    residual, jacobian = jax.jit(case.residual), jax.jit(jax.jacfwd(case.residual))
    evaluations, points = [], []

    def counted(x: np.ndarray) -> np.ndarray:
        evaluations.append(x)
        return np.array(residual(x))

    def at_accepted_point(x: np.ndarray) -> np.ndarray:
        matrix = np.array(jacobian(x))
        points.append((np.linalg.norm(matrix.T @ np.array(residual(x))), len(evaluations) - 1))
        return matrix

    tight = {"ftol": None, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": _MOST_STEPS}
    scipy.optimize.least_squares(counted, case.start, at_accepted_point, **tight)
    return Run(*np.transpose(points))


def _orders(report: Report, runs: dict[str, list[Run]], size: int) -> None:
    report.table(
        f"Orders of convergence on {size} problems",
        "The 2017 preset stops at ‖g‖ ≤ 1e-5 max(1, ‖g₀‖) and the others at ‖g‖ ≤ 1e-5, within "
        "10,000 steps. A run that never gets there counts as linear or worse.",
        *("Method", "Converged", "Linear or worse", "Superlinear", "Quadratic"),
    )
    for name, mine in runs.items():
        pairs = [(r, 1e-5 * (r.scale if name == "2017" else 1)) for r in mine[:size]]
        kinds = np.digitize([r.order(tolerance) for r, tolerance in pairs], [1.1, 1.8])
        converged = sum(r.steps_to(tolerance) < np.inf for r, tolerance in pairs)
        report.row(name, converged, *np.bincount(kinds, minlength=3))


def _profiles(report: Report, runs: dict[str, list[Run]]) -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for panel, tolerance in zip(axes, (1e-3, 1e-5), strict=True):
        steps = np.array([[max(r.steps_to(tolerance), 1) for r in mine] for mine in runs.values()])
        with np.errstate(invalid="ignore"):
            ratios = np.log2(steps / steps.min(axis=0))
        grid = np.linspace(0, 8, 400)
        for name, mine in zip(runs, ratios, strict=True):
            panel.step(grid, (mine[:, None] <= grid).mean(axis=0), label=name, where="post")
        panel.set(
            title=f"to ‖g‖ ≤ {tolerance:g}", xlabel="log₂ of steps over the fewest", ylim=(0, 1.02)
        )
    axes[0].set_ylabel("fraction of the 47 problems")
    axes[1].legend(loc="lower right")
    report.plot(figure, "profiles", "Dolan-Moré performance profiles")


def _singular_scaling(report: Report) -> None:
    report.table(
        "Singular scaling",
        "Stopped by the discrepancy principle, or after 200 steps. The conductivity is "
        "matrix-free.",
        *("Problem", "L", "Steps", "Stopped by the principle", "Relative error"),
    )
    operators = {
        "identity": lambda x: x,
        "first differences": jaxlm.first_differences(),
        "second differences": jaxlm.second_differences(),
    }
    problems = {
        "coefficient, 64": inverse.coefficient(),
        "conductivity, 64 × 64": inverse.conductivity(),
    }
    for title, problem in problems.items():
        for name, operator in operators.items():
            options = {"method": jaxlm.SingularScalingLM(operator), "stop_when": problem.fits}
            sol = jaxlm.least_squares(problem.residual, problem.start, max_steps=200, **options)
            report.row(title, name, sol.steps, "yes" if sol.success else "no", problem.error(sol.x))


def main(report: Report) -> None:
    cases = [*mgh.PAPER_CASES.values(), *mgh.RESIZED_CASES.values()]
    runs: dict[str, list[Run]] = {name: [] for name in [*PRESETS, "default", "SciPy trf"]}
    for case in cases:  # In the other order, its program would leave the cache between the presets.
        for name, mine in runs.items():
            mine.append(run(case, name))
    _orders(report, runs, len(mgh.PAPER_CASES))
    _orders(report, runs, len(cases))
    _profiles(report, runs)
    _singular_scaling(report)
