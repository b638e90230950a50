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


@kernel
def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the variance and the count. The first two are zero where the count is."""
    columns = values.shape[1]
    mean, variance, count = np.zeros(columns), np.zeros(columns), np.zeros(columns)
    for t in range(len(values)):
        for column in range(columns):
            if not np.isnan(values[t, column]):
                mean[column], count[column] = mean[column] + values[t, column], count[column] + 1
    for column in range(columns):
        mean[column] /= max(count[column], 1.0)
    for t in range(len(values)):
        for column in range(columns):
            if not np.isnan(values[t, column]):
                variance[column] += (values[t, column] - mean[column]) ** 2 / count[column]
    return mean, variance, count


@kernel
def autocorrelation(values: np.ndarray, lag: int, winsor: float, pooled: float, alone: float) -> tuple[float, bool]:
    """See `likelihood.persistence.autocorrelation`."""
    (mean, variance, _), standard = moments(values), np.zeros(values.shape)
    for t in range(len(values)):
        for column in range(values.shape[1]):
            value = (values[t, column] - mean[column]) / np.sqrt(variance[column])
            standard[t, column] = np.copysign(winsor, value) if abs(value) > winsor else value
    (mean, variance, count), sums, squares, pairs = moments(standard), np.zeros(len(mean)), np.zeros(len(mean)), 0.0
    for t in range(lag, len(values)):
        for column in range(values.shape[1]):
            product = (standard[t, column] - mean[column]) * (standard[t - lag, column] - mean[column])
            if not np.isnan(product):
                product, pairs = product + variance[column] / (count[column] - 1), pairs + variance[column]
                sums[column], squares[column] = sums[column] + product, squares[column] + product**2
    total, square, single = 0.0, 0.0, False
    for column in range(len(sums)):
        total, square = total + sums[column], square + squares[column]
        single |= sums[column] > alone * np.sqrt(squares[column])
    return min(total / pairs, 1.0) if total > 0 else 0.0, single or total > pooled * np.sqrt(square)
