"""Convolution, as sums of products over a padded copy of the signal."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import Array, Index, once, placed, uniform
from .graph import const
from .indexing import pad
from .products import sum_of_products
from .scalars import scaled, split


def convolve(
    signal: Array, kernel: Array, shape: Sequence[int], dtype: np.dtype, params: dict[str, Any]
) -> Array:
    of_signal, of_kernel, of_result = params["dimension_numbers"]
    rank, config = len(shape), [(0, 0, 0)] * len(shape)
    for axis, ends, step in zip(
        of_signal[2:], params["padding"], params["lhs_dilation"], strict=True
    ):
        config[axis] = (ends[0], ends[1], step - 1)
    zero = uniform((), const(0, signal.dtype))
    padded = once(pad(signal, zero, config))
    lengths = [kernel.shape[axis] for axis in of_kernel[1:]]
    per_group = shape[of_result[1]] // params["feature_group_count"]

    def indices(i: Index, k: Index) -> list[Index]:
        row, feature, *place = (i[axis] for axis in of_result)
        channel = k[0]
        if params["feature_group_count"] > 1:
            channel = scaled(split(feature, per_group)[0], lengths[0], channel)
        taps = [scaled(tap, step) for tap, step in zip(k[1:], params["rhs_dilation"], strict=True)]
        window = map(scaled, place, params["window_strides"], taps)
        return [
            placed(rank, (of_signal, [row, channel, *window])),
            placed(rank, (of_kernel, [feature, *k])),
        ]

    return sum_of_products(shape, dtype, lengths, (padded, kernel), indices)
