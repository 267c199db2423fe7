"""Marginalisation: what a residual says of some unknowns once the others are eliminated."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._linear.cholesky import Cholesky
from .._problem.losses import Loss, reweigh
from .._problem.manifold import Manifolds
from .._problem.matrices import orthonormal_basis
from .._solve.manifolds import with_manifolds
from .._solve.options import Options
from .._solve.start import Start, checked_start
from .._tracing.cache import compiled
from .._util.arrays import Matrix, Vector, matmul
from .._util.checks import check_type
from .fit import Fit, Linearised, recorded_fit


class Prior(eqx.Module):
    """What `marginalise` returns: the residual `prior(x) = root @ (x − point) + offset`.

    On a manifold, x − point is the tangent vector that `retract` takes from the point to x. So
    keep a quaternion's sign from one window to the next.

    Args:
        root: A square root of the information matrix, which is rootᵀroot. Its columns follow the
            flattened leaves of x. A direction of which nothing is known leaves a row of zeros.
        offset: The residual at the point.
        point: Where the residual was linearised.
        manifolds: A record of the point's manifolds, which only `marginalise` makes.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> first = jaxlm.marginalise(lambda _, x: (x - 3) / 2, None, jnp.zeros(1))
        >>> round(float(jnp.sum(first(jnp.array([7.0])) ** 2)), 4)
        4.0
    """

    root: Matrix
    offset: Vector
    point: PyTree[Array]
    manifolds: tuple[Any, ...] | None = eqx.field(static=True)  # the parts, and their structure

    def __call__(self, x: Any) -> Vector:
        start = checked_start(x).presented
        wanted, found = (jax.tree.map(jnp.shape, tree) for tree in (self.point, start))
        if found != wanted:
            raise ValueError(f"The prior is for unknowns of shape {wanted}, not {found}.")
        if self.manifolds is None:
            change = jax.tree.map(jnp.subtract, start, self.point)
        else:
            parts, structure = self.manifolds
            change = Manifolds(list(parts), structure, by_rows=False).between(self.point, start)
        return matmul(self.root, ravel_pytree(change)[0]) + self.offset


def marginalise(
    fn: Callable[..., Any],
    old: Any,
    new: Any,
    args: tuple[Any, ...] = (),
    *,
    loss: Loss | str | None = None,
    manifolds: Any = None,
) -> Prior:
    """Linearise `fn(old, new, *args)` at the given point, and eliminate `old`.

    ½‖prior(new)‖² is then the least linearised cost over `old`, up to a constant. The result's
    shapes follow from those of `new` alone, so `lax.scan` can carry it. It is differentiable, also
    where `fn` leaves part of `old` or `new` undetermined. The Jacobian is dense.

    Args:
        fn: The residuals that involve `old`, usually with the last prior among them.
        old: The unknowns to eliminate, as any pytree. None eliminates nothing, which makes a first
            prior.
        new: The unknowns to keep. The point need not be a minimum.
        args: Further arguments of `fn`.
        loss: A robust loss. Each residual keeps the weight ρ′ that it has at this point.
        manifolds: As for `least_squares`: a tuple of those of `old` and those of `new`, or one
            value for both.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> walk = lambda before, now: (before - 1, now - before - 2)  # two steps with σ = 1
        >>> prior = jaxlm.marginalise(walk, 0.0, 0.0)
        >>> variance = jaxlm.covariance(prior, 3.0, absolute_sigma=True)[0, 0]
        >>> round(float(jaxlm.least_squares(prior, 0.0).x), 4), round(float(variance), 4)
        (3.0, 2.0)
    """
    check_type("fn", fn, Callable, "a function of (old, new, *args)")
    if type(manifolds) is not tuple or len(manifolds) != 2:
        manifolds = manifolds, manifolds
    if jax.tree.leaves(old):
        starts = checked_start(old), checked_start(new)
    else:
        starts, manifolds = (Start(None), checked_start(new)), (None, manifolds[1])

    def residual(x: tuple[PyTree, PyTree], *args: Any) -> Any:
        return fn(starts[0].with_rest(x[0]), starts[1].with_rest(x[1]), *args)

    point = tuple(start.presented for start in starts)
    options = {"loss": loss, "manifolds": manifolds, "linear_solver": Cholesky()}
    fit, _ = recorded_fit(residual, point, args, True, None, **options)
    own = with_manifolds(Options(manifolds=manifolds[1]), starts[1], is_sparse=False).manifolds
    root, offset = compiled(_eliminated, fit)
    return Prior(
        root=root,
        offset=offset,
        point=jax.tree.map(lambda a: jnp.array(a, fit.residual.precision.dtype), point[1]),
        manifolds=None if own is None else (tuple(own.parts), own.structure),
    )


def _eliminated(fit: Fit) -> tuple[Matrix, Vector]:
    """Project [J_new r] off the range of J_old, and keep its part in the range of what is left."""
    linearised = Linearised(fit)
    problem, x = linearised.problem, linearised.x
    blocks, forward = [], problem.residual.modes.forward
    for piece, columns, loss in zip(
        *problem.residual.jacobian(x, forward), problem.losses, strict=True
    ):
        weight, piece = reweigh(piece, loss, jnp.ones((), x.dtype))
        columns = columns if weight is None else weight[None] * columns
        columns = columns.reshape(x.size, -1).T
        # Beside a singular formula, x is a little way from the point, so the residual moves back.
        values = piece.ravel() + matmul(columns, problem.start - x)
        blocks.append(jnp.column_stack([columns, values]))
    eliminated = sum(a.size for a in jax.tree.leaves(linearised.coordinates.unravel(x)[0]))
    old, kept = jnp.split(jnp.concatenate(blocks), [eliminated], axis=1)
    sizes = jnp.linalg.norm(lax.stop_gradient(kept[:, :-1]), axis=0)
    if eliminated:
        basis = orthonormal_basis(old)[0]
        for _ in range(2):  # The second projection removes the rounding of the first.
            kept -= matmul(basis.T, matmul(basis, kept))
    prior = matmul(orthonormal_basis(kept[:, :-1], sizes)[0], kept)
    return prior[:, :-1], prior[:, -1]
