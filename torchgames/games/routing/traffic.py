"""The congestion model for one period at a time, in NumPy: equilibria, their derivatives, and counts made feasible."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial

from torchgames.errors import SolverError
from torchgames.games.routing.assignment import Assignment, assign
from torchgames.games.routing.roads import Roads

REMEMBERED_CELLS = 20_000_000
BALANCED = 1e-4  # the imbalance at a node, relative to the largest flow, that rounding explains
STIFFNESS = 100.0  # missing a count by 1% costs as much as an average link
RECONCILING_ROUNDS = 20


class Traffic:
    """Link costs  fixed · p + time · Σ_{k ≥ 1} p_k (flow / capacity)^k,  for coefficients p.

    Args:
        fixed: what each coefficient adds to a link's cost whatever its flow, [links, coefficients].
        time: free-flow times, [links].
        per_capacity: 1 / capacity, or zero for a link that never congests, [links].
        degree: the highest power, whose coefficients come first.
    """

    def __init__(
        self, roads: Roads, fixed: np.ndarray, time: np.ndarray, per_capacity: np.ndarray, degree: int
    ) -> None:
        self.roads, self.fixed, self.time, self.per_capacity, self.degree = roads, fixed, time, per_capacity, degree
        self._solved: dict[bytes, Assignment] = {}

    def costs(self, coefficients: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each link's cost, and its slope in the link's flow."""
        delay, load = np.append(0.0, coefficients[1 : self.degree + 1]), flow * self.per_capacity
        slope = self.time * self.per_capacity * polynomial.polyval(load, polynomial.polyder(delay))
        return self.fixed @ coefficients + self.time * polynomial.polyval(load, delay), slope

    def terms(self, flow: np.ndarray) -> np.ndarray:
        """The costs per unit of each coefficient, [links, coefficients]."""
        terms = self.fixed.copy()
        powers = polynomial.polyvander(flow * self.per_capacity, self.degree)
        terms[:, 1 : self.degree + 1] = self.time[:, None] * powers[:, 1:]
        return terms

    def solver(self) -> Callable[[np.ndarray, np.ndarray, np.ndarray], Assignment]:
        """A function from coefficients, demand and closed links to the equilibrium. Each starts from the last."""
        latest: dict[bytes, Assignment] = {}

        def solve(coefficients: np.ndarray, demand: np.ndarray, closed: np.ndarray) -> Assignment:
            if not ((coefficients >= -1e-12 * coefficients.max()).all() and np.isfinite(coefficients).all()):
                raise SolverError(f"travel times need finite coefficients that are not negative, not {coefficients}")
            layout = _key(demand > 0, closed)
            start, positive = latest[layout].routes if layout in latest else None, coefficients.clip(min=0)
            found = self._remembered(
                _key(coefficients, demand, closed),
                lambda: assign(self.roads, demand, closed, lambda flow: self.costs(positive, flow), start),
            )
            latest[layout] = found
            return found

        return solve

    def jacobian(self, coefficients: np.ndarray, equilibrium: Assignment) -> np.ndarray:
        """How the equilibrium's flows move with the coefficients, [links, coefficients]."""
        return equilibrium.response(
            self.costs(coefficients.clip(min=0), equilibrium.flow)[1], self.terms(equilibrium.flow)
        )

    def reconcile(
        self, coefficients: np.ndarray, counts: np.ndarray, demand: np.ndarray, closed: np.ndarray
    ) -> np.ndarray:
        """Flows that carry the demand and stay close to the counts, which are NaN for uncounted links.

        They are the equilibrium of costs with a stiff spring toward each count, so drivers choose freely only where
        the counts leave it open. A full set of counts is reconciled at free flow, and so whatever the coefficients.
        """
        counted = ~np.isnan(counts)
        if counted.all():
            imbalance = np.abs(self.roads.imbalance(counts, demand)).max()
            if imbalance <= BALANCED * counts.max() and counts.min() >= 0 and not counts[closed].any():
                return counts
            coefficients = np.eye(len(coefficients))[0]
        coefficients, counts = coefficients.clip(min=0), np.nan_to_num(counts)
        typical = (counts[counted].mean() if counted.any() else 0.0) or demand.sum() or 1.0
        spring = STIFFNESS * counted * self.costs(coefficients, counts)[0].mean() / np.hypot(counts, typical / 4)

        def costs(flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cost, slope = self.costs(coefficients, flow)
            return cost + spring * (flow - counts), slope + spring

        def solve() -> Assignment:
            # Any round ends on flows that carry the demand, so there is no failure to report.
            start = self.solver()(coefficients, demand, closed).routes
            return assign(self.roads, demand, closed, costs, start, RECONCILING_ROUNDS)

        return self._remembered(_key(coefficients, demand, closed, counts, counted), solve).flow

    def _remembered(self, key: bytes, solve: Callable[[], Assignment]) -> Assignment:
        """Days often share their demand, and a derivative needs the routes behind an equilibrium that is known."""
        if key not in self._solved:
            self._solved[key] = found = solve()
            while len(self._solved) > max(REMEMBERED_CELLS // (len(key) + found.routes.links.nnz), 1):
                del self._solved[next(iter(self._solved))]
        return self._solved[key]


def _key(*arrays: np.ndarray) -> bytes:
    return b"".join(array.tobytes() for array in arrays)
