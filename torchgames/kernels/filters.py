"""The recursions of the forecaster's filters, over series [ticks, series] with NaN for what is missing."""

import numpy as np

from torchgames.kernels.compiling import kernel


@kernel
def discounted_sums(values: np.ndarray, decay: float, before: np.ndarray) -> np.ndarray:
    """s_t = (x_t, 1) + decay · s_{t − lag}, [ticks, 2, series], after the rows `before` [lag, 2, series]."""
    sums, lag = np.empty((len(values), 2, values.shape[1])), len(before)
    for tick in range(len(values)):
        earlier = before[tick] if tick < lag else sums[tick - lag]
        for series in range(values.shape[1]):
            value = values[tick, series]
            seen = value == value
            sums[tick, 0, series] = decay * earlier[0, series] + (value if seen else 0.0)
            sums[tick, 1, series] = decay * earlier[1, series] + (1.0 if seen else 0.0)
    return sums


@kernel
def censored_levels(lower: np.ndarray, upper: np.ndarray, decay: float, before: np.ndarray) -> np.ndarray:
    """s_t = decay · s_{t − 1} moved into [lower_t, upper_t], after the row `before`."""
    levels = np.empty(lower.shape)
    for tick in range(len(lower)):
        for series in range(lower.shape[1]):
            level = decay * (levels[tick - 1, series] if tick else before[series])
            if level < lower[tick, series]:
                level = lower[tick, series]
            elif level > upper[tick, series]:
                level = upper[tick, series]
            levels[tick, series] = level
    return levels
