"""What the methods of `Uncertainty` compute, each as one program of the linearised fit."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._solve.choices.error_bars import errors_solver, has_dense_errors
from .._sparse.multifrontal import Multifrontal
from .._sparse.pattern_factors import PatternFactorisation
from .._sparse.residual import SparseResidual, take, vector_of
from .._tracing.record import Recording
from .._tracing.walk import primitives
from .._transforms.autodiff import find_modes, jacobian
from .._util.arrays import Vector, sqrt
from .dense_covariance import OUT_OF_REACH, DenseCovariance, confirmed_by_svd, dense_covariance
from .fit import Linearised
from .large_covariance import CovarianceBySolves, marginal_covariances
from .table import Quality

_NO_BLOCKS = OUT_OF_REACH.format("the blocks of so large a function") + (
    " If its Jacobian is sparse, `std()` works as it is, and `blocks` once it is a `SparseProblem`."
)


def _by_products(linearised: Linearised) -> DenseCovariance | CovarianceBySolves:
    residual, n = linearised.problem.residual, linearised.x.size
    options = linearised.given.options
    solver: Any = options.linear_solver or errors_solver(residual, n, options)
    if solver._abilities().reveals_rank:
        return DenseCovariance(linearised)
    return CovarianceBySolves(linearised, solver)


def _as_returned(linearised: Linearised, vector: Vector) -> PyTree[Array]:
    return linearised.given.start.returned(linearised.coordinates.unravel(vector))


def standard_errors(
    linearised: Linearised, solver: Multifrontal | PatternFactorisation | None, is_default: bool
) -> PyTree[Array]:
    def by_svd(covariance: DenseCovariance) -> Vector:
        return covariance.blocks(jnp.arange(linearised.x.size)[:, None]).ravel()

    if solver is None:
        return _as_returned(linearised, sqrt(by_svd(dense_covariance(linearised))))
    blocks = marginal_covariances(linearised, solver)
    variances = vector_of([jnp.diagonal(block, axis1=1, axis2=2) for block in blocks])
    if is_default and isinstance(solver, PatternFactorisation):
        variances = confirmed_by_svd(linearised, variances, by_svd)
    return _as_returned(linearised, sqrt(variances))


def blocks_of(linearised: Linearised, solver: Multifrontal | None, name: str) -> Array:
    if solver is None:
        if not has_dense_errors(linearised.problem.residual, linearised.x.size):
            raise ValueError(_NO_BLOCKS)
        index = linearised.coordinates.unravel(
            jnp.arange(len(linearised.x), dtype=linearised.x.dtype)
        )
        return DenseCovariance(linearised).blocks(
            index[name].reshape(len(index[name]), -1).astype(int)
        )
    assert isinstance(linearised.problem.residual, SparseResidual)
    indices = linearised.problem.residual.indices
    number = [variable.name for variable in indices.variables].index(name)
    return take(marginal_covariances(linearised, solver)[number], indices.row_rank[number])


def covariance_of(linearised: Linearised, g: Recording) -> Array:
    return _by_products(linearised).of(_gradients(linearised, g))


def report(linearised: Linearised, g: Recording) -> tuple[Array, Quality]:
    covariance, problem = _by_products(linearised), linearised.problem
    quality = Quality(2 * problem.cost(problem.start), linearised.observations, covariance.rank)
    return covariance.of(_gradients(linearised, g)), quality


def _gradients(linearised: Linearised, g: Recording) -> Float[Array, "k n"]:
    def outputs(x: Vector) -> Vector:
        return g(linearised.coordinates.unknowns(x, linearised.problem.chart))

    x = linearised.problem.start
    modes = find_modes(outputs, x, primitives(jax.make_jaxpr(outputs)(x).jaxpr))
    forward = modes.forward and not (modes.reverse and g.shapes.size < x.size)
    return jacobian(outputs, x, forward)[1].T


def draws_from(linearised: Linearised, key: Array, count: int) -> PyTree[Array]:
    covariance = _by_products(linearised)
    draws = linearised.problem.start[None] + covariance.errors(jax.random.split(key, count))
    coordinates, start = linearised.coordinates, linearised.given.start

    def presented(draw: Vector) -> PyTree[Array]:
        points, chart = None, linearised.problem.chart
        if coordinates.manifolds is not None and chart is not None:
            lost = coordinates.unravel(covariance.undetermined.astype(draw.dtype))
            infinite = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), chart.points)
            points = coordinates.manifolds.where(lost, infinite, coordinates.points(draw, chart))
        return start.returned(
            coordinates.merged(jnp.where(covariance.undetermined, jnp.inf, draw), points)
        )

    return jax.vmap(presented)(draws)
