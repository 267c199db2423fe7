"""Whether a function's results depend on the signs of eigenvectors or singular vectors.

Each such vector may be multiplied by any sign or, if it is complex, by any phase, and algorithms
differ in their choice. So each entry of each array gets the product of those factors that it
carries. V f(w) Vᴴ carries none. Whatever is not understood may depend on them in any way.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .abstract import (
    BODIES,
    Unknown,
    indices_or_unknown,
    is_inexact,
    is_known,
    move,
    moved_operands,
    run,
    types_of,
)
from .interpret import interpret
from .walk import nestings

# The name of a value that the lane compiler must refuse.
ARBITRARY_PHASES = "jaxlm.arbitrary_phases"

# The first three of the numbers that stand for products. A zero may be said to carry any product.
_NONE, _ZERO, _ARBITRARY = range(3)
_SUMS = frozenset("add add_any sub".split())
_UNCHANGED = frozenset("copy name neg sign stop_gradient".split())
# A product has the power of each factor. A factor is its number, and whether it is complex.
_Product = frozenset[tuple[tuple[int, bool], int]]


@dataclasses.dataclass(eq=False)
class _Carried(Unknown):
    products: np.ndarray  # It broadcasts to the array's shape.


@dataclasses.dataclass(eq=False)
class _Part(_Carried):
    """A real or imaginary part, scaled. Alone it is arbitrary, but JAX joins two such again."""

    name: str
    whole: _Carried
    scalings: tuple[tuple[str, Unknown], ...] = ()  # each operation, with its factor


def phase_dependence(jaxpr: Jaxpr) -> JaxprEqn | None:
    """A decomposition, if the results may depend on the phases of one."""
    first = next((nesting[0] for nesting in nestings(jaxpr) if _gives_vectors(nesting[-1])), None)
    return None if first is None or _Analysis().is_free(jaxpr) else first


def _gives_vectors(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("eigh", "svd") and len(equation.outvars) > 1


def _products(value: Any) -> np.ndarray:
    if isinstance(value, _Carried):
        return value.products
    return np.where(np.asarray(value) == 0, _ZERO, _NONE) if is_known(value) else np.array(_NONE)


def _carries(value: Any) -> bool:
    return isinstance(value, _Carried) and bool(np.any(value.products > _ZERO))


def _sum(products: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The terms must agree, but for zeros."""
    is_zero, axes = products == _ZERO, tuple(axes)
    highest = np.max(products, axes, where=~is_zero, initial=-1)
    lowest = np.min(products, axes, where=~is_zero, initial=np.iinfo(np.int32).max)
    return np.where(highest < 0, _ZERO, np.where(highest == lowest, highest, _ARBITRARY))


class _Analysis:
    def __init__(self) -> None:
        self._products: list[_Product | None] = [frozenset(), None, None]

    def is_free(self, jaxpr: Jaxpr) -> bool:
        unknown = [Unknown() for _ in jaxpr.invars]
        with jax.ensure_compile_time_eval():
            results = interpret(jaxpr, [Unknown() for _ in jaxpr.constvars], unknown, self._rule)
        return not any(map(_carries, results))

    def _number(self, product: _Product) -> int:
        if product not in self._products:
            self._products.append(product)
        return self._products.index(product)

    def _times(self, a: np.ndarray, b: np.ndarray, power: int = 1) -> np.ndarray:
        """a times a power of b."""

        @functools.cache
        def times(a: int, b: int) -> int:
            first, second = self._products[a], self._products[b]
            if first is None or second is None:
                is_zero = a == _ZERO or (b == _ZERO and power > 0)
                return _ZERO if is_zero else _ARBITRARY if _ARBITRARY in (a, b) else a
            powers = collections.Counter(dict(first))
            powers.update({factor: power * own for factor, own in second})
            reduced = {factor: own if factor[1] else own % 2 for factor, own in powers.items()}
            return self._number(frozenset((factor, own) for factor, own in reduced.items() if own))

        return np.vectorize(times, [np.int32])(a, b)

    def _rule(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in BODIES:
            return run(params[BODIES[name]], operands, self._rule)
        is_free = not any(map(_carries, operands))
        if is_free and _gives_vectors(equation):
            return self._of_decomposition(equation)
        if not is_free and (part := _of_parts(equation, operands)) is not None:
            return [part]
        if not any(map(is_inexact, types_of(equation.outvars))) and is_free:
            if all(map(self.is_free, jaxprs_in_params(params))):
                return indices_or_unknown(equation, operands)
        elif (arrays := moved_operands(equation, operands)) is not None:
            labels = [_products(array).astype(np.int32) for array in arrays]
            return list(map(_Carried, move(equation, labels, operands)))
        elif (found := self._of_arithmetic(equation, operands)) is not None:
            return [_Carried(np.asarray(found))]
        is_free = is_free and all(map(self.is_free, jaxprs_in_params(params)))
        return [_Carried(np.array(_NONE if is_free else _ARBITRARY)) for _ in equation.outvars]

    def _new_factors(self, shape: Sequence[int], is_complex: bool) -> np.ndarray:
        def new(_: Any) -> int:
            return self._number(frozenset([((len(self._products), is_complex), 1)]))

        return np.vectorize(new, [np.int32])(np.empty(shape))

    def _of_choice(self, equation: JaxprEqn, products: np.ndarray) -> np.ndarray | None:
        """Vectors that the data choose, as in `v[:, order]`, each carry a factor of their own."""
        (like, *_), (result,) = types_of(equation.invars), types_of(equation.outvars)
        sizes, dims = equation.params["slice_sizes"], equation.params.get("dimension_numbers")
        products = np.broadcast_to(products, like.shape)
        first = products[tuple(slice(None if size == 1 else 1) for size in sizes)]
        if np.any(products != first) or np.any(first == _ARBITRARY):
            return None
        within = range(result.ndim) if dims is None else dims.offset_dims
        shape = [1 if k in within else length for k, length in enumerate(result.shape)]
        factors = [factor for k in np.unique(first) for factor, _ in self._products[k] or ()]
        return self._new_factors(shape, any(is_complex for _, is_complex in factors))

    def _of_decomposition(self, equation: JaxprEqn) -> list[Any]:
        (matrix,) = types_of(equation.invars)
        *stack, height, width = matrix.shape
        is_complex, count = matrix.dtype.kind == "c", min(height, width)

        own = self._new_factors((*stack, 1, count), is_complex)
        if equation.primitive.name == "eigh":
            return [_Carried(own), Unknown()]

        def padded(products: np.ndarray, length: int) -> np.ndarray:
            """The further vectors of a full SVD are any basis of what remains."""
            ends = [(0, 0)] * (own.ndim - 1) + [(0, length - count)]
            return np.pad(products, ends, constant_values=_ARBITRARY)

        _, left, right = types_of(equation.outvars)
        conjugates = padded(self._times(np.array(_NONE), own, -1), right.shape[-2])
        return [Unknown(), _Carried(padded(own, left.shape[-1])), _Carried(conjugates.mT)]

    def _of_arithmetic(self, equation: JaxprEqn, operands: list[Any]) -> np.ndarray | None:
        name, params, likes = equation.primitive.name, equation.params, types_of(equation.invars)
        products, none = list(map(_products, operands)), np.array(_NONE)
        is_conversion = name == "convert_element_type" and is_inexact(equation.outvars[0].aval)
        keeps_parts = is_conversion and not _loses_imaginary_part(equation)
        if name in _UNCHANGED or keeps_parts:
            return products[0]
        if name in _SUMS:
            return _sum(np.stack(np.broadcast_arrays(*products)), [0])
        match name:
            case "mul" | "div":
                return self._times(products[0], products[1], 1 if name == "mul" else -1)
            case "conj":
                return np.where(products[0] == _ZERO, _ZERO, self._times(none, products[0], -1))
            case "square" | "integer_pow":
                return self._times(none, products[0], params.get("y", 2))
            case "abs":
                return np.where(products[0] == _ARBITRARY, _ARBITRARY, _NONE)
            case "select_n" if is_known(operands[0]):
                return np.choose(np.asarray(operands[0], int), products[1:])
            case "select_n" if not _carries(operands[0]):
                return _sum(np.stack(np.broadcast_arrays(*products[1:])), [0])
            case "gather" | "dynamic_slice" if [
                k for k, v in enumerate(operands) if _carries(v)
            ] == [0]:
                return self._of_choice(equation, products[0])
            case "reduce_sum":
                return _sum(np.broadcast_to(products[0], likes[0].shape), params["axes"])
            case "dot_general":
                whole = [np.broadcast_to(p, a.shape) for p, a in zip(products, likes, strict=True)]
                return _of_dot(self._times, whole, params, equation.outvars[0].aval.shape)  # type: ignore[attr-defined]
        return None


def _of_parts(equation: JaxprEqn, operands: list[Any]) -> _Carried | None:
    """JAX multiplies a complex array by a real one in two parts."""
    name = equation.primitive.name
    match name, operands:
        case "real" | "imag", [whole]:
            return _Part(np.array(_ARBITRARY), name, whole)
        case ("mul" | "div", [_Part() as part, other]) | ("mul", [other, _Part() as part]):
            scalings = (*part.scalings, (name, other))
            is_free = isinstance(other, Unknown) and not _carries(other)
            return dataclasses.replace(part, scalings=scalings) if is_free else None
        case "complex", [_Part(name="real") as a, _Part(name="imag") as b]:
            return a.whole if a.whole is b.whole and a.scalings == b.scalings else None
    return None


def _loses_imaginary_part(conversion: JaxprEqn) -> bool:
    old, new = types_of([*conversion.invars, *conversion.outvars])
    return old.dtype.kind == "c" and new.dtype.kind != "c"


def _of_dot(
    times: Callable[..., np.ndarray], factors: list[np.ndarray], params: Any, shape: Sequence[int]
) -> np.ndarray:
    """Each distinct row of one factor meets each distinct column of the other."""
    lines, places = [], []
    for products, summed, batch in zip(factors, *params["dimension_numbers"], strict=True):
        own = [k for k in range(products.ndim) if k not in (*summed, *batch)]
        sizes = [
            np.prod([products.shape[k] for k in axes], dtype=int) for axes in (batch, own, summed)
        ]
        rows = products.transpose(*batch, *own, *summed).reshape(sizes[0] * sizes[1], sizes[2])
        distinct, place = np.unique(rows, axis=0, return_inverse=True)
        lines.append(distinct)
        places.append(place.reshape(sizes[:2]))
    sums = _sum(times(lines[0][:, None], lines[1][None]), [2])
    return sums[places[0][:, :, None], places[1][:, None]].reshape(shape)
