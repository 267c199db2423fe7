"""How users say that a residual is one function of many examples."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._util.checks import check_type
from .._util.data import as_data, checked_numbers


class PerExample(eqx.Module):
    """The residuals `fn(params, *rows of data, *args)`, one for each example.

    Pass one, or a list of them, in place of a residual function. The solver then gets each row of
    the Jacobian from its own example, for the price of about one gradient in all. A list may also
    hold plain functions of `(params, *args)`, such as a penalty on the weights.

    Each plain function counts as one example, whose rows of the Jacobian are all held at once. A
    `loss` acts on the whole list, `Solution.residual` is a list too, and `has_aux` is refused. The
    problems of a batch share `data`. To give each its own, `jax.vmap` a function that makes the
    `PerExample`.

    Args:
        fn: The residual of one example: a number, an array or any pytree of them.
        data: Arrays, or pytrees of arrays, with a row for each example. They may be traced.

    Examples:
        >>> import jax.numpy as jnp, jaxlm
        >>> t = jnp.linspace(0, 1, 10)
        >>> examples = jaxlm.PerExample(lambda k, t, y: jnp.exp(-k * t) - y, (t, jnp.exp(-3 * t)))
        >>> round(float(jaxlm.least_squares(examples, 1.0).x), 3)
        3.0
    """

    fn: Callable[..., Any]
    data: tuple[Any, ...]

    def __init__(self, fn: Callable[..., Any], data: tuple[Any, ...]) -> None:
        check_type("fn", fn, Callable, "the residual function of one example")
        name = f"`data` of PerExample({getattr(fn, '__name__', type(fn).__name__)})"
        if not isinstance(data, tuple | list):
            raise TypeError(f"The {name} must be a tuple, such as `(inputs, targets)`.")
        self.fn, self.data = fn, checked_numbers(f"The {name}", as_data(tuple(data)))
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self.data)]
        lengths = {shape[0] if shape else 0 for shape in shapes}
        if lengths == {0} and all(shapes):
            raise ValueError(f"The {name} holds no examples.")
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError(
                f"Every array in the {name} needs one row for each example, but their shapes are "
                f"{shapes}. Pass what the examples share in `args`, or close over it."
            )

    def __call__(self, params: Any, *args: Any) -> Any:
        """All the residuals, with a leading axis for the examples."""
        return jax.vmap(lambda row: self.fn(params, *row, *args))(self.data)
