"""Plots of a solve and of a fit. They need the `plot` extra."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ._solution import Solution
from ._util.checks import check_range

__all__ = ["plot_fit", "plot_history"]


def _panels(heights: list[int]) -> tuple[Any, Any]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxlm.plotting needs Matplotlib, which is in the extra jaxlm[plot]. "
            "Install it with `pip install matplotlib`."
        ) from error
    return pyplot.subplots(len(heights), sharex=True, height_ratios=heights, layout="constrained")


def plot_history(solution: Solution) -> Any:
    """A Matplotlib figure of the cost, gradient norm and damping at each step of one solve.

    Args:
        solution: The result of one solve with `history=True`.

    Examples:
        >>> import jaxlm
        >>> sol = jaxlm.least_squares(lambda x: x**2 - 4, 1.0, history=True)
        >>> [panel.get_ylabel() for panel in jaxlm.plotting.plot_history(sol).axes]
        ['cost', 'gradient norm', 'damping']
    """
    history = solution.history
    if history is None or np.ndim(solution.steps):
        raise ValueError("`solution` must come from one solve, not a batch, with `history=True`.")
    steps = int(solution.steps)
    rejected = np.flatnonzero(~np.asarray(history.accepted[:steps]))
    curves = {
        "cost": np.append(history.cost[:steps], solution.cost),
        "gradient norm": np.append(history.grad_norm[:steps], solution.grad_norm),
        "damping": np.asarray(history.damping[:steps]),
    }
    figure, axes = _panels([1, 1, 1])
    for panel, (name, values) in zip(axes, curves.items(), strict=True):
        panel.plot(values, ".-")
        panel.plot(rejected, values[rejected], "x", color="C3", label="rejected step")
        panel.set(ylabel=name, yscale="log" if np.any(values > 0) else "linear")
    if len(rejected):
        axes[0].legend()
    axes[-1].set_xlabel("step")
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    return figure


def plot_fit(
    f: Callable[..., Any],
    xdata: ArrayLike,
    ydata: ArrayLike,
    popt: ArrayLike,
    pcov: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    level: float = 0.95,
) -> Any:
    """A Matplotlib figure of a `curve_fit` result: data and curve above, residuals below.

    Args:
        f: The model, as in the fit.
        xdata: Its first argument, a vector.
        ydata: The data.
        popt: The fitted parameters.
        pcov: Their covariance. With it, the curve has a pointwise confidence band, which comes from
            linearising the model in its parameters.
        sigma: The standard deviations of the data, which are drawn as error bars.
        level: The confidence level of the band.

    Examples:
        >>> import jaxlm, numpy as np
        >>> line, x, y = (lambda x, slope: slope * x), np.arange(3.0), np.array([0.1, 1.9, 4.1])
        >>> figure = jaxlm.plotting.plot_fit(line, x, y, *jaxlm.curve_fit(line, x, y))
        >>> len(figure.axes)
        2
    """
    check_range("level", level, 0, 1, optional=pcov is None)
    x, y, params = np.asarray(xdata, float), np.asarray(ydata, float), jnp.asarray(popt)
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(f"`xdata` and `ydata` must be vectors of one length: {x.shape}, {y.shape}")

    if sigma is not None and np.ndim(sigma) == 2:  # a covariance matrix
        sigma = np.sqrt(np.diag(sigma))

    def model(params: jax.Array, at: np.ndarray) -> jax.Array:
        return jnp.broadcast_to(f(jnp.asarray(at), *params), at.shape)

    grid = np.linspace(np.nanmin(x), np.nanmax(x), 400)
    curve = np.asarray(model(params, grid))
    figure, (top, bottom) = _panels([3, 1])
    points: dict[str, Any] = {"fmt": "o", "markersize": 3, "color": "0.25", "elinewidth": 0.6}
    top.errorbar(x, y, sigma, label="data", **points)
    top.plot(grid, curve, label="fit")
    if pcov is not None and np.isfinite(np.asarray(pcov)).all():
        slopes = np.asarray(jax.jacfwd(model)(params, grid))
        variance = np.einsum("ij,jk,ik->i", slopes, np.asarray(pcov), slopes).clip(0)
        half = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance)
        top.fill_between(
            grid, curve - half, curve + half, alpha=0.3, label=f"{100 * level:g}% confidence"
        )
    top.set_ylabel("y")
    top.legend()
    bottom.axhline(0, linewidth=1)
    bottom.errorbar(x, y - np.asarray(model(params, x)), sigma, **points)
    bottom.set(xlabel="x", ylabel="data − fit")
    return figure
