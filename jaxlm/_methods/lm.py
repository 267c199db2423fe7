"""Levenberg-Marquardt with a gain-ratio test: the default method and the papers' presets."""

from typing import Any, NamedTuple, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._linear.system import Diagonal, LinearSolver, System
from .._problem.losses import reweigh
from .._problem.problem import Point, Problem
from .._util.arrays import Scalar, Vector, inner
from .._util.checks import check_type
from .damping import Bergou2017, Bergou2020, Damping, GivenNielsen, Nielsen, StepReport, ZhaoFan
from .method import Judgement, Method, Step
from .proposal import Proposal, Trial
from .scaling import Scaling

# Transtrum and Sethna's limit 2‖a‖ ≤ 1.5‖v‖ on the acceleration, squared.
_ACCELERATION_LIMIT = 0.75**2
# Without forward derivatives, r_vv is a finite difference over this part of the step.
_PROBE = 0.1


class _State(NamedTuple):
    rule: PyTree[Array]
    scaling: Scaling | None


class LM(Method):
    """Levenberg-Marquardt: solve (JᵀJ + γD²)s = −g, and take s if the cost falls as predicted.

    Args:
        damping: A `Damping` rule, or the first γ of the default rule. The default rule keeps γ
            proportional to ‖F‖, and adapts the factor to the gain ratio.
        scale: Whether D follows the Jacobian's column norms, which makes the steps independent
            of the units of `x`. Otherwise D = I.
        geodesic: Whether to bend each step along the residual's curvature. It about doubles the
            cost of a step, and saves many steps in a narrow curved valley.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> residual = lambda x: x**2 - jnp.array([4, 9])
        >>> sol = jaxlm.least_squares(residual, jnp.ones(2), method=jaxlm.LM(geodesic=True))
        >>> [round(value, 3) for value in sol.x.tolist()]
        [2.0, 3.0]

    **The default rule** sets γ = μ‖F‖/‖F₀‖. An accepted step with gain ratio ρ multiplies μ by
    max(c, 1 − (2ρ − 1)³). Above 64 unknowns, μ starts at 0.01, and c = 1/3. Up to there, μ starts
    at 0.05, ρ is that of the undamped model, and c = 0.2. Until the first rejection, a ρ within
    0.001 of one makes c = 1e-4. Rejections multiply μ by 2, 4, 8 and so on, starting from no less
    than a tenth of the curvature along the rejected step. The first power of ‖F‖ solves more
    problems from far starts than the second.

    **Scaling.** D is the running maximum of J's column norms, reset every 50 steps. Without a
    matrix, the norms are estimated from eight random products.

    **Safeguards, up to 64 unknowns.** Dᵢ is raised towards w maxⱼ|Dⱼxⱼ| / |xᵢ|, so that no unknown
    changes by a much larger fraction than the rest. At first w = 0.1, and after a rejection or
    eight steps it is 0.3. A step that shrinks a column a thousand times more than the residual is
    refused, up to six times. An unknown that has no effect yet is held back until it has one.
    After 50 steps, Dᵢ is raised at most 300-fold in that way.
    With curved constraints, Dᵢ is instead raised towards 0.3‖F‖ over the unknown's size.

    **Extrapolation** is Anderson acceleration of depth one. It applies when nearly undamped steps
    lie along one line and shrink by a steady factor, if their sum changes x by less than 30%.

    **The geodesic step** is s + ½a, where (JᵀJ + γD²)a = −JᵀF″(s, s). It is rejected unless 2‖Da‖ ≤
    1.5‖Ds‖.
    """

    damping: Damping
    scale: bool = eqx.field(static=True)
    geodesic: bool = eqx.field(static=True)

    def __init__(
        self, damping: Damping | float | None = None, scale: bool = True, geodesic: bool = False
    ) -> None:
        check_type("scale", scale, bool, "True or False")
        check_type("geodesic", geodesic, bool, "True or False")
        if not isinstance(damping, Damping):
            rule = Nielsen() if damping is None else Nielsen(damping)
            is_ambiguous = damping is not None and eqx.tree_equal(rule, Nielsen()) is True
            damping = GivenNielsen() if is_ambiguous else rule
        self.damping, self.scale, self.geodesic = damping, scale, geodesic

    @classmethod
    def bergou(
        cls,
        variant: int = 1,
        *,
        eta: float = 0.01,
        lam: float = 5.0,
        mu0: float = 1.0,
        mu_min: float = 1e-16,
    ) -> "LM":
        """Bergou, Diouane and Kungurtsev (2020): γ = μ‖F‖².

        A rejection multiplies μ by `lam`. An acceptance returns it to the last good value μ̄
        (variant 2), or to μ̄ / `lam` (variant 1).

        Args:
            variant: 1 or 2.
            eta: The least gain ratio at which a step is accepted.
            lam: The factor λ by which a rejection raises μ.
            mu0: The first μ.
            mu_min: The least μ.

        Examples:
            >>> import jaxlm
            >>> sol = jaxlm.least_squares(lambda x: x**2 - 4, 1.0, method=jaxlm.LM.bergou())
            >>> round(float(sol.x), 3)
            2.0
        """
        if variant not in (1, 2):
            raise ValueError(f"`variant` must be 1 or 2, not {variant!r}")
        return cls(Bergou2020(lam, mu0, mu_min, variant, eta=eta), scale=False)

    @classmethod
    def bergou_2017(
        cls, *, eta: float = 0.01, lam: float = 2.0, mu0: float = 1.0, mu_min: float = 1e-16
    ) -> "LM":
        """Bergou, Diouane and Kungurtsev (2017): γ = μ‖g‖².

        Args:
            eta: The least gain ratio at which a step is accepted.
            lam: The factor λ by which a rejection raises μ.
            mu0: The first μ.
            mu_min: The least μ.

        Examples:
            >>> import jaxlm
            >>> sol = jaxlm.least_squares(lambda x: x**2 - 4, 1.0, method=jaxlm.LM.bergou_2017())
            >>> round(float(sol.x), 3)
            2.0
        """
        return cls(Bergou2017(lam, mu0, mu_min, eta=eta), scale=False)

    @classmethod
    def zhao_fan(
        cls,
        *,
        eta: float = 0.01,
        lam: float = 5.0,
        mu0: float = 1.0,
        mu_min: float = 1e-16,
        eta1: float = 0.1,
        eta2: float = 0.9,
    ) -> "LM":
        """Zhao and Fan's rule as the 2020 paper states it: γ = μ‖g‖, steered to [eta1, eta2].

        Args:
            eta: The least gain ratio at which a step is accepted.
            lam: The factor λ by which a rejection raises μ.
            mu0: The first μ.
            mu_min: The least μ.
            eta1: Below this γ, an accepted step raises μ too.
            eta2: Above this γ, an accepted step lowers μ.

        Examples:
            >>> import jaxlm
            >>> sol = jaxlm.least_squares(lambda x: x**2 - 4, 1.0, method=jaxlm.LM.zhao_fan())
            >>> round(float(sol.x), 3)
            2.0
        """
        return cls(ZhaoFan(lam, mu0, mu_min, eta1, eta2, eta=eta), scale=False)

    def _start(self, point: Point, state: Any = None) -> _State:
        curvature = jnp.ones_like(point.cost) if self.scale else jnp.max(point.column_norms) ** 2
        return self._start_relative_to(point, curvature)

    def _start_relative_to(self, point: Point, curvature: Scalar) -> _State:
        scaling = Scaling.at(point) if self.scale else None
        return _State(self.damping.init(point.cost, point.grad_norm, curvature), scaling)

    def _damping(self, state: _State, point: Point) -> Scalar:
        value = self.damping.value(state.rule, point.cost, point.grad_norm)
        return jnp.asarray(value, point.x.dtype)

    def _system(self, problem: Problem, trial: Trial, state: _State) -> System:
        point = trial.after
        damping = self._damping(state, point)
        scale = (
            jnp.ones_like(point.x)
            if state.scaling is None
            else state.scaling.diagonal(problem, point)
        )
        metric = Diagonal(scale, is_scaled=self.scale)
        return System.at(problem, point, damping, metric, trial.forcing)

    def _propose(self, system: System, solver: LinearSolver, state: _State, last: Trial) -> Step:
        step = super()._propose(system, solver, state, last)
        if not self.geodesic:
            return step
        return step.adjusted(system, _accelerate(system, solver, step.proposal), state)

    def _judge(
        self, state: _State, proposal: Proposal, point: Point, candidate: Point, ratio: Scalar
    ) -> Judgement:
        if state.scaling is not None:
            ratio = jnp.where(state.scaling.column_collapses(point, candidate), -jnp.inf, ratio)
        return Judgement(ratio, ratio >= self.damping.eta)

    def _update(self, state: _State, trial: Trial) -> _State:
        proposal, before = trial.proposal, trial.before
        report = StepReport(
            cost=before.cost,
            grad_norm=before.grad_norm,
            damping=proposal.damping,
            gain_ratio=trial.gain_ratio,
            accepted=trial.accepted,
            curvature=proposal.curvature,
        )
        scaling = None if state.scaling is None else state.scaling.update(trial)
        return _State(self.damping.update(state.rule, report), scaling)


class MarquardtScaledLM(LM):
    """LM with Marquardt's scaling, the current column norms, and not Moré's running maximum.

    In a bundle adjustment, points that are seen from nearly one direction recede by orders of
    magnitude. Their first norms would hold them back until no damping was left for the others.
    """

    def _update(self, state: _State, trial: Trial) -> _State:
        return super()._update(state, trial)._replace(scaling=Scaling.at(trial.after))


def _accelerate(system: System, solver: LinearSolver, proposal: Proposal) -> Proposal:
    """Add ½a to the step v, where (JᵀJ + γD²)a = −Jᵀr_vv, or give up if a is too large."""
    problem, x = system.problem, system.problem.inside(system.point.x)
    velocity = proposal.x - system.point.x

    pieces, push, pull = problem.residual.linearised(x)
    if problem.residual.modes.forward:

        def slope(x: Vector) -> Any:
            return jax.jvp(problem.residual.pieces, (x,), (velocity,))[1]

        bends = jax.jvp(slope, (x,), (velocity,))[1]
    else:
        ahead = problem.residual.pieces(x + _PROBE * velocity)
        parts = zip(ahead, pieces, push(velocity), strict=True)
        bends = [2 * ((new - old) / _PROBE - slope) / _PROBE for new, old, slope in parts]
    for k, loss in enumerate(problem.losses):
        weight, _ = reweigh(pieces[k], loss, jnp.zeros((), x.dtype))
        bends[k] = bends[k] if weight is None else weight**2 * bends[k]
    acceleration, inner_steps, *_ = solver._solve(
        system.replace(gradient=pull(bends), influence=bends, free=system.free_at(proposal.x))
    )
    size, speed = (inner(v, system.metric.squared(v)) for v in (acceleration, velocity))
    trusted = size <= _ACCELERATION_LIMIT * speed
    return proposal._replace(
        x=problem.project(proposal.x + jnp.where(trusted, acceleration / 2, 0)),
        predicted=jnp.where(trusted, proposal.predicted, 0),
        inner_steps=proposal.inner_steps + inner_steps,
    )


def has_default_rule(method: object) -> TypeGuard[LM]:
    """Whether this is LM with neither a paper's damping nor a user's."""
    return isinstance(method, LM) and isinstance(method.damping, Nielsen)
