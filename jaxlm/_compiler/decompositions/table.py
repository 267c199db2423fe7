"""Which function stands for each primitive, and that function's jaxpr."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.lax import linalg

from ..._tracing.interpret import evaluate
from ..graph import Unsupported
from ..signatures import OF_EQUINOX
from . import elementary, factors, fourier, gamma, jacobi, sorting
from .loops import over_stack

# Beyond this order, LAPACK's blocked algorithms are faster.
_LARGEST_MATRIX = 64

# These take one matrix, or one vector, and then a right-hand side or the like.
_FOR_MATRICES: dict[str, Callable[..., Any]] = {
    "cholesky": factors.cholesky,
    "eigh": jacobi.eigh,
    "geqrf": factors.reflections,
    "householder_product": factors.product_of_reflections,
    "lu": factors.lu,
    "lu_pivots_to_permutation": factors.pivots_to_permutation,
    "qr": factors.qr,
    "svd": jacobi.svd,
    "triangular_solve": factors.triangular_solve,
}
# The solver's own steps use these, so the reader has a quicker way for one real matrix.
_READ_IF_REAL = {"cholesky": linalg.cholesky_p, "triangular_solve": linalg.triangular_solve_p}
_IN_DOUBLE: dict[str, Callable[..., Any]] = {
    "digamma": gamma.digamma,
    "erf_inv": elementary.erf_inv,
    "igamma": gamma.igamma,
    "igamma_grad_a": gamma.igamma_grad_a,
    "igammac": gamma.igammac,
    "polygamma": gamma.polygamma,
    "regularized_incomplete_beta": gamma.betainc,
    "zeta": gamma.zeta,
}
_FOR_COMPLEX: dict[str, Callable[..., Any]] = {
    "cumprod": functools.partial(elementary.running, jnp.multiply),
    "exp2": lambda z: jnp.exp(np.log(2).item() * z),
    "expm1": elementary.complex_expm1,
    "log1p": elementary.complex_log1p,
    "log2": elementary.complex_log2,
    "logistic": lambda z: 1 / (1 + jnp.exp(-z)),
    "reduce_prod": elementary.complex_product,
    "sign": elementary.complex_sign,
}
_OTHERS: dict[str, Callable[..., Any]] = {
    "cumlogsumexp": functools.partial(elementary.running, jnp.logaddexp),
    "fft": fourier.fft,
    "nextafter": elementary.nextafter,
    "sort": sorting.sort,
    "top_k": sorting.top_k,
}
_ALL = _FOR_MATRICES | _IN_DOUBLE | _FOR_COMPLEX | _OTHERS


def decomposed(equation: JaxprEqn) -> Any | None:
    """A closed jaxpr to read in place of the equation, or None if the reader takes it itself."""
    name, params = equation.primitive.name, equation.params
    likes: list[Any] = [v.aval for v in equation.invars]
    if name == "call_hi_primitive":  # JAX defines it by others, as it does `searchsorted`.
        traced = _traced(functools.partial(evaluate, equation), likes)
        if not hasattr(traced, "lojax"):
            raise Unsupported("it uses an operation that JAX does not expand")
        return traced.lojax.jaxpr
    if name in OF_EQUINOX:  # XLA too is given what their implementations trace to.
        return _traced(functools.partial(equation.primitive.impl, **params), likes).jaxpr
    if name not in _ALL or _is_read_directly(name, likes):
        return None
    if name in _FOR_MATRICES and min(likes[0].shape[-2:]) > _LARGEST_MATRIX:
        raise Unsupported(
            f"it factorises or solves with a matrix of shape {likes[0].shape}, and XLA is faster "
            f"when both sides are over {_LARGEST_MATRIX}"
        )
    # `signatures.py` allows the other parameters only values that change nothing.
    wanted = inspect.signature(_ALL[name]).parameters
    settings = tuple((key, value) for key, value in params.items() if key in wanted)
    dtypes = tuple(v.aval.dtype for v in equation.outvars)  # type: ignore[attr-defined]
    with _plain_settings():
        return _call.trace(name, settings, dtypes, *map(_type, likes)).jaxpr


def _is_read_directly(name: str, likes: list[Any]) -> bool:
    if jnp.issubdtype(likes[0].dtype, jnp.complexfloating):
        return False
    return name in _FOR_COMPLEX or (name in _READ_IF_REAL and likes[0].ndim == 2)


def _type(like: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(like.shape, like.dtype)


def _traced(function: Callable[..., Any], likes: list[Any]) -> Any:
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in likes]
    return jax.jit(function).trace(*types)


@contextlib.contextmanager
def _plain_settings() -> Iterator[None]:
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@functools.partial(jax.jit, static_argnums=(0, 1, 2))  # A program holds its residual several times.
def _call(name: str, settings: Any, dtypes: Any, *operands: Array) -> list[Array]:
    function = functools.partial(_ALL[name], **dict(settings))
    if name in _READ_IF_REAL and not jnp.iscomplexobj(operands[0]):
        function = functools.partial(_READ_IF_REAL[name].bind, **dict(settings))
    if name in _FOR_MATRICES:
        results = over_stack(function, *operands, rank=1 if "pivots" in name else 2)
    elif name in _IN_DOUBLE:
        results = function(*jnp.broadcast_arrays(*(a.astype(np.float64) for a in operands)))
    else:
        results = function(*operands)
    return [a.astype(dtype) for a, dtype in zip(jax.tree.leaves(results), dtypes, strict=True)]
