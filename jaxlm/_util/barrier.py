"""A barrier to fusion for XLA's CPU compiler. An accelerator wants its kernels fused."""

from functools import partial

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._backend import lower_fusion_barrier
from .arrays import Tree


def stored_on_cpu(tree: Tree, is_forced: bool = False) -> Tree:
    """The identity. Its derivatives, in both modes, are barriers too.

    Some versions of XLA keep a barrier only in the form of a call, which must be worth its price.
    """
    return jax.tree.map(partial(_barrier.bind, is_forced=is_forced), tree)


_barrier = Primitive("fusion_barrier")
_barrier.def_impl(lambda array, **_: array)
_barrier.def_abstract_eval(lambda array, **_: array)
ad.deflinear2(_barrier, lambda cotangent, _, **params: [_barrier.bind(cotangent, **params)])
batching.defvectorized(_barrier)
mlir.register_lowering(_barrier, lambda _, array, **params: [array])
mlir.register_lowering(_barrier, lower_fusion_barrier, platform="cpu")
