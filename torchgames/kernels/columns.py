"""Statistics of each column of an array [periods, columns], in which NaN is left out."""

from __future__ import annotations

import numpy as np

from torchgames.kernels.compiling import kernel


@kernel
def winsorised(values: np.ndarray, stride: int, widths: float, any_origin: bool) -> np.ndarray:
    """See `likelihood.outliers.winsorised`. The range is that of every `stride`th period."""
    (periods, columns), kept = values.shape, len(values) // stride // 10 + 2
    result, ends, limits = np.zeros(values.shape), np.zeros((2, kept)), np.zeros((2, columns))
    for column in range(columns):
        count = 0
        for t in range(0, periods, stride):
            if np.isnan(values[t, column]):
                continue
            for side in range(2):  # an insertion sort that keeps the least few values, and the least few negated
                value, place = values[t, column] * (1 - 2 * side), min(count, kept)
                while place > 0 and ends[side, place - 1] > value:
                    if place < kept:
                        ends[side, place] = ends[side, place - 1]
                    place -= 1
                if place < kept:
                    ends[side, place] = value
            count += 1
        trimmed = max(min((count + 8) // 10, (count - 1) // 2), 0)
        low, high = ends[0, trimmed], -ends[1, trimmed]
        width = max(high - low, 0.0 if any_origin else min(abs(low), abs(high)))
        reach = widths * width if count and width > 0 else np.inf
        limits[0, column], limits[1, column] = low - reach, high + reach
    for t in range(periods):
        for column in range(columns):
            value = values[t, column]
            value = limits[0, column] if value < limits[0, column] else value
            result[t, column] = limits[1, column] if value > limits[1, column] else value
    return result
