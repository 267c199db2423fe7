"""The primitives that the compiler takes, with the parameters and values that it understands.

Anything else is refused. A later JAX may add a parameter that changes what a primitive computes,
and ignoring that parameter would give a wrong answer in silence.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import lax
from jax.extend.core import JaxprEqn, Primitive, primitives

from .._tracing.phases import ARBITRARY_PHASES
from .graph import Unsupported

Check: TypeAlias = Callable[[Any], bool]


def _any(*names: str) -> dict[str, Check]:
    """Parameters that the reader follows whatever their value, or that cannot change a result."""
    return dict.fromkeys(names, lambda _: True)


def _one_of(*known: Any) -> Check:
    return lambda value: value in known


def _with_fields(names: str) -> Check:
    return lambda value: value._fields == tuple(names.split())


def _is_only(name: str) -> Check:
    def check(jaxpr: Any) -> bool:
        if jaxpr is None or len(jaxpr.eqns) != 1:
            return False
        (only,) = jaxpr.eqns
        is_whole = only.invars == jaxpr.invars and only.outvars == jaxpr.outvars
        return is_whole and only.primitive.name == name

    return check


def _is_precision(value: Any) -> bool:
    """The alternative is an algorithm, which rounds the factors to a type of its choice."""
    return value is None or (
        type(value) is tuple and all(isinstance(side, lax.Precision) for side in value)
    )


_NONE, _FLAG = _one_of(None), _one_of(False, True)
_MODE = _one_of(
    lax.GatherScatterMode.CLIP,
    lax.GatherScatterMode.FILL_OR_DROP,
    lax.GatherScatterMode.PROMISE_IN_BOUNDS,
)
# Each function is within a few ulp, but a `Tolerance` may ask for more.
_ACCURACY = {"accuracy": _one_of(None, lax.AccuracyMode.DEFAULT, lax.AccuracyMode.HIGHEST)}
_INDEXED = {"mode": _MODE} | _any("indices_are_sorted", "unique_indices", "out_sharding")
_SCATTER = _INDEXED | {
    "update_consts": lambda consts: not len(consts),
    "dimension_numbers": _with_fields(
        """update_window_dims inserted_window_dims scatter_dims_to_operand_dims
        operand_batching_dims scatter_indices_batching_dims"""
    ),
}
_PRODUCT = {"precision": _is_precision} | _any("preferred_element_type", "out_sharding")
_SPECTRAL = {"subset_by_index": _NONE} | _any("algorithm")
# The ways in which a `scatter` may combine its updates.
SCATTERED = "add", "sub", "mul", "min", "max"
# Equinox marks the loops of Diffrax and Lineax with these, for the sake of `vmap`.
OF_EQUINOX = frozenset(
    "maybe_set nonbatchable select_if_vmap unvmap_all unvmap_any unvmap_max vprim".split()
)

# Each key names the primitives that share those parameters.
_GROUPS: dict[str, dict[str, Check]] = {
    # Elementwise operations.
    """abs acos acosh add add_any and asin asinh atan atan2 atanh ceil clamp complex cosh div eq erf
    floor fmuladd ge gt imag is_finite le le_to lgamma lt lt_to max min ne neg not one_minus_square
    or pow real rem select_n shift_left shift_right_arithmetic shift_right_logical sign sinh square
    sub xor""": {},
    """acospi asinpi atan2pi atanpi bessel_i0e bessel_i1e cospi digamma erf_inv exp2m1 igamma
    igamma_grad_a igammac log2p1 nextafter polygamma regularized_incomplete_beta sinpi tanpi
    zeta""": {},
    "cbrt cos erfc exp exp2 expm1 log log1p log2 logistic rsqrt sin sqrt tan tanh": _ACCURACY,
    "bitcast_convert_type": _any("new_dtype"),
    "conj": _any("input_dtype"),
    "convert_element_type": _any("new_dtype", "weak_type", "sharding"),
    "drop_overflow": _any("modes"),
    "integer_pow": _any("y"),
    "mul": _any("out_dtype"),
    "polynomial": _any("unroll"),
    "round": {
        "rounding_method": _one_of(
            lax.RoundingMethod.AWAY_FROM_ZERO, lax.RoundingMethod.TO_NEAREST_EVEN
        )
    },
    # Operations that make or move entries.
    "fusion_barrier": _any("is_forced"),
    "copy dynamic_update_slice optimization_barrier seed stop_gradient": {},
    "broadcast_in_dim": _any("shape", "broadcast_dimensions", "sharding"),
    "concatenate": _any("dimension"),
    "dynamic_slice": _any("slice_sizes"),
    "empty": _any("shape", "dtype", "out_sharding"),
    "empty2": _any("dtype", "memory_space"),
    "gather": _INDEXED
    | _any("slice_sizes", "fill_value")
    | {
        "dimension_numbers": _with_fields(
            """offset_dims collapsed_slice_dims start_index_map operand_batching_dims
            start_indices_batching_dims"""
        )
    },
    "iota": _any("shape", "dtype", "dimension", "sharding"),
    "name": _any("name"),
    "pad": _any("padding_config"),
    "reshape": _any("new_sizes", "dimensions", "sharding"),
    "reshard": _any("dst_sharding", "concrete_mesh") | {"reduction_order": _NONE},
    "rev squeeze": _any("dimensions"),
    "scatter": _SCATTER | {"update_jaxpr": _NONE},
    **{f"scatter-{op}": _SCATTER | {"update_jaxpr": _is_only(op)} for op in SCATTERED},
    "slice": _any("start_indices", "limit_indices", "strides"),
    "sort": _any("dimension", "num_keys", "is_stable"),
    "split": _any("sizes", "axis"),
    "stack unstack": _any("axis"),
    "tile": _any("reps"),
    "top_k": _any("k", "axis", "is_stable"),
    "transpose": _any("permutation"),
    # Reductions and linear algebra.
    "argmax argmin": _any("axes", "index_dtype"),
    "cholesky geqrf householder_product lu": {},
    "conv_general_dilated": _PRODUCT
    | _any("window_strides", "padding", "lhs_dilation", "rhs_dilation", "feature_group_count")
    | {
        "batch_group_count": _one_of(1),
        "dimension_numbers": _with_fields("lhs_spec rhs_spec out_spec"),
    },
    "cumlogsumexp cummax cummin cumprod cumsum": _any("axis") | {"reverse": _FLAG},
    "dot_general": _PRODUCT | _any("dimension_numbers"),
    "eigh": _SPECTRAL | {"lower": _FLAG, "sort_eigenvalues": _FLAG},
    "fft": {"fft_type": _one_of(*map(lax.FftType, range(4)))} | _any("fft_lengths"),
    "lu_pivots_to_permutation": _any("permutation_size"),
    "qr": {"pivoting": _one_of(False), "full_matrices": _FLAG} | _any("use_magma"),
    "svd": _SPECTRAL | {"full_matrices": _FLAG, "compute_uv": _FLAG},
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": _any(
        "axes", "out_sharding"
    ),
    "triangular_solve": dict.fromkeys(
        ["left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"], _FLAG
    ),
    # Calls and control flow. Derivative and batching rules have done their work by now.
    "call_hi_primitive": _any("_prim"),
    "closed_call": _any("call_jaxpr"),
    "cond": _any("branches", "branches_platforms"),
    "custom_jvp_call": _any("call_jaxpr", "jvp_jaxpr_fun", "num_consts", "symbolic_zeros"),
    "custom_linear_solve": {
        "const_lengths": _with_fields("matvec vecmat solve transpose_solve"),
        **_any("jaxprs"),
    },
    "custom_vjp_call": _any(
        "call_jaxpr", "fwd_jaxpr_thunk", "num_consts", "bwd", "out_trees", "symbolic_zeros"
    ),
    "custom_vmap_call": _any("call", "rule", "in_tree", "out_tree"),
    "jit": _any("jaxpr", "name", "inline", "keep_unused", "donated_invars", "ctx_mesh")
    | _any("in_shardings", "out_shardings", "in_layouts", "out_layouts")
    | {"compiler_options_kvs": _one_of(())},
    "platform_index": _any("platforms"),
    "remat2": _any("jaxpr", "prevent_cse", "differentiated", "policy"),
    "scan": _any("jaxpr", "length", "unroll", "num_consts", "num_carry", "ft_in", "ft_out")
    | {"reverse": _FLAG},
    "while": _any("cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"),
}
SIGNATURES = {name: checks for names, checks in _GROUPS.items() for name in names.split()}
# Anyone may define a primitive, under any name.
_OWN_TO_JAX = {
    value.name: value
    for module in (primitives, lax, lax.linalg)
    for value in vars(module).values()
    if isinstance(value, Primitive)
}


def check_signature(equation: JaxprEqn) -> None:
    """Raise `Unsupported` unless the reader knows all that the equation asks for."""
    name = equation.primitive.name
    if equation.effects:
        raise Unsupported("it has side effects")
    if name in OF_EQUINOX and equation.primitive.impl.__module__.startswith("equinox."):
        return  # Its own implementation is read, and that follows every parameter.
    if name == "name" and equation.params["name"] == ARBITRARY_PHASES:
        raise Unsupported(
            "it may depend on the signs of eigenvectors or singular vectors, which are LAPACK's"
        )
    if name not in SIGNATURES or _OWN_TO_JAX.get(name) not in (None, equation.primitive):
        raise Unsupported(f"the compiler does not take `{name}`")
    for key, value in equation.params.items():
        if key not in SIGNATURES[name]:
            raise Unsupported(f"the compiler does not know the parameter `{key}` of `{name}`")
        if not SIGNATURES[name][key](value):
            raise Unsupported(f"the compiler does not take `{name}` with this `{key}`")
