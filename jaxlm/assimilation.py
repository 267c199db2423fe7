"""Variational data assimilation as a differentiable layer."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._assimilation.context import without_padding
from ._assimilation.ensemble import Ensemble, ensemble_root
from ._assimilation.inputs import Inputs, checked_inputs
from ._assimilation.layout import Layout, row_of
from ._assimilation.observations import observations_of
from ._assimilation.posterior import Posterior
from ._assimilation.roots import checked_covariance, root_of
from ._assimilation.window import Steps, Window, checked_steps
from ._linear.cg import CG
from ._methods.lm import LM
from ._problem.losses import Loss, OnLastLeaf, as_loss
from ._solution import Solution, Status
from ._solve.constraints import as_constraints, with_function
from ._solve.options import check_keywords
from ._solve.single import least_squares
from ._tracing.context import full_precision
from ._util.arrays import Scalar
from ._util.checks import check_count, check_key, check_type

__all__ = ["Analysis", "Ensemble", "FourDVar"]


class Analysis(eqx.Module):
    """The result of one window.

    Attributes:
        initial_state: The analysed state at the start.
        trajectory: The state after 0, 1, 2, ... model steps, along a leading axis.
        solution: The solve, in the control variables. Check its `success`.
        ensemble: States along a leading axis, at the time `ensemble_at`: draws from the posterior
            if `samples` were asked for, else the updated members of an `Ensemble` that is not
            localised, else None.
        log_evidence: log p(observations) by Laplace's method, or None unless it was asked for. It
            is NaN if the solve failed.
        log_evidence_error: Three standard errors of that. It is zero unless that is an estimate.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> layer = jaxlm.assimilation.FourDVar(lambda x: x, lambda x: x, 1.0, 1.0)
        >>> analysis = layer(jnp.zeros(1), jnp.array([[2.0]]))
        >>> bool(analysis.solution.success), round(float(analysis.trajectory[-1, 0]), 3)
        (True, 1.0)
    """

    initial_state: PyTree[Array]
    trajectory: PyTree[Array]
    solution: Solution
    ensemble: PyTree[Array] | None = None
    log_evidence: Scalar | None = None
    log_evidence_error: Scalar | None = None


class FourDVar(eqx.Module):
    """4D-Var: the trajectory that best fits a background state and a window of observations.

    It minimises ½‖v‖² + ½Σ‖wⱼ‖² + ½Σ‖R^(−1/2)(observe(x) − yₖ)‖², where x₀ = background + B^(1/2)v
    and xⱼ₊₁ = model(xⱼ) + Q^(1/2)wⱼ. In these control variables the Gauss-Newton matrix has no
    eigenvalue below one, which keeps CG quick. `solution.x` holds them, as `initial` and
    `model_error`. The options `bounds`, `fixed`, `manifolds` and `loss` would act on them, and so
    are refused.

    Args:
        model: Advances the state, any pytree of real or complex arrays, by one step. It may be a
            module with parameters.
        observe: Maps a state to one time's observations, any pytree. Likewise.
        background_cov: B, or an `Ensemble`.
        observation_cov: R, for the observations of one time, or a stack with a matrix for each
            time. None if `observation_var` gives it.
        model_cov: Q, the error that each model step adds. None makes the model exact.
        steps_between: Model steps from one observation time to the next, or a sequence with those
            before each time, of which the first may be 0.
        observation_loss: A robust loss on the whitened misfits, such as `jaxlm.Huber(2)`.
        checkpoint: Whether to store only the states, and recompute the inside of each step.
        **solver_options: As for `least_squares`. The functions of `constraints` take the initial
            state.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> still, seen = (lambda x: x), (lambda x: x)
        >>> layer = jaxlm.assimilation.FourDVar(still, seen, 1.0, observation_cov=1.0)
        >>> analysis = layer(jnp.zeros(1), jnp.array([[2.0]]))
        >>> [round(value, 3) for value in analysis.initial_state.tolist()]
        [1.0]

    **A covariance** takes one of these forms. A state has n entries, which a matrix takes in the
    order of the leaves. A dict's keys are sorted.

    - A number, or an array of variances shaped like the state. For a complex entry, it is the
      variance of the real part and of the imaginary part alike.
    - An n × n matrix, which is Hermitian for a complex state.
    - For a state with c complex entries, a real matrix of side n + c. The real parts of all n
      entries come first, and then the c imaginary parts.
    - An n × k matrix S with k ≠ n, which stands for SSᵀ. Its columns have real weights. R cannot
      take this form.
    - A linear function from a state to a state, which applies such an S. For a low rank, read only
      some of its input. For R, it is turned into a matrix.
    - A pytree of those that follows the state, for independent fields.

    R must be positive definite. B and Q may be singular. A variance of zero holds its entry, and
    has no derivative. A singular matrix has its diagonal raised by 4nε of itself. A covariance that
    is not positive raises an error, or gives `NONFINITE_RESIDUAL` if it is traced.

    If `observe` is complex, real data mean an imaginary part of zero. A NaN in either part of a
    complex observation marks it as missing.
    """

    model: Callable[..., Any]
    observe: Callable[..., Any]
    background_cov: Any
    observation_cov: Any
    model_cov: Any
    steps_between: Steps = eqx.field(static=True)
    checkpoint: bool = eqx.field(static=True)
    solver_options: dict[str, Any]
    observation_loss: Loss | None
    _why_no_residual: ClassVar[str] = (
        "A `FourDVar` is a layer, and no residual function. Call it to solve its problem. For the "
        "errors of its analysis, call it with `samples` and `key`, and read `Analysis.ensemble`."
    )

    def __init__(
        self,
        model: Callable[..., Any],
        observe: Callable[..., Any],
        background_cov: Any,
        observation_cov: Any,
        model_cov: Any = None,
        steps_between: int | Sequence[int] = 1,
        observation_loss: Loss | str | None = None,
        *,
        checkpoint: bool = False,
        **solver_options: Any,
    ) -> None:
        check_type("model", model, Callable, "a function of the state")
        check_type("observe", observe, Callable, "a function of the state")
        kinds = Loss, str, type(None)
        check_type("observation_loss", observation_loss, kinds, "a loss such as jaxlm.Huber(2)")
        refused = {"bounds", "fixed", "has_aux", "loss", "manifolds"}
        for name in solver_options.keys() & refused:
            advice = " For bad observations, pass `observation_loss`." * (name == "loss")
            raise ValueError(
                f"FourDVar takes no `{name}`: it would act on the control variables.{advice}"
            )
        check_keywords("FourDVar", solver_options, refused)
        as_constraints(solver_options.get("constraints"))
        if isinstance(observation_cov, Ensemble) or isinstance(model_cov, Ensemble):
            raise TypeError("Only `background_cov` can be an Ensemble.")
        if not isinstance(background_cov, Ensemble):
            background_cov = checked_covariance("background_cov", background_cov)
        self.model, self.observe, self.background_cov = model, observe, background_cov
        self.observation_cov = checked_covariance("observation_cov", observation_cov, True)
        self.model_cov = checked_covariance("model_cov", model_cov)
        self.steps_between, self.checkpoint = checked_steps(steps_between), checkpoint
        self.solver_options, self.observation_loss = solver_options, as_loss(observation_loss)

    @full_precision()
    def __call__(
        self,
        background: Any,
        observations: Any,
        forcing: Any = None,
        context: Any = None,
        observation_var: Any = None,
        first_guess: Analysis | None = None,
        samples: int | None = None,
        key: Array | None = None,
        *,
        ensemble_at: int = 0,
        evidence: bool = False,
    ) -> Analysis:
        """Assimilate one window.

        Args:
            background: The prior mean of the initial state.
            observations: What `observe` returns, with a row for each time. NaN means missing, and
                so does a NumPy mask.
            forcing: A row for each model step, which makes the call `model(x, row)`.
            context: A row for each time, which makes the call `observe(x, row)`. It may be NaN or
                masked wherever the observation is missing.
            observation_var: Variances shaped like `observations`, in place of `observation_cov`.
            first_guess: An earlier `Analysis`, whose control variables are the start. It helps
                most with the same background and B. The window may have grown.
            samples: The number of draws from the posterior to put in `Analysis.ensemble`. Each
                costs a linear solve.
            key: The random key for those, and for an estimate of the evidence.
            ensemble_at: The index in `trajectory` at which `Analysis.ensemble` is given, such as
                −1. The model carries each draw there, with that draw's own model errors.
            evidence: Whether to give `Analysis.log_evidence`.

        **The evidence** is exact for a linear model. It counts the observations that are present,
        and keeps the Gaussian's normalisation under an `observation_loss`. Its determinant is exact
        if there are at most 1,024 observations or control variables, and their product is at most
        2²⁴. Otherwise it needs `key`, and is estimated from 16 probes by Lanczos quadrature.
        """
        check_type("first_guess", first_guess, (Analysis, type(None)), "an earlier Analysis")
        check_type("evidence", evidence, bool, "True or False")
        check_count("samples", samples, optional=True)
        check_key(key, optional=True)
        if samples is not None and key is None:
            raise ValueError("`samples` needs a `key`, such as `jax.random.key(0)`.")
        if evidence and self.solver_options.get("constraints"):
            raise ValueError("The evidence needs a Gaussian prior, so it takes no `constraints`.")
        window = self._window(Inputs(background, observations, forcing, context), observation_var)
        has_members = isinstance(self.background_cov, Ensemble) and not self._is_localised
        index = self._ensemble_index(ensemble_at, window, samples is not None, has_members)
        posterior = self._solve(window, first_guess)

        solution, controls, ensemble = posterior.solution, None, None
        if samples is not None and key is not None:
            controls = posterior.draws(key, samples)
        elif has_members:
            controls = posterior.updated_members(self.background_cov)
        if controls is not None:
            ensemble, is_lost = posterior.ensemble(controls, index)
            is_lost &= solution.success
            status = jnp.where(is_lost, Status.NONFINITE_RESIDUAL.value, solution.status)
            solution = dataclasses.replace(solution, status=status, success=status > 0)
        initial_state = jax.tree.map(lambda leaf: leaf[0], solution.aux)
        estimate = posterior.log_evidence(key) if evidence else ()
        return Analysis(initial_state, solution.aux, solution, ensemble, *estimate)

    @property
    def _is_localised(self) -> bool:
        prior = self.background_cov
        return isinstance(prior, Ensemble) and prior.localisation is not None

    def _ensemble_index(
        self, given: int, window: Window, has_draws: bool, has_members: bool
    ) -> int:
        states = window.length + 1
        check_count("ensemble_at", given, -states)
        if given >= states:
            raise ValueError(f"`ensemble_at` is {given}, but the trajectory has {states} states.")
        # The square-root update gives the members no model errors.
        if given % states and not (has_draws or (has_members and self.model_cov is None)):
            raise ValueError("Here `ensemble_at` needs `samples` and `key`.")
        return int(given % states)

    def _solve(self, window: Window, first_guess: Analysis | None) -> Posterior:
        # The control variables already share one scale. Localisation multiplies their number.
        options: dict[str, Any] = {"method": LM(scale=False), **self.solver_options}
        solver = options.pop("linear_solver", None) or (CG() if self._is_localised else None)
        shared: dict[str, Any] = {
            "has_aux": True,
            "loss": OnLastLeaf(self.observation_loss),
            "linear_solver": solver,
            "constraints": [
                with_function(constraint, window.of_initial_state(constraint.fn))
                for constraint in as_constraints(options.pop("constraints", None)) or ()
            ],
        }
        start = window.start(None if first_guess is None else first_guess.solution.x)
        return Posterior(window, least_squares(window.residual, start, **shared, **options), shared)

    def _window(self, given: Inputs, variances: Any) -> Window:
        covariances = self.background_cov, self.observation_cov, self.model_cov, variances
        given = checked_inputs(self.model, self.observe, self.steps_between, given, covariances)
        if isinstance(self.background_cov, Ensemble):
            root = ensemble_root(self.background_cov, given.state)
        else:
            root = root_of("background_cov", self.background_cov, given.state)
        is_weak = self.model_cov is not None
        observations = observations_of(given.data, self.observation_cov, variances)
        return Window(
            model=self.model,
            observe=self.observe,
            background=given.state,
            background_root=root,
            model_root=root_of("model_cov", self.model_cov, given.state) if is_weak else None,
            forcing=given.forcing,
            context=without_padding(given.context, self.observe, given.state, observations.present),
            observations=observations,
            observation_layout=Layout(row_of(given.data)),
            steps_between=self.steps_between,
            checkpoint=self.checkpoint,
        )
