"""Small normal equations, as one matrix over the coefficients and then what they share.

The loops skip zeros, of which a network of markets has many. Tied coefficients are summed into the row `tie` of the
first of them, and those that are not `free` are left out.
"""

from __future__ import annotations

import math

import numpy as np

from torchgames.kernels.compiling import kernel


@kernel
def bordered(
    information: np.ndarray,
    precision: np.ndarray,
    own: np.ndarray,
    by_shared: np.ndarray,
    shared_precision: np.ndarray,
    tie: np.ndarray,
    free: np.ndarray,
    boost: float,
) -> np.ndarray:
    """The upper triangle of the data's information plus the prior's, with `boost` on the coefficients' diagonal."""
    size, shared = by_shared.shape
    matrix, diagonal = np.zeros((size + shared, size + shared)), np.zeros(size)
    for i in range(size):
        for j in range(size):
            if information[i, j] and free[i] and free[j]:
                matrix[tie[i], tie[j]] += information[i, j]
        diagonal[tie[i]] += free[i] * precision[i] * own[i] ** 2
        for a in range(shared):
            matrix[tie[i], size + a] += free[i] * precision[i] * own[i] * by_shared[i, a]
            for b in range(shared):
                matrix[size + a, size + b] += precision[i] * by_shared[i, a] * by_shared[i, b]
    for i in range(size):
        matrix[i, i] = (matrix[i, i] + (diagonal[i] if diagonal[i] > 0 else 1.0)) * boost
    for a in range(shared):
        matrix[size + a, size + a] += shared_precision[a]
    return matrix


@kernel
def factorise(matrix: np.ndarray) -> bool:
    """Overwrite the upper triangle with U such that UᵀU is the matrix. False if it is not positive definite."""
    size = len(matrix)
    columns = np.zeros(size, np.int64)
    for k in range(size):
        if not matrix[k, k] > 0:
            return False
        matrix[k, k], count = math.sqrt(matrix[k, k]), 0
        for j in range(k + 1, size):
            if matrix[k, j]:
                matrix[k, j] /= matrix[k, k]
                columns[count], count = j, count + 1
        for first in range(count):
            i = columns[first]
            for second in range(first, count):
                matrix[i, columns[second]] -= matrix[k, i] * matrix[k, columns[second]]
    return True


@kernel
def solve(
    factor: np.ndarray, tie: np.ndarray, free: np.ndarray, own: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For right-hand sides [rows, coefficients] and [rows, shared], the solutions in the same form."""
    (rows, size), whole = own.shape, len(factor)
    x = np.zeros((whole, rows))
    for row in range(rows):
        for i in range(size):
            x[tie[i], row] += free[i] * own[row, i]
        for i in range(size, whole):
            x[i, row] = shared[row, i - size]
    for k in range(whole):
        for row in range(rows):
            x[k, row] /= factor[k, k]
        for j in range(k + 1, whole):
            entry = factor[k, j]
            if entry:
                for row in range(rows):
                    x[j, row] -= entry * x[k, row]
    for k in range(whole - 1, -1, -1):
        for j in range(k + 1, whole):
            entry = factor[k, j]
            if entry:
                for row in range(rows):
                    x[k, row] -= entry * x[j, row]
        for row in range(rows):
            x[k, row] /= factor[k, k]
    own_step, shared_step = np.zeros(own.shape), np.zeros(shared.shape)
    for row in range(rows):
        for i in range(size):
            own_step[row, i] = free[i] * x[tie[i], row]
        for i in range(size, whole):
            shared_step[row, i - size] = x[i, row]
    return own_step, shared_step
