"""One accepted step of the default method, for an optimiser, whose residual keeps changing."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._linear.dual import row_products
from .._methods.lm import LM
from .._methods.proposal import Proposal, Trial
from .._problem.matrices import diagonal_of
from .._problem.problem import Evaluation, Point
from .._util.arrays import Count, Flag, Scalar, Vector, count, divide, inner, sqrt
from .choices.function_solver import training_solver
from .choices.jacobian import jacobian_form
from .flatten import flat_problem
from .prepare import Prepared


class Limits(NamedTuple):
    least_damping: ArrayLike
    most_attempts: ArrayLike


class Update(NamedTuple):
    change: PyTree[Array]  # zero unless it was accepted
    damping: Scalar  # for the next step
    cost: Scalar  # before this one
    accepted: Flag


class _Attempt(NamedTuple):
    memory: PyTree[Array]
    x: Vector
    accepted: Flag
    is_visible: Flag  # whether the step promised more than the cost's rounding
    number: Count


def one_step(prepared: Prepared, damping: Scalar, limits: Limits) -> Update:
    """Raise the damping until a step is accepted. It is relative to the mean of JᵀJ's diagonal."""
    start, method = prepared.start, prepared.options.method
    assert isinstance(method, LM)
    problem, coordinates = flat_problem(prepared)
    x, eps = problem.start, problem.eps
    solver = training_solver(problem.residual, x.size)
    form = jacobian_form(solver, problem.residual, x.size)
    is_dual = solver._abilities().is_dual
    residual = problem.residual.only_near(x) if is_dual else problem.residual
    problem = dataclasses.replace(problem, residual=residual, lineariser=form)
    point = problem.evaluate(x)

    zero = jnp.zeros_like(point.cost)
    stay = Trial(Proposal.start_at(point), point, point, point, zero, jnp.asarray(False))
    system = method._system(problem, stay, method._start(point))
    if is_dual:
        system = system.replace(memory=row_products(system))
        unit = jnp.sum(diagonal_of(system.memory.matrix)) / x.size
        # The mean norm will do here, and XLA then drops the probes that estimate each one.
        typical = Evaluation(point.cost, point.gradient, sqrt(unit), None)
        noise = Point.of(x, typical, point.free, None, eps).cost_margin(eps)
    else:
        unit, noise = jnp.mean(point.column_norms**2), point.cost_margin(eps)
    least = unit * jnp.maximum(jnp.asarray(limits.least_damping, x.dtype), eps)

    def damping_of(memory: PyTree[Array]) -> Scalar:
        return method._damping(memory, point)

    def attempt(last: _Attempt) -> _Attempt:
        damped = system.replace(damping=jnp.maximum(damping_of(last.memory), least))
        damped = solver._factorise(damped)
        proposal = method._propose(damped, solver, last.memory, stay).proposal
        ratio = divide(point.cost - problem.cost(proposal.x), proposal.predicted, -jnp.inf)
        ratio = jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)
        accepted = method._judge(last.memory, proposal, point, point, ratio).accepted
        # Costs of different batches are not comparable, so the rule sees only this point's.
        trial = stay._replace(proposal=proposal, gain_ratio=ratio, accepted=accepted)
        return _Attempt(
            memory=method._update(last.memory, trial),
            x=proposal.x,
            accepted=accepted,
            is_visible=~(-inner(point.gradient, proposal.direction) <= noise),
            number=last.number + 1,
        )

    first = _Attempt(
        memory=method._start_relative_to(point, unit * damping.astype(x.dtype)),
        x=x,
        accepted=jnp.asarray(False),
        is_visible=point.grad_norm > 0,
        number=count(0),
    )
    end = lax.while_loop(
        lambda a: ~a.accepted & a.is_visible & (a.number < limits.most_attempts), attempt, first
    )
    reached = jnp.minimum(divide(damping_of(end.memory), unit), 1 / eps).astype(damping.dtype)
    # A batch that is already fitted, or holds a NaN, says nothing about the damping. Its
    # rejections would raise that until no later batch could move the weights.
    kept = jnp.where(point.grad_norm > 0, jnp.minimum(damping, 1), damping)
    return Update(
        change=start.returned(coordinates.unravel(jnp.where(end.accepted, end.x - x, 0))),
        damping=jnp.where(end.is_visible & (reached > 0), reached, kept),
        cost=point.cost.astype(damping.dtype),
        accepted=end.accepted,
    )
