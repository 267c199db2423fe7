"""SciPy's `curve_fit`, on `least_squares` and `covariance`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._problem.losses import Loss, as_loss
from .._solution import Status
from .._solve.single import least_squares
from .._util.arrays import is_traced
from .._util.checks import check_count, check_range
from .._util.data import as_data
from .covariance import covariance
from .whitening import SquareRoot, square_root

_AUTODIFF = "derivatives come from JAX, so leave it out, or give the model a jax.custom_jvp"
_SCALING = "parameters are scaled automatically, so leave it out, or pass `method=jaxlm.LM(...)`"
_SOLVER = "pass `linear_solver=jaxlm.QR()` or `jaxlm.CG()`"
_ALTERNATIVES = {
    **dict.fromkeys(["jac", "Dfun", "col_deriv", "epsfcn", "diff_step"], _AUTODIFF),
    **dict.fromkeys(["x_scale", "diag", "factor"], _SCALING),
    **dict.fromkeys(["tr_solver", "tr_options"], _SOLVER),
    "jac_sparsity": "use `jaxlm.least_squares` with a `jaxlm.SparseProblem`",
    "verbose": "pass `progress=True`",
    "callback": "pass `stop_when`, or use `jaxlm.least_squares(history=True)`",
}
_PASSED_ON = ("ftol", "xtol", "gtol", "linear_solver", "adjoint", "stop_when", "progress")


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    maxfev: int | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Fit `ydata ≈ f(xdata, *params)`, as `scipy.optimize.curve_fit` does.

    A failed fit raises `RuntimeError`. Under `jit` or `vmap`, where it cannot, its results are NaN.

    Args:
        f: The model, written in `jax.numpy`.
        xdata: Its first argument.
        ydata: The data.
        p0: The start. None takes one for each further argument of `f`, or a point inside `bounds`.
        sigma: The standard deviations of `ydata`, or its covariance matrix. A datum with an
            infinite deviation counts as absent.
        absolute_sigma: Whether `sigma` is absolute, rather than scaled to the residuals.
        check_finite: Whether NaN or infinite data raise `ValueError`. The default is true, unless
            there is a `nan_policy`.
        bounds: `(lower, upper)`, each a scalar or a value for each parameter.
        method: A jaxlm method. SciPy's "lm", "trf" and "dogbox" all mean the default.
        full_output: Whether to return `infodict` (`nfev` and `fvec`), `mesg` and `ier` too.
            `mesg` is None under `jit` or `vmap`.
        nan_policy: "raise", or "omit" to ignore data where `xdata` or `ydata` is NaN.
        loss: A robust loss, or its name in SciPy.
        f_scale: The scale of a loss that is given by name.
        maxfev: The most steps. `max_nfev` means the same.
        **options: `ftol`, `xtol`, `gtol`, `linear_solver`, `adjoint`, `stop_when` and `progress`,
            as for `least_squares`.

    Returns:
        `popt` and `pcov`.
    """
    options = _solver_options(method, options.pop("max_nfev", maxfev), options)
    check_range("f_scale", f_scale)
    if isinstance(loss, Loss) and (is_traced(f_scale) or f_scale != 1):
        raise ValueError("`f_scale` goes with a named loss. Otherwise write `loss=Huber(scale)`.")
    loss = as_loss(loss, f_scale)
    xdata, ydata = _as_floats(xdata), _as_floats(ydata)
    if not hasattr(ydata, "shape") or not ydata.size:
        raise ValueError("`ydata` must be an array that is not empty.")
    if hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    start = _start(f, p0, bounds, jnp.result_type(ydata.real, float))
    xdata, present = _screen(xdata, ydata, check_finite, nan_policy)
    noise, present = _noise(sigma, ydata, present)
    args = f, xdata, jnp.where(present, ydata, 0), present, noise

    solution = least_squares(_residual, start, args, bounds=bounds, loss=loss, **options)
    traced = is_traced(solution.status)
    if not traced and not solution.success:
        bad_bounds = int(solution.status) in (Status.INVALID_BOUNDS, Status.START_OUTSIDE_BOUNDS)
        kind = ValueError if bad_bounds else RuntimeError
        raise kind(f"Optimal parameters not found. {solution.message}".replace("`x0`", "`p0`"))
    observations = jnp.sum(present) * (2 if jnp.iscomplexobj(solution.residual) else 1)
    pcov = covariance(
        _residual,
        solution.x,
        args,
        absolute_sigma=absolute_sigma,
        observations=observations,
        loss=loss,
    )
    if not is_traced(pcov) and not np.all(np.isfinite(pcov)):
        warnings.warn("The data do not determine some parameters: see `pcov`.", RuntimeWarning, 2)
    fitted = tuple(jnp.where(solution.success, value, jnp.nan) for value in (solution.x, pcov))
    if not full_output:
        return fitted
    info = {"nfev": solution.steps + 1, "fvec": solution.residual}
    ier = jnp.where(solution.success, 1, jnp.where(solution.status == Status.MAX_STEPS.value, 5, 0))
    return *fitted, info, None if traced else solution.message, ier


def _residual(params: Array, f: Any, xdata: Any, ydata: Array, present: Array, noise: Any) -> Array:
    model = jnp.asarray(f(xdata, *params))
    if model.shape != ydata.shape and model.size != 1:
        raise ValueError(f"`f` returns shape {model.shape}, but `ydata` has shape {ydata.shape}.")
    misfit = jnp.where(present, model.reshape(model.shape or (1,) * ydata.ndim) - ydata, 0)
    return misfit if noise is None else noise.whiten(misfit)


def _solver_options(method: Any, maxfev: int | None, options: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in options.items() if value is not None}
    for name in options.keys() - set(_PASSED_ON):
        advice = _ALTERNATIVES.get(name, f"the further options are {list(_PASSED_ON)}")
        raise TypeError(f"curve_fit does not support `{name}`: {advice}.")
    check_count("maxfev", maxfev, 0)
    if isinstance(method, str) and method not in ("lm", "trf", "dogbox"):
        raise ValueError(f"`method` must be 'lm', 'trf', 'dogbox' or jaxlm.LM(...), not {method!r}")
    if method is not None and not isinstance(method, str):
        options["method"] = method
    return options | {"max_steps": maxfev or None}


def _as_floats(data: Any) -> Any:
    if isinstance(data, list | tuple | range) and len({np.shape(part) for part in data}) <= 1:
        data = jnp.asarray(list(data)) if is_traced(data) else np.asarray(data)

    def convert(leaf: Any) -> Any:
        return (
            jnp.asarray(leaf) * 1.0 if hasattr(leaf, "dtype") and leaf.dtype.kind in "iu" else leaf
        )

    return jax.tree.map(convert, as_data(data))


def _start(f: Callable[..., Any], p0: Any, bounds: Any, dtype: Any) -> Array:
    if isinstance(p0, dict):
        raise TypeError("`p0` must be a sequence. For named parameters use `least_squares`.")
    if p0 is not None:
        # Plain numbers follow the data's dtype, as they do everywhere in JAX.
        start = jnp.asarray(as_data(p0)) if hasattr(p0, "dtype") else jnp.asarray(p0, dtype)
        return jnp.atleast_1d(start)
    kinds = [parameter.kind for parameter in inspect.signature(f).parameters.values()]
    n = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if n < 1:
        raise ValueError("The signature of `f` does not show its parameters, so give `p0`.")
    try:
        lower, upper = (
            jnp.broadcast_to(jnp.asarray(b, dtype), n) for b in bounds or (-np.inf, np.inf)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be (lower, upper), each a scalar or {n} values."
        ) from error
    low, high = jnp.isfinite(lower), jnp.isfinite(upper)
    return jnp.select([low & high, low, high], [(lower + upper) / 2, lower + 1, upper - 1], 1)


def _screen(xdata: Any, ydata: Array, check: bool | None, policy: str | None) -> tuple[Any, Array]:
    """`xdata` without NaNs, and which data are present."""
    if policy not in (None, "raise", "omit"):
        raise ValueError(f"`nan_policy` must be None, 'raise' or 'omit', not {policy!r}")
    check = policy is None if check is None else check
    for name, data in (("xdata", xdata), ("ydata", ydata)):
        for leaf in jax.tree.leaves(data):
            if is_traced(leaf) or not hasattr(leaf, "dtype"):
                continue
            if (check and not np.isfinite(leaf).all()) or (
                policy == "raise" and np.isnan(leaf).any()
            ):
                raise ValueError(
                    f"`{name}` holds NaNs or infs. To skip NaNs, pass nan_policy='omit'."
                )
    if policy != "omit":
        return xdata, jnp.ones(ydata.shape, bool)

    def along_data(leaf: Any) -> bool:
        return np.shape(leaf)[np.ndim(leaf) - ydata.ndim :] == ydata.shape

    present = ~jnp.isnan(ydata)
    for leaf in filter(along_data, jax.tree.leaves(xdata)):
        present &= ~jnp.isnan(leaf).reshape(-1, *ydata.shape).any(axis=0)

    def patch(leaf: Any) -> Any:
        # The model still runs at an absent point, and a NaN there would reach the derivatives.
        if not along_data(leaf):
            return leaf
        flat = jnp.reshape(leaf, (-1, ydata.size))
        stand_in = flat[:, jnp.argmax(present), None]
        return jnp.where(present.reshape(1, -1), flat, stand_in).reshape(leaf.shape)

    return jax.tree.map(patch, xdata), present


def _noise(sigma: Any, ydata: Array, present: Array) -> tuple[SquareRoot | None, Array]:
    if sigma is None:
        return None, present
    sigma = jnp.asarray(_as_floats(sigma))
    if sigma.shape == ydata.shape or sigma.size == 1:
        sigma = sigma.reshape(ydata.shape if sigma.size > 1 else ())
        present &= ~jnp.isposinf(sigma)
        sigma = jnp.where(present, sigma, 1)
        sigma *= jnp.abs(sigma)  # The variance keeps the sign, so a negative one is refused.
    return square_root("sigma", sigma, ydata.shape, present), present
