"""Rules for the damping γ."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, DTypeLike

from .._tracing.record import Recording, record
from .._util.arrays import Flag, Scalar, divide, epsilon, sqrt
from .._util.checks import check_range

# Until a step fails, one whose gain ratio is this near to one may cut the damping by this factor.
_AS_PREDICTED, _FASTEST_AT_FIRST = 1e-3, 1e-4


class StepReport(NamedTuple):
    """What a damping rule's `update` learns from one step.

    Attributes:
        cost: The cost at the point that the step left.
        grad_norm: The norm of the gradient there.
        damping: The γ of the step.
        gain_ratio: The actual decrease over the predicted one, or −inf if the step was not finite.
        accepted: Whether the step was taken.
        curvature: ‖Js‖² / ‖Ds‖². A damping of this size would have halved the step.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> def update(state, step: jaxlm.StepReport):
        ...     return jnp.where(step.gain_ratio > 0.75, state / 4, state)
        >>> good = jaxlm.StepReport(1.0, 1.0, 1.0, gain_ratio=0.9, accepted=True, curvature=1.0)
        >>> float(update(1.0, good))
        0.25
    """

    cost: Scalar
    grad_norm: Scalar
    damping: Scalar
    gain_ratio: Scalar
    accepted: Flag
    curvature: Scalar


class Damping(eqx.Module):
    """A rule for γ. Subclass it, and pass an instance as `LM(damping=...)`.

    The rule's state is any pytree of arrays.

    Args:
        eta: The least gain ratio at which a step is accepted.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> class Marquardt(jaxlm.Damping):
        ...     def init(self, cost, grad_norm, curvature):
        ...         return 0.01 * curvature
        ...
        ...     def value(self, state, cost, grad_norm):
        ...         return state
        ...
        ...     def update(self, state, step):
        ...         return jnp.where(step.accepted, state / 10, state * 10)
        >>> sol = jaxlm.least_squares(lambda x: x**2 - 4, 1.0, method=jaxlm.LM(Marquardt()))
        >>> round(float(sol.x), 3)
        2.0
    """

    eta: float = eqx.field(default=0.01, kw_only=True)

    def __check_init__(self) -> None:
        check_range("eta", self.eta, 0, 1)

    @abc.abstractmethod
    def init(self, cost: Scalar, grad_norm: Scalar, curvature: Scalar) -> Any:
        """The state at the start, where `curvature` is the largest diagonal entry of D⁻¹JᵀJD⁻¹."""

    @abc.abstractmethod
    def value(self, state: Any, cost: Scalar, grad_norm: Scalar) -> Scalar:
        """γ at a point with this cost and gradient norm."""

    @abc.abstractmethod
    def update(self, state: Any, step: StepReport) -> Any:
        """The state after a step, accepted or not."""


class _NielsenState(NamedTuple):
    damping: Scalar
    cost: Scalar  # at which the damping has that value
    growth: Scalar


class Nielsen(Damping):
    """γ = μ‖F‖/‖F₀‖, with Nielsen's smooth update of μ."""

    initial: float = 1e-2
    fastest: float = 0.1  # the least factor on μ after a good step

    def __check_init__(self) -> None:
        check_range("damping", self.initial)

    def init(self, cost: Scalar, grad_norm: Scalar, curvature: Scalar) -> _NielsenState:
        return _NielsenState(
            damping=self.initial * curvature, cost=cost, growth=jnp.full_like(cost, 2)
        )

    def value(self, state: _NielsenState, cost: Scalar, grad_norm: Scalar) -> Scalar:
        return state.damping * sqrt(divide(cost, state.cost))

    def update(self, state: _NielsenState, step: StepReport) -> _NielsenState:
        return self._update(state, step, self.fastest)

    def _update(self, state: _NielsenState, step: StepReport, fastest: ArrayLike) -> _NielsenState:
        agreement = 2 * jnp.clip(step.gain_ratio, 0, 1) - 1
        eased = step.damping * jnp.maximum(fastest, 1 - agreement**3)
        # Damping far below the curvature does nothing, so a rejection skips that range.
        raised = state.growth * jnp.maximum(step.damping, step.curvature / 10)
        damping = jnp.where(step.accepted, eased, raised)
        return _NielsenState(
            damping=jnp.maximum(damping, epsilon(damping) ** 2 * step.curvature),
            cost=step.cost,
            growth=jnp.where(step.accepted, 2, 2 * state.growth),
        )


class GivenNielsen(Nielsen):
    """The default rule, where the user has asked for its first damping, which so stands."""


class QuickNielsen(Nielsen):
    """Nielsen's rule for small problems, on which Gauss-Newton's own step is often right.

    It judges a step by the undamped model, and lets the damping fall fast if that is exact.
    """

    def init(self, cost: Scalar, grad_norm: Scalar, curvature: Scalar) -> Any:
        return super().init(cost, grad_norm, curvature), jnp.full_like(cost, _FASTEST_AT_FIRST)

    def value(self, state: Any, cost: Scalar, grad_norm: Scalar) -> Scalar:
        return super().value(state[0], cost, grad_norm)

    def update(self, state: Any, step: StepReport) -> Any:
        # The gain ratio's prediction includes the damping term, which can halve it.
        undamped = 1 - divide(step.damping, step.curvature + 2 * step.damping)
        step = step._replace(gain_ratio=jnp.clip(step.gain_ratio, 0, 2) * undamped)
        fastest = jnp.where(step.accepted, state[1], self.fastest)
        is_exact = jnp.abs(step.gain_ratio - 1) < _AS_PREDICTED
        return self._update(state[0], step, jnp.where(is_exact, fastest, self.fastest)), fastest


class _Published(Damping):
    """The constants that the papers' rules share. μ grows by `lam` after a rejection."""

    lam: float
    mu0: float
    mu_min: float

    def __check_init__(self) -> None:
        check_range("lam", self.lam, 1)
        check_range("mu0", self.mu0)
        check_range("mu_min", self.mu_min)


class _Bergou(_Published):
    """Bergou, Diouane and Kungurtsev's rules, whose state is μ and the last good value μ̄."""

    def init(self, cost: Scalar, grad_norm: Scalar, curvature: Scalar) -> tuple[Scalar, Scalar]:
        return jnp.full_like(cost, self.mu0), jnp.full_like(cost, self.mu0)

    @abc.abstractmethod
    def _on_success(self, mu: Scalar, good: Scalar, lowered: Scalar) -> tuple[Scalar, Scalar]: ...

    def update(self, state: tuple[Scalar, Scalar], step: StepReport) -> tuple[Scalar, Scalar]:
        mu, good = state
        success = self._on_success(mu, good, jnp.maximum(good / self.lam, self.mu_min))
        return (
            jnp.where(step.accepted, success[0], self.lam * mu),
            jnp.where(step.accepted, success[1], good),
        )


class Bergou2020(_Bergou):
    variant: int = eqx.field(static=True)

    def value(self, state: tuple[Scalar, Scalar], cost: Scalar, grad_norm: Scalar) -> Scalar:
        return state[0] * 2 * cost

    def _on_success(self, mu: Scalar, good: Scalar, lowered: Scalar) -> tuple[Scalar, Scalar]:
        return lowered if self.variant == 1 else good, mu


class Bergou2017(_Bergou):
    def value(self, state: tuple[Scalar, Scalar], cost: Scalar, grad_norm: Scalar) -> Scalar:
        return state[0] * grad_norm**2

    def _on_success(self, mu: Scalar, good: Scalar, lowered: Scalar) -> tuple[Scalar, Scalar]:
        return lowered, lowered


class ZhaoFan(_Published):
    eta1: float
    eta2: float

    def __check_init__(self) -> None:
        check_range("eta1", self.eta1)
        check_range("eta2", self.eta2)

    def init(self, cost: Scalar, grad_norm: Scalar, curvature: Scalar) -> Scalar:
        return jnp.full_like(cost, self.mu0)

    def value(self, state: Scalar, cost: Scalar, grad_norm: Scalar) -> Scalar:
        return state * grad_norm

    def update(self, state: Scalar, step: StepReport) -> Scalar:
        lowered = jnp.maximum(state * self.lam / (self.lam + 1), self.mu_min)
        kept = jnp.where(step.damping > self.eta2, lowered, state)
        return jnp.where(~step.accepted | (step.damping < self.eta1), self.lam * state, kept)


class RecordedDamping(Damping):
    """A user's rule as it is at the moment of the call."""

    methods: tuple[Recording, Recording, Recording]

    def __init__(self, rule: Damping, dtype: DTypeLike) -> None:
        number: Any = jax.ShapeDtypeStruct((), dtype)
        flag: Any = jax.ShapeDtypeStruct((), bool)
        init = record(rule.init, number, number, number)
        state = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), init.shapes)
        report = StepReport(*[number] * len(StepReport._fields))._replace(accepted=flag)
        value = record(rule.value, state, number, number)
        self.eta, self.methods = rule.eta, (init, value, record(rule.update, state, report))

    def init(self, cost: Scalar, grad_norm: Scalar, curvature: Scalar) -> Any:
        return self.methods[0](cost, grad_norm, curvature)

    def value(self, state: Any, cost: Scalar, grad_norm: Scalar) -> Scalar:
        return self.methods[1](state, cost, grad_norm)

    def update(self, state: Any, step: StepReport) -> Any:
        return self.methods[2](state, step)


def is_built_in(rule: Damping) -> bool:
    return type(rule).__module__ == __name__
