"""Background covariances from ensembles, and the square-root update of the members."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._util.arrays import Matrix, Scalar, Vector, divide, epsilon, matmul, norm
from .._util.checks import check_range
from .layout import Layout, as_arrays, in_precision, shapes
from .roots import Root, checked_covariance, root_of

# Rounding may cost the updated members at most this part of their spread.
_MOST_LOST = 0.1


class Ensemble(eqx.Module):
    """The sample covariance of some states, for use as `background_cov`.

    The prior's mean is still `background`. The unknowns are one weight for each member. With a
    localisation, they are a field for each member, and CG solves for them. A pytree of correlations
    also cuts those between the fields, and the number 1 cuts all.

    A member that has blown up gives `NONFINITE_RESIDUAL` once the others' spread would be lost to
    rounding. That happens when it is 0.01/ε times as far from the members' median as a typical
    member is. If the observations pull it back, the square-root update fails from 0.1/√ε, which is
    290 in float32.

    Args:
        members: A pytree like the state, with a leading axis of at least two members.
        inflation: The factor on their deviations from their mean.
        localisation: A correlation that multiplies the covariance entry by entry, in any form that
            a covariance takes. It removes the false long-range correlations of a small ensemble.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> prior = jaxlm.assimilation.Ensemble(jnp.array([[-1.0], [0], [1]]))
        >>> layer = jaxlm.assimilation.FourDVar(lambda x: x, lambda x: x, prior, 1.0)
        >>> members = layer(jnp.zeros(1), jnp.array([[2.0]])).ensemble
        >>> round(float(members.mean()), 3), round(float(members.var(ddof=1)), 3)
        (1.0, 0.5)
    """

    members: PyTree[Array]
    inflation: ArrayLike
    localisation: Any

    def __init__(self, members: Any, inflation: ArrayLike = 1.0, localisation: Any = None) -> None:
        check_range("inflation", inflation)
        self.members, self.inflation = as_arrays("members", members), inflation
        self.localisation = checked_covariance("localisation", localisation)
        counts = {len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(self.members)}
        if len(counts) != 1 or min(counts) < 2:
            raise ValueError(
                "`members` needs a leading axis of one length, at least 2, in every array, but has "
                f"shape {shapes(self.members)}. Stack a list of states along a new first axis."
            )


def _anomalies(ensemble: Ensemble, like: PyTree) -> Float[Array, "members n"]:
    """The rows A with AᵀA the inflated sample covariance."""
    layout, one = Layout(like), jax.tree.map(lambda leaf: leaf.shape[1:], ensemble.members)
    if one != shapes(like):
        raise ValueError(f"Each of `members` has shape {one}, but `background` has {shapes(like)}.")
    rows = jax.vmap(layout.flatten)(in_precision(ensemble.members, layout.dtype))
    factor = jnp.asarray(ensemble.inflation, layout.dtype) / (len(rows) - 1) ** 0.5
    anomalies = factor * (rows - rows.mean(axis=0, keepdims=True))
    # Subtracting the mean would round the other members' differences away.
    is_lost = epsilon(rows) * _excursion(rows) > _MOST_LOST / 10
    return anomalies * jnp.where(is_lost, jnp.nan, jnp.ones_like(factor))


def _excursion(rows: Float[Array, "members n"]) -> Scalar:
    """How many times further from the median the furthest member is than a typical one."""
    rows = lax.stop_gradient(rows)
    distances = jax.vmap(norm)(rows - jnp.median(rows, axis=0, keepdims=True))
    return divide(jnp.max(distances), jnp.median(distances))


def ensemble_root(ensemble: Ensemble, like: PyTree) -> Root:
    layout, anomalies = Layout(like), _anomalies(ensemble, like)
    if ensemble.localisation is None:
        return Root(lambda weights: layout.unflatten(matmul(weights, anomalies)), len(anomalies))
    real = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, layout.dtype), like)
    correlation = root_of("localisation", ensemble.localisation, real)

    def apply(v: Vector) -> PyTree[Array]:
        # Each member's weight is a random field with that correlation (Lorenc, 2003).
        def weights(row: Vector) -> Vector:
            return layout.for_both_parts(Layout(real).flatten(correlation.apply(row)))

        fields = jax.vmap(weights)(v.reshape(len(anomalies), -1))
        return layout.unflatten(jnp.sum(anomalies * fields, axis=0))

    return Root(apply, len(anomalies) * correlation.size)


def updated_weights(ensemble: Ensemble, like: PyTree, covariance: Matrix) -> Matrix:
    """For each member, the weights of its new deviation, given the weights' posterior covariance.

    The symmetric root keeps the deviations' mean at zero, and each member near its old self. Its
    error is √ε where the covariance is singular to rounding. The result is NaN if a member that has
    blown up would carry that error into the others.
    """
    least = epsilon(covariance) ** 0.5 / _MOST_LOST
    smallest = jnp.linalg.eigvalsh(lax.stop_gradient(covariance))[0]
    is_lost = (smallest < least**2) & (least * _excursion(_anomalies(ensemble, like)) > 1)
    factor = jnp.where(is_lost, jnp.nan, jnp.full_like(smallest, (len(covariance) - 1) ** 0.5))
    return factor * symmetric_root(covariance)


@jax.custom_jvp
def symmetric_root(matrix: Matrix) -> Matrix:
    values, vectors = jnp.linalg.eigh(matrix)
    return matmul(vectors * jnp.sqrt(jnp.maximum(values, 0))[None], vectors.T)


@symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    """Solve X dX + dX X = dA. The eigenvectors have no derivative where eigenvalues repeat."""
    root = symmetric_root(*primals)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(root))
    sums = jnp.maximum(values[:, None] + values[None], jnp.finfo(root.dtype).eps * values[-1])

    def solve(_: Any, rhs: Matrix) -> Matrix:
        return matmul(vectors, matmul(matmul(vectors.T, matmul(rhs, vectors)) / sums, vectors.T))

    change = (tangents[0] + tangents[0].T) / 2
    return root, lax.custom_linear_solve(
        lambda x: matmul(root, x) + matmul(x, root), change, solve, symmetric=True
    )
