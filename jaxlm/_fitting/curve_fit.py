"""SciPy's `curve_fit`, on `least_squares` and `covariance`."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._problem.constraints import Constraint
from .._problem.custom_loss import CustomLoss
from .._problem.losses import Loss, as_loss
from .._solution import Solution, Status
from .._solve.constraints import as_constraints, with_function
from .._solve.options import checked_options
from .._solve.recording import record_residual
from .._solve.single import least_squares
from .._solve.start import checked_start
from .._tracing.cache import compiled
from .._tracing.callbacks import CALLBACKS
from .._tracing.context import is_transformed
from .._tracing.own_arrays import with_own_arrays
from .._tracing.walk import primitives
from .._tracing.x64 import arrays_in, is_converted_copy
from .._util.arrays import is_traced
from .._util.checks import check_count, check_range
from .covariance import covariance_matrix
from .curve_data import CurveData, as_numbers, concrete_predictors, curve_data
from .fit import Fit, Linearised, in_lanes_if_small, recorded_fit
from .scipy_loss import CallableLoss

# These only say how SciPy is to get the Jacobian, which JAX gives exactly.
_IGNORED = {"Dfun", "col_deriv", "epsfcn", "diff_step"}
_SCALING = "parameters are scaled automatically, so leave it out, or pass `method=jaxlm.LM(...)`"
_SOLVER = "pass `linear_solver=jaxlm.QR()` or `jaxlm.CG()`"
_ALTERNATIVES = {
    **dict.fromkeys(["x_scale", "diag", "factor"], _SCALING),
    **dict.fromkeys(["tr_solver", "tr_options"], _SOLVER),
    "jac_sparsity": "use `jaxlm.least_squares`, which finds the pattern, or a `SparseProblem`",
    "verbose": "pass `progress=True`",
    "callback": "pass `stop_when`, or use `jaxlm.least_squares(history=True)`",
}
_NUMERIC_OPTIONS = {"ftol", "xtol", "gtol", "max_steps", "bounds", "loss", "fixed"}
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
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    maxfev: int | None = None,
    fixed: Any = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Fit `ydata ≈ f(xdata, *params)`, as `scipy.optimize.curve_fit` does.

    Outside `jit`, `vmap` and `grad` it computes in float64, whatever JAX's setting.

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
        jac: Ignored, since JAX differentiates `f`. So are `Dfun`, `diff_step` and the like.
        full_output: Whether to return `infodict` (`nfev` and `fvec`), `mesg` and `ier` too.
            `mesg` is None under `jit` or `vmap`.
        nan_policy: "raise", or "omit" to ignore data where `xdata` or `ydata` is NaN.
        loss: A robust loss, its name in SciPy, or a function of z that returns ρ, ρ′ and ρ″.
        f_scale: The scale of a loss that is given by name or as a function.
        maxfev: The most steps. `max_nfev` means the same.
        fixed: For each parameter, whether it keeps its value in `p0`. Its variance is then zero.
        constraints: A `Constraint` or a list of them. Each function takes the vector of parameters.
        **options: `ftol`, `xtol`, `gtol`, `linear_solver`, `adjoint`, `stop_when` and `progress`,
            as for `least_squares`.

    Returns:
        `popt` and `pcov`.

    Examples:
        >>> import jax.numpy as jnp, jaxlm, numpy as np
        >>> t = np.linspace(0, 3, 30)
        >>> model = lambda t, height, rate: height * jnp.exp(-rate * t)
        >>> popt, pcov = jaxlm.curve_fit(model, t, 2 * np.exp(-1.3 * t))
        >>> np.asarray(popt).round(6).tolist()
        [2.0, 1.3]

    Object columns, and a DataFrame or a dict as `xdata`, work as in SciPy. Dates must first be
    converted to numbers. These things differ from SciPy:

    - A point that is masked in `xdata`, `ydata` or `sigma` is left out.
    - With x64 off, `popt` is still float64. `pcov` is float32, unless its values do not fit.
    - `x_scale`, `tr_solver` and the like raise an error that names the alternative.
    - An undetermined parameter makes only its own row and column of `pcov` infinite, and the
      `OptimizeWarning` names it. The same goes for a parameter that ends on a plateau.
    - Equal bounds hold a parameter, as `fixed` does.
    - With `nan_policy="omit"`, traced data and images keep their shape, and are masked. A fit that
      has no datum left fails.
    - A datum with infinite `sigma` is no degree of freedom, so it can pad a batch.
    - NumPy code in the model needs a `jax.pure_callback` with a `jax.custom_jvp`. Give its result
      the dtype of its input, since the fit is in float64.
    - With x64 off, a model that closes over 64-bit NumPy arrays runs as a copy with its own views
      of them. What it writes to itself stays in the copy, and a callback that reads such an array
      is compiled again at each fit.
    """
    max_nfev = options.pop("max_nfev", None)
    options = _solver_options(method, maxfev if max_nfev is None else max_nfev, options)
    options |= {"bounds": _as_pair(bounds), "loss": _as_loss(loss, f_scale)}
    if (listed := as_constraints(constraints)) is not None:
        options["constraints"] = list(map(_without_data, listed))
    x64_was_off = not is_transformed() and not jax.enable_x64.value
    given = f
    if x64_was_off:
        f, xdata, ydata, p0, sigma, options = with_own_arrays(f, xdata, ydata, p0, sigma, options)
    with jax.enable_x64(True) if x64_was_off else contextlib.nullcontext():
        data = curve_data(xdata, ydata, sigma, check_finite, nan_policy)
        start = _start(given, p0, options["bounds"], data.y.real.dtype)
        options["fixed"] = _checked_fixed(fixed, p0, len(start))
        if (model := _unchanged_model(f, data, start, options)) is not None:
            checked = checked_options(**options)
            options = {name: getattr(checked, name) for name in options}
            solution, pcov = compiled(_fit_whole, model, start, data, bool(absolute_sigma), options)
        else:
            residual, data = _working_residual(f, xdata, data, start)
            solution, pcov = _fit(residual, start, data, absolute_sigma, options)
        traced = is_traced(solution.status)
        if not traced and not np.asarray(solution.success):
            bad_bounds = Status.INVALID_BOUNDS, Status.START_OUTSIDE_BOUNDS
            kind = ValueError if int(solution.status) in bad_bounds else RuntimeError
            raise kind(f"Optimal parameters not found. {solution.message}".replace("`x0`", "`p0`"))
        if not is_traced(pcov):
            _warn_of_undetermined(given, np.diag(pcov))
        results: tuple[Array, ...] = solution.x, pcov, solution.residual
        if traced:
            results = *(jnp.where(solution.success, a, jnp.nan) for a in results[:2]), results[2]
        popt, pcov, fvec = _weakly_typed(results) if x64_was_off else results
    if x64_was_off and _fits_float32(pcov):
        # `jnp.diag` fails on a float64 matrix while x64 is off, and errors need no more digits.
        pcov = jnp.asarray(np.asarray(pcov, np.float32))
    if not full_output:
        return popt, pcov
    ier = jnp.where(solution.success, 1, jnp.where(solution.status == Status.MAX_STEPS.value, 5, 0))
    info = {"nfev": solution.steps + 1, "fvec": fvec}
    return popt, pcov, info, None if traced else solution.message, ier


def _without_data(constraint: Constraint) -> Constraint:
    return with_function(constraint, lambda params, _: constraint.fn(params))


class _JittedModel(NamedTuple):
    function: Callable[..., Any]
    trace: Any  # JAX's own, which stays the same object for as long as JAX would reuse it


def _unchanged_model(
    f: Callable[..., Any], data: CurveData, start: Array, options: dict[str, Any]
) -> _JittedModel | None:
    """The model, if JAX vouches for what it computes, so that the fit need not trace it again.

    That takes a model under `jit` with no callback or array inside, and no other user's function.
    """
    is_plain = options.keys() <= _NUMERIC_OPTIONS
    is_plain &= not isinstance(options["loss"], CallableLoss | CustomLoss)
    if not (is_plain and isinstance(f, jax.stages.Wrapped)) or is_transformed():
        return None
    try:
        trace = f.trace(data.x, *start).jaxpr
    except Exception:  # The usual way meets the error again, and knows what to do about it.
        return None
    is_open = trace.effects or arrays_in(trace) or not primitives(trace.jaxpr).isdisjoint(CALLBACKS)
    return None if is_open else _JittedModel(f, trace)


def _fit_whole(model: _JittedModel, *inputs: Any) -> tuple[Solution, Array]:
    return _fit(functools.partial(_residual, model.function), *inputs)


def _fit(
    residual: Callable[..., Array],
    start: Array,
    data: CurveData,
    absolute_sigma: bool,
    options: dict[str, Any],
) -> tuple[Solution, Array]:
    solution = least_squares(residual, start, (data,), **options)
    # A scalar `ydata` stands for one datum at each of the model's points.
    each = solution.residual.size // data.y.size * (2 if jnp.iscomplexobj(solution.residual) else 1)
    fit, _ = recorded_fit(
        residual,
        solution.x,
        (data,),
        absolute_sigma,
        each * data.present.sum(),
        loss=options["loss"],
        fixed=_held(options["fixed"], options["bounds"]),
        constraints=options.get("constraints"),
        # The bounds serve only to tell their forces from those of the constraints.
        bounds=options["bounds"] if "constraints" in options else None,
    )
    return solution, compiled(_covariance_of, fit, start)


def _covariance_of(fit: Fit, start: Array) -> Array:
    """Exact data are common here, and get no warning from SciPy either."""
    return in_lanes_if_small(
        "The covariance", lambda fit, x: covariance_matrix(Linearised(fit), x), fit, start
    )


def _checked_fixed(fixed: Any, p0: Any, n: int) -> Any:
    if fixed is None:
        return None
    if p0 is None:
        raise ValueError("`fixed` holds parameters at their values in `p0`, so give `p0`.")
    mask = jnp.asarray(fixed) if is_traced(fixed) else np.asarray(fixed)
    if mask.shape != (n,):
        raise ValueError(f"`fixed` needs a boolean for each of the {n} parameters: {fixed!r}")
    return mask


def _held(fixed: Any, bounds: tuple[Any, Any] | None) -> Any:
    """Equal bounds hold a parameter too."""
    if bounds is None:
        return fixed
    return (bounds[0] == bounds[1]) | (False if fixed is None else fixed)


def _fits_float32(array: Array) -> bool:
    sizes, limits = np.abs(np.asarray(array)), np.finfo(np.float32)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return bool(np.all((sizes >= float(limits.tiny)) & (sizes <= float(limits.max))))


@jax.jit
def _weakly_typed(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    """While x64 is off, JAX computes with float64 values only if they are typed like Python's."""
    return tuple(
        jnp.full(a.shape, 0j if jnp.iscomplexobj(a) else 0.0).at[...].set(a) for a in arrays
    )


def _residual(f: Callable[..., Any], params: Array, data: CurveData) -> Array:
    model, shape = jnp.asarray(f(data.x, *params)), data.y.shape
    if model.shape != shape and model.size != 1 and data.y.size != 1:
        raise ValueError(f"`f` returns shape {model.shape}, but `ydata` has shape {shape}.")
    misfit = model.reshape(model.shape or (1,) * len(shape)) - data.y
    # With no data at all, the start would pass for a perfect fit.
    misfit = jnp.where(data.present, misfit, jnp.where(jnp.any(data.present), 0, jnp.nan))
    return misfit if data.noise is None else data.noise.whiten(misfit)


def _working_residual(
    f: Callable[..., Any], xdata: Any, data: CurveData, start: Array
) -> tuple[Callable[..., Array], CurveData]:
    """The residual on `xdata` as traced floats or, if the model cannot take that, as in SciPy.

    The first serves a model that is written for JAX. The second serves one that indexes with its
    data, passes them to NumPy, or reads a table's columns.
    """

    def tried(residual: Callable[..., Array], data: CurveData) -> tuple[Callable, CurveData]:
        _check_precision(lambda: record_residual(residual, checked_start(start), (data,)))
        return residual, data

    try:
        return tried(functools.partial(_residual, f), data)
    except (TypeError, ValueError, IndexError, AttributeError):
        if is_traced(data.x):
            raise
    concrete = concrete_predictors(xdata, data.x)
    on_concrete = functools.partial(_residual, lambda _, *params: f(concrete, *params))
    data = data._replace(x=None)
    try:
        return tried(on_concrete, data)
    except TypeError:  # The solve meets this error again, and adds its advice.
        return on_concrete, data


def _check_precision(record: Callable[[], Any]) -> None:
    """A rounded array that a second trace returns again is JAX's, and not the model's own work."""
    first = jax.tree.leaves(record())
    rounded = {id(leaf) for leaf in first if jax.enable_x64.value and is_converted_copy(leaf)}
    if rounded and not rounded.isdisjoint(map(id, jax.tree.leaves(record()))):
        raise RuntimeError(
            "`f` reads a 64-bit NumPy array that JAX has already rounded to 32 bits for another "
            "function. Let `f` read a copy of it, pass it in `xdata`, or turn x64 on."
        )


def _parameter_names(f: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(f).parameters.values()
    return [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD][1:]


@functools.cache
def _warning_category() -> type[Warning]:
    """Filters for SciPy's category and for `RuntimeWarning` both catch this one."""
    from scipy.optimize import OptimizeWarning  # The import is slow, and seldom needed.

    return type("OptimizeWarning", (OptimizeWarning, RuntimeWarning), {})


def _warn_of_undetermined(f: Callable[..., Any], variances: np.ndarray) -> None:
    if np.isfinite(variances).all():
        return
    names = dict(enumerate(_parameter_names(f)))
    lost = [
        f"`{names.get(k, f'popt[{k}]')}`" for k in np.flatnonzero(~np.isfinite(variances)).tolist()
    ]
    message = (
        "Covariance of the parameters could not be estimated: the data do not determine "
        f"{', '.join(lost)}. If they should, start from another `p0`."
    )
    warnings.warn(message, _warning_category(), stacklevel=3)


def _as_loss(loss: Any, f_scale: Any) -> Loss | None:
    check_range("f_scale", f_scale, optional=True)
    if isinstance(loss, Loss) and (is_traced(f_scale) or f_scale != 1):
        raise ValueError("`f_scale` goes with a named loss. Otherwise write `loss=Huber(scale)`.")
    is_function = callable(loss) and not isinstance(loss, type)
    return CallableLoss(loss, f_scale) if is_function else as_loss(loss, f_scale)


def _as_pair(bounds: Any) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not hasattr(sides, "__len__") or len(sides) != 2:
        raise ValueError(f"`bounds` must be a pair (lower, upper), not {bounds!r}")

    def side(value: Any, missing: float) -> Any:
        return missing if value is None else as_numbers("bounds", value)

    return side(sides[0], -np.inf), side(sides[1], np.inf)


def _solver_options(method: Any, maxfev: int | None, options: dict[str, Any]) -> dict[str, Any]:
    options = {k: value for k, value in options.items() if value is not None and k not in _IGNORED}
    for name in options.keys() - set(_PASSED_ON):
        advice = _ALTERNATIVES.get(name, f"the further options are {list(_PASSED_ON)}")
        raise TypeError(f"curve_fit does not support `{name}`: {advice}.")
    if isinstance(maxfev, float) and maxfev.is_integer():
        maxfev = int(maxfev)
    check_count("maxfev", maxfev, 0, optional=True)
    if isinstance(method, str) and method not in ("lm", "trf", "dogbox"):
        raise ValueError(f"`method` must be 'lm', 'trf', 'dogbox' or jaxlm.LM(...), not {method!r}")
    if method is not None and not isinstance(method, str):
        options["method"] = method
    return options | {"max_steps": maxfev or None}


def _start(f: Callable[..., Any], p0: Any, bounds: tuple[Any, Any] | None, dtype: Any) -> Array:
    if isinstance(p0, dict):
        raise TypeError("`p0` must be a sequence. For named parameters use `least_squares`.")
    library: Any = jnp if is_traced((p0, bounds)) else np
    if p0 is not None:
        # Plain numbers follow the data's dtype, as they do everywhere in JAX.
        start = as_numbers("p0", p0)
        return library.atleast_1d(start if hasattr(p0, "dtype") else start.astype(dtype))
    n = len(_parameter_names(f))
    if n < 1:
        raise ValueError("The signature of `f` does not show its parameters, so give `p0`.")
    try:
        lower, upper = (library.broadcast_to(b, n) for b in bounds or (-np.inf, np.inf))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be (lower, upper), each a scalar or {n} values."
        ) from error
    low, high = library.isfinite(lower), library.isfinite(upper)
    middle = library.where(low, lower, 0) / 2 + library.where(high, upper, 0) / 2
    return library.select([low & high, low, high], [middle, lower + 1, upper - 1], 1).astype(dtype)
