"""Large sparse positive definite systems, in time that grows with their entries.

Unknowns that meet few others, such as the coefficients of one market, are eliminated exactly, in rounds of multiple
minimum degree (Liu, 1985). What is left of a tightly knit network would fill in, but is well conditioned for the
same reason, so conjugate gradients (Hestenes and Stiefel, 1952) solve it.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from torchgames.errors import SolverError
from torchgames.kernels.elimination import eliminate, substitute

FEW_NEIGHBOURS = 12  # a group may have this many, and twice its own size, without much fill
LEAST_PROGRESS = 0.02  # the share of the unknowns that a round must eliminate
SMALL_CORE = 1000  # unknowns that are quicker to factorise than to iterate on
MAX_ITERATIONS = 500


class Plan:
    """The order of elimination for a symmetric pattern of entries, each with a row and a column. Some may repeat.

    Attributes:
        order, rank: the unknowns in that order, and the place of each in it.
        count: how many are eliminated.
        starts, columns: the upper triangle in that order, with its fill.
        upper, target: which of the entries lie in that triangle, and where.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        pattern = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        pattern, left = pattern + pattern.T + sparse.eye_array(size, dtype=bool, format="csr"), np.arange(size)
        rounds: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        while len(left):
            chosen, leaders = _independent_groups(pattern)
            if len(chosen) < LEAST_PROGRESS * len(left):
                break
            rest, own = np.setdiff1d(np.arange(len(left)), chosen, assume_unique=True), pattern[chosen]
            rounds.append((left[chosen], np.diff(own.indptr), left[own.indices]))
            links = pattern[leaders][:, rest]
            pattern, left = (pattern[rest][:, rest] + links.T @ links).tocsr(), left[rest]
        rounds.append((left, np.diff(pattern.indptr), left[pattern.indices]))
        self.order, lengths, neighbours = map(np.concatenate, zip(*rounds, strict=True))
        self.rank, self.count = np.argsort(self.order), size - len(left)
        row, column = np.arange(size).repeat(lengths), self.rank[neighbours]
        keys = np.sort((row * size + column)[row <= column], kind="stable")
        self.starts, self.columns = keys.searchsorted(np.arange(size + 1) * size), keys % size
        row, column = self.rank[rows], self.rank[columns]
        self.upper = np.flatnonzero(row <= column)
        self.target = keys.searchsorted((row * size + column)[self.upper])


class Factor:
    """Of the matrix with these values in the plan's entries, plus a `diagonal`; the whole diagonal times `boost`."""

    def __init__(self, plan: Plan, entries: np.ndarray, diagonal: np.ndarray, boost: float) -> None:
        self.plan, starts = plan, plan.starts
        self.values = np.bincount(plan.target, entries[plan.upper], len(plan.columns)).astype(float, copy=False)
        self.values[starts[:-1]] = (self.values[starts[:-1]] + diagonal[plan.order]) * boost
        definite = eliminate(starts, plan.columns, self.values, plan.count)
        self.diagonal, first = self.values[starts[plan.count : -1]], starts[plan.count]
        if not (definite and (self.diagonal > 0).all()):
            raise SolverError("the information matrix is not positive definite")
        triangle = (self.values[first:], plan.columns[first:] - plan.count, starts[plan.count :] - first)
        upper = sparse.csr_array(triangle, 2 * self.diagonal.shape)
        self.core = upper + sparse.triu(upper, 1).T

    def solve(self, rows: np.ndarray, tolerance: float) -> np.ndarray:
        """For right-hand sides [n, unknowns]. The relative `tolerance` is on the residual of whatever is iterated."""
        plan = self.plan
        x, factor = np.ascontiguousarray(rows.T[plan.order]), (plan.starts, plan.columns, self.values, plan.count)
        substitute(*factor, x, True)
        if len(core := x[plan.count :]):
            found = None if len(core) <= SMALL_CORE or "_direct" in vars(self) else self._iterate(core, tolerance)
            core[:] = self._direct.solve(core) if found is None else found
        substitute(*factor, x, False)
        solution = np.empty(rows.shape)
        solution.T[plan.order] = x
        return solution

    @cached_property
    def _direct(self) -> Any:
        return lu_factor(self.core)

    def _iterate(self, target: np.ndarray, tolerance: float) -> np.ndarray | None:
        """Conjugate gradients on all columns at once, scaled to a unit diagonal. None if they do not converge."""
        scale = self.diagonal[:, None] ** -0.5
        matrix, residual = sparse.csr_array(self.core * scale * scale.T), target * scale
        x, direction, size = np.zeros_like(residual), residual.copy(), np.einsum("ij,ij->j", residual, residual)
        goal = tolerance**2 * size
        for _ in range(MAX_ITERATIONS):
            if not (active := size > goal).any():
                return x * scale
            image = matrix @ direction
            step = active * size / np.where(active, np.einsum("ij,ij->j", direction, image), 1.0)
            residual -= np.multiply(image, step, out=image)
            x += np.multiply(direction, step, out=image)
            earlier, size = size, np.einsum("ij,ij->j", residual, residual)
            direction *= active * size / np.where(active, earlier, 1.0)
            direction += residual
        return None


def lu_factor(matrix: Any) -> Any:
    """SuperLU's factors of a symmetric positive definite matrix."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise SolverError("the information matrix is singular") from error


def _independent_groups(pattern: Any) -> tuple[np.ndarray, np.ndarray]:
    """Groups of unknowns with equal rows, each shorter than its neighbours': their members, and one member of each."""
    degree, starts = np.diff(pattern.indptr).astype(np.int64), pattern.indptr[:-1]
    marks = np.random.default_rng(0).integers(2**40, size=len(degree))
    priority = degree << 40 | np.add.reduceat(marks[pattern.indices], starts) % 2**40
    least = np.minimum.reduceat(priority[pattern.indices], starts) == priority
    leader = np.minimum.reduceat(np.where(least[pattern.indices], pattern.indices, len(least)), starts)
    members = np.flatnonzero(least)
    sizes = np.bincount(leader[members])[leader[members]]
    members = members[degree[members] - sizes <= FEW_NEIGHBOURS + 2 * sizes]
    return members[leader[members].argsort(kind="stable")], members[leader[members] == members]
