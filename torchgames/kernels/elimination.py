"""A sparse Cholesky factorisation that stops after some rows. Row k has the columns[starts[k] : starts[k + 1]].

The rows are those of an upper triangle. Each is sorted, starts on the diagonal, and has room for all that fills in.
"""

from __future__ import annotations

import math

import numpy as np

from torchgames.kernels.compiling import kernel


@kernel
def eliminate(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, count: int) -> bool:
    """Overwrite `count` rows with the factor's, and the rest with the Schur complement. False if it is not definite."""
    for k in range(count):
        row, where = values[starts[k] : starts[k + 1]], columns[starts[k] : starts[k + 1]]
        if not row[0] > 0:
            return False
        pivot = math.sqrt(row[0])
        for entry in range(len(row)):
            row[entry] /= pivot
        for entry in range(1, len(row)):
            factor, place = row[entry], np.uint64(starts[where[entry]])
            for later in range(entry, len(row) * (factor != 0)):
                while columns[place] != where[np.uint64(later)]:
                    place += np.uint64(1)
                values[place] -= factor * row[np.uint64(later)]
                place += np.uint64(1)
    return True


@kernel
def substitute(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, count: int, x: np.ndarray, forward: bool
) -> None:
    """Forward or back substitution, in place, with the first `count` rows. `x` is [unknowns, right-hand sides]."""
    for turn in range(count):
        k = turn if forward else count - 1 - turn
        for side in range(x.shape[1] * forward):
            x[k, side] /= values[starts[k]]
        for entry in range(starts[k] + 1, starts[k + 1]):
            factor, (source, target) = values[entry], (k, columns[entry]) if forward else (columns[entry], k)
            for side in range(x.shape[1]):
                x[target, side] -= factor * x[source, side]
        for side in range(x.shape[1] * (not forward)):
            x[k, side] /= values[starts[k]]
