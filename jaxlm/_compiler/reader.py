"""From a jaxpr to arrays of nodes. Whatever is not understood here goes to XLA."""

import contextlib
import functools
import gc
import itertools
import math
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .._backend import OWN_COMPILER
from .._tracing.control_flow import take_apart
from .._tracing.walk import equations
from . import control, gathers, indexing, products, reductions, triangular
from .arrays import Array, Index, Kind, Stranded, constant, derived, flat, once, uniform
from .complex_numbers import complex_formula
from .convolution import convolve
from .decompositions.loops import STORED
from .decompositions.table import decomposed
from .elementwise import (
    TRANSCENDENTAL,
    entry_of,
    formula_for,
    mapped,
    times_reciprocal,
    zero_as_absent,
)
from .graph import BOOL, Node, TooLong, Unsupported, const, node, platform
from .locations import location, most_operations
from .program import LoopJaxprs
from .scalars import add, load, scaled, sub
from .signatures import SCATTERED, check_signature

# A real array, or the real and imaginary parts of a complex one.
Value: TypeAlias = tuple[Array, ...]

_DTYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split()))
# For each operation that only calls a jaxpr, the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_LONGEST_COPIED = 1024
# A longer array would leave the cache, so computing it again is quicker than storing it.
_MOST_CACHED = 2**14
# An array's entry is found by asking its operands for theirs, so a long program recurses deeply.
_DEEPEST_RECURSION = 12_000
_lock = threading.RLock()
_IDENTITIES = frozenset(
    "copy fusion_barrier name optimization_barrier reshard stop_gradient".split()
)
_REDUCTIONS = {f"reduce_{op}": op for op in ("max", "min", "and", "or")}
_REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}
_CUMULATIVE = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}
_SCATTERS = {"scatter": None} | {f"scatter-{op}": op for op in SCATTERED}
_NOT_FOR_BOOLEANS = frozenset("bitcast_convert_type clamp conv_general_dilated dot_general".split())
# These treat the real and the imaginary parts alike, and apart.
_LINEAR = frozenset(
    """broadcast_in_dim concatenate cumsum dynamic_slice dynamic_update_slice empty empty2 gather
    pad reduce_sum reshape rev scatter scatter-add scatter-sub slice split squeeze stack tile
    transpose unstack""".split()
)


@contextlib.contextmanager
def reading(program: LoopJaxprs) -> Iterator[None]:
    """Allows deep recursion, and adds to a refusal the line of these jaxprs that caused it.

    The garbage collector waits. It would search the growing graph many times and find nothing,
    which nearly doubles the time.
    """
    with _lock:
        limit, collects = sys.getrecursionlimit(), gc.isenabled()
        gc.disable()
        sys.setrecursionlimit(max(limit, _DEEPEST_RECURSION))
        try:
            yield
        except RecursionError as error:
            reason = "its longest chain of operations is too deep for Python's stack"
            raise Unsupported(reason + most_operations(program)) from error
        except TooLong as refusal:
            raise Unsupported(f"{refusal}{most_operations(program)}") from refusal
        except Unsupported as refusal:
            raise Unsupported(f"{refusal}{location(refusal.nesting)}") from refusal
        finally:
            sys.setrecursionlimit(limit)
            if collects:
                gc.enable()


def part_types(like: Any) -> list[np.dtype]:
    """The dtype of each part of a value."""
    dtype = getattr(like, "dtype", None)
    if not isinstance(like, jax.core.ShapedArray) or not isinstance(dtype, np.dtype):
        raise Unsupported(f"it uses a value of type {like}")
    if dtype not in _DTYPES:
        raise Unsupported(f"it computes in {dtype}")
    return 2 * [np.finfo(dtype).dtype] if dtype.kind == "c" else [dtype]


def shared_array(number: int, like: Any) -> Node:
    """The memory of one of XLA's inputs or results."""
    return node("shared", part_types(like)[0], detail=number)


def shared_input(number: int, like: Any) -> list[Array]:
    """The parts of an input that is read where it lies."""
    dtypes, memory = part_types(like), shared_array(number, like)

    def part(k: int) -> Array:
        def entry(index: Index) -> Node:
            return load(memory, scaled(flat(like.shape, index), len(dtypes), k))

        return Array(like.shape, dtypes[0], entry, Kind.VIEW)

    return [part(k) for k in range(len(dtypes))]


def _constant(value: Any, like: Any) -> Value:
    is_complex, values = len(part_types(like)) == 2, np.asarray(value, like.dtype)
    return tuple(map(constant, (values.real, values.imag) if is_complex else (values,)))


def read(traced: Any, inputs: Sequence[Array]) -> list[Array]:
    """The results of a jaxpr, closed or not. A complex input or result is two arrays."""
    jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", [])
    values = {v: _constant(c, v.aval) for v, c in zip(jaxpr.constvars, consts, strict=True)}
    values |= zip(jaxpr.invars, _grouped(inputs, jaxpr.invars), strict=True)

    def find(atoms: Sequence[Any]) -> list[Value]:
        return [_constant(v.val, v.aval) if isinstance(v, Literal) else values[v] for v in atoms]

    for equation in jaxpr.eqns:
        try:
            check_signature(equation)
            results = _equation(equation, find(equation.invars))
        except Unsupported as refusal:
            refusal.nesting = (equation, *refusal.nesting)
            raise
        values.update(zip(equation.outvars, results, strict=True))
    return _parts(find(jaxpr.outvars))


def _parts(values: Sequence[Value]) -> list[Array]:
    return [part for value in values for part in value]


def _grouped(parts: Sequence[Array], variables: Sequence[Any]) -> list[Value]:
    source = iter(parts)
    return [tuple([next(source) for _ in part_types(v.aval)]) for v in variables]


def _equation(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    name, params, results = equation.primitive.name, equation.params, equation.outvars
    if name == "name" and params["name"] == STORED:
        return [tuple(map(once, operands[0]))]
    if name in _IDENTITIES:
        return operands
    if name in _CALLS:
        return _grouped(read(params[_CALLS[name]], _parts(operands)), results)
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        own = operands[counts.matvec + counts.vecmat :][: counts.solve] + operands[sum(counts) :]
        return _grouped(read(params["jaxprs"].solve, _parts(own)), results)
    if name == "platform_index":
        return [(uniform((), const(0, np.dtype(np.int32))),)]
    if platforms := params.get("branches_platforms"):
        return _grouped(read(params["branches"][_own(platforms)], _parts(operands[1:])), results)
    likes: list[Any] = [v.aval for v in results]
    if not any(math.prod(getattr(like, "shape", ())) for like in likes):
        return [_constant(np.zeros(like.shape), like) for like in likes]
    if (others := decomposed(equation)) is not None:
        return _grouped(read(others, _parts(operands)), results)
    if name in ("cond", "scan", "while"):
        return _grouped(_control_flow(equation, operands), results)
    if 2 in [len(part_types(like)) for like in likes] + list(map(len, operands)):
        return _complex(name, params, operands, likes)
    return [(x,) for x in _real(name, params, _parts(operands), likes)]


def _own(platforms: Sequence[Sequence[str] | None]) -> int:
    """The branch of a `lax.platform_dependent` to read. The default comes last."""
    for k, names in enumerate(platforms):
        if names is None or platform() in names or OWN_COMPILER in names:
            return k
    raise Unsupported(f"it has no branch for {platform()}")


def _control_flow(equation: JaxprEqn, operands: list[Value]) -> list[Array]:
    if (pieces := take_apart(equation)) is None:
        raise Unsupported(f"the compiler does not take this form of `{equation.primitive.name}`")
    jaxprs, settings = pieces

    def body(k: int, fixed: Sequence[Value] = ()) -> control.Body:
        return lambda arrays: read(jaxprs[k], _parts(fixed) + arrays)

    if settings[0] != "cond" and any(map(_updates_long_array, equations(jaxprs[-1].jaxpr))):
        raise Unsupported(
            f"a loop sets entries of an array of over {_LONGEST_COPIED:,}, where a `scan` could "
            "return them"
        )
    match settings:
        case ("cond",):
            bodies = [body(k) for k in range(len(jaxprs))]
            which, is_first_free = operands[0][0].at(()), not jaxprs[0].eqns
            return control.switch(which, bodies, is_first_free, _parts(operands[1:]))
        case ("while", in_test, in_body, _):
            end = in_test + in_body
            bodies = [body(0, operands[:in_test]), body(1, operands[in_test:end])]
            return control.while_loop(bodies[0], bodies[1], _parts(operands[end:]))
    _, fixed, carried, length, reverse, _ = settings
    first, sequences = (
        _parts(operands[fixed : fixed + carried]),
        _parts(operands[fixed + carried :]),
    )
    if not length:
        stacked = [_constant(np.zeros(v.aval.shape), v.aval) for v in equation.outvars[carried:]]  # type: ignore[attr-defined]
        return first + _parts(stacked)
    return control.scan(body(0, operands[:fixed]), first, sequences, length, reverse)


def _updates_long_array(equation: JaxprEqn) -> bool:
    """XLA does that in place, where an iteration of a compiled loop would copy the whole array."""
    is_update = equation.primitive.name in ("dynamic_update_slice", *_SCATTERS)
    return is_update and equation.outvars[0].aval.size > _LONGEST_COPIED  # type: ignore[attr-defined]


def _real(name: str, params: dict[str, Any], xs: list[Array], likes: list[Any]) -> list[Array]:
    if name in ("split", "unstack"):
        starts = itertools.accumulate(map(int, params.get("sizes", [1] * len(likes))), initial=0)
        pairs = zip(starts, likes, strict=False)
        return [indexing.part(xs[0], params["axis"], k, like.shape) for k, like in pairs]
    shape, dtype = likes[0].shape, part_types(likes[0])[0]
    if name in _NOT_FOR_BOOLEANS and BOOL in (dtype, *(x.dtype for x in xs[:1])):
        raise Unsupported(f"the compiler does not take `{name}` on booleans")
    if name == "bitcast_convert_type" and xs[0].dtype.itemsize != dtype.itemsize:
        raise Unsupported(f"it reads the bits of {xs[0].dtype} as {dtype}, which differs in width")
    if name == "div" and dtype.kind == "f" and xs[0].is_sparse and not xs[1].is_sparse:
        return [mapped(times_reciprocal, shape, dtype, xs)]
    if formula := formula_for(name, params, dtype):
        result = mapped(formula, shape, dtype, xs)
        return [
            Stranded(result) if name in TRANSCENDENTAL and result.size <= _MOST_CACHED else result
        ]
    if name == "iota":
        return [indexing.iota(shape, dtype, params["dimension"])]
    if name in ("empty", "empty2"):
        return [uniform(shape, const(0, dtype))]
    return [_rearranged(name, params, xs, shape) or _combined(name, params, xs, shape, dtype)]


def _rearranged(name: str, params: dict[str, Any], xs: list[Array], shape: Any) -> Array | None:
    x = xs[0]
    match name:
        case "broadcast_in_dim":
            return indexing.broadcast(x, shape, params["broadcast_dimensions"])
        case "concatenate":
            return indexing.concatenate(xs, int(params["dimension"]), shape)
        case "dynamic_slice":
            return gathers.dynamic_slice(x, xs[1:], shape)
        case "dynamic_update_slice":
            return gathers.dynamic_update_slice(x, xs[1], xs[2:])
        case "gather":
            return gathers.gather(x, xs[1], shape, params)
        case "pad":
            return indexing.pad(x, xs[1], params["padding_config"])
        case "reshape":
            order = params["dimensions"]
            return indexing.reshape(x if order is None else indexing.transpose(x, order), shape)
        case "rev":
            return indexing.reverse(x, params["dimensions"])
        case _ if name in _SCATTERS:
            return gathers.scatter(x, xs[1], xs[2], params, _SCATTERS[name])
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            return indexing.strided(x, shape, params["start_indices"], strides)
        case "squeeze":
            return indexing.reshape(x, shape)
        case "stack":
            return indexing.stack(xs, params["axis"], shape)
        case "tile":
            return indexing.tile(x, shape)
        case "transpose":
            return indexing.transpose(x, params["permutation"])
        case "seed":
            return Array(shape, x.dtype, lambda i: zero_as_absent(x.at(i)), Kind.VIEW, True)
    return None


def _combined(name: str, params: dict[str, Any], xs: list[Array], shape: Any, dtype: Any) -> Array:
    x = xs[0]
    if name in _REDUCTIONS:
        return reductions.reduce(_REDUCTIONS[name], x, params["axes"])
    if name in _CUMULATIVE:
        return control.cumulative(_CUMULATIVE[name], x, params["axis"], params["reverse"])
    match name:
        case "argmax" | "argmin":
            return reductions.first_extreme(name[3:], x, params["axes"], dtype)
        case "cholesky":
            return triangular.cholesky(x)
        case "conv_general_dilated":
            return convolve(x, xs[1], shape, dtype, params)
        case "dot_general":
            return products.dot(x, xs[1], shape, dtype, params["dimension_numbers"])
        case "triangular_solve":
            return triangular.solve(x, xs[1], params)
    raise AssertionError(f"`{name}` has a signature, but nothing reads it.")


def _complex(name: str, params: dict[str, Any], zs: list[Value], likes: list[Any]) -> list[Value]:
    shape, dtypes = likes[0].shape, part_types(likes[0])
    if name in _LINEAR:
        fill = complex(0 if params.get("fill_value") is None else params["fill_value"])
        real = _real(name, params | {"fill_value": fill.real}, [z[0] for z in zs], likes)
        imaginary = _real(name, params | {"fill_value": fill.imag}, [z[-1] for z in zs], likes)
        return list(zip(real, imaginary, strict=True))
    if name in ("dot_general", "conv_general_dilated") and len(dtypes) == 2:
        zs = [z if z[1:] else (*z, uniform(z[0].shape, const(0, z[0].dtype))) for z in zs]
        p = [_real(name, params, list(pair), likes)[0] for pair in itertools.product(*zs)]
        return [(mapped(sub, shape, dtypes[0], p[::3]), mapped(add, shape, dtypes[0], p[1:3]))]
    if (formula := complex_formula(name, params, likes[0].dtype)) is None:
        raise Unsupported(f"the compiler does not take `{name}` on complex numbers")

    def entry(k: int, index: Index) -> Node:
        return formula(*[tuple([entry_of(part, index) for part in z]) for z in zs])[k]

    parts = [
        derived(shape, t, functools.partial(entry, k), _parts(zs)) for k, t in enumerate(dtypes)
    ]
    return [tuple(parts)]
