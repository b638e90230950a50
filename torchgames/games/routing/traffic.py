"""The congestion model for one period at a time, in NumPy: equilibria, their derivatives, and counts made feasible."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial import polynomial

from torchgames.errors import InputError, SolverError
from torchgames.games.routing.assignment import Assignment, assign
from torchgames.games.routing.roads import Roads
from torchgames.games.routing.routes import Routes

REMEMBERED_CELLS = 20_000_000
BALANCED = 1e-4  # the imbalance at a node, relative to the largest flow, that rounding explains
STIFFNESS = 100.0  # missing a count by 1% costs as much as an average link
RECONCILING_ROUNDS = 12


class Traffic:
    """Link costs  fixed · p + toll · p_0 + time · Σ_{k ≥ 1} p_k (flow / capacity)^k,  for coefficients p.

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
        self._latest: dict[bytes, Routes] = {}

    def __copy__(self) -> Traffic:
        """The same model with nothing remembered."""
        return Traffic(self.roads, self.fixed, self.time, self.per_capacity, self.degree)

    def costs(self, coefficients: np.ndarray, toll: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each link's cost, and its slope in the link's flow."""
        delay, load = np.append(0.0, coefficients[1 : self.degree + 1]), flow * self.per_capacity
        slope = self.time * self.per_capacity * polynomial.polyval(load, polynomial.polyder(delay))
        return self.fixed @ coefficients + toll * coefficients[0] + self.time * polynomial.polyval(load, delay), slope

    def terms(self, toll: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """The costs per unit of each coefficient, [links, coefficients]."""
        terms = self.fixed.copy()
        terms[:, 0] += toll
        powers = polynomial.polyvander(flow * self.per_capacity, self.degree)
        terms[:, 1 : self.degree + 1] = self.time[:, None] * powers[:, 1:]
        return terms

    def equilibrium(
        self, coefficients: np.ndarray, demand: np.ndarray, closed: np.ndarray, toll: np.ndarray
    ) -> Assignment:
        """The search starts from the routes of the last one, if the same pairs travel and the same links are open."""
        if not ((coefficients >= -1e-12 * coefficients.max()).all() and np.isfinite(coefficients).all()):
            raise SolverError(f"travel times need finite coefficients that are not negative, not {coefficients}")
        layout, costs = _key(demand > 0, closed), partial(self.costs, coefficients.clip(min=0), toll)
        if (paid := costs(np.zeros_like(toll))[0] < 1e-12 * coefficients[0] * toll.clip(max=0)).any():
            tail, head = self.roads.ends[paid.argmax()]
            raise InputError(f"a negative toll pays drivers more than the link from {tail} to {head} costs them")
        start = self._latest.get(layout)
        found = self._remembered(
            _key(coefficients, demand, closed, toll), lambda: assign(self.roads, demand, closed, costs, start)
        )
        self._latest = {layout: found.routes}
        return found

    def jacobian(
        self, coefficients: np.ndarray, demand: np.ndarray, closed: np.ndarray, toll: np.ndarray
    ) -> np.ndarray:
        """How the equilibrium's flows move with the coefficients, [links, coefficients]."""
        flow = self.equilibrium(coefficients, demand, closed, toll).flow
        return self.response(coefficients, demand, closed, toll, self.terms(toll, flow))

    def response(
        self, coefficients: np.ndarray, demand: np.ndarray, closed: np.ndarray, toll: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """How the equilibrium's flows move with a change of the link costs, [links] or [links, changes]."""
        found = self.equilibrium(coefficients, demand, closed, toll)
        return found.response(self.costs(coefficients.clip(min=0), toll, found.flow)[1], change)

    def conserves(self, counts: np.ndarray, demand: np.ndarray, closed: np.ndarray) -> bool:
        """Whether every link is counted, and up to rounding all that reaches a node leaves it or ends there."""
        imbalance = np.abs(self.roads.imbalance(counts, demand)).max()
        return bool(imbalance <= BALANCED * counts.max() and counts.min() >= 0 and not counts[closed].any())

    def reconcile(
        self, coefficients: np.ndarray, counts: np.ndarray, demand: np.ndarray, closed: np.ndarray, toll: np.ndarray
    ) -> np.ndarray:
        """Flows that carry the demand and stay close to the counts, which are NaN for uncounted links.

        They are the equilibrium of costs with a stiff spring toward each count, so drivers choose freely only where
        the counts leave it open. A full set of counts is reconciled at free flow, and so whatever the coefficients.
        """
        if self.conserves(counts, demand, closed):
            return counts
        if (counted := ~np.isnan(counts)).all():
            coefficients = np.eye(len(coefficients))[0]
        coefficients, counts = coefficients.clip(min=0), np.nan_to_num(counts)
        typical = (counts[counted].mean() if counted.any() else 0.0) or demand.sum() or 1.0
        spring = STIFFNESS * counted * self.costs(coefficients, toll, counts)[0].mean() / np.hypot(counts, typical / 4)

        def costs(flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cost, slope = self.costs(coefficients, toll, flow)
            return cost + spring * (flow - counts), slope + spring

        def solve() -> Assignment:
            # Any round ends on flows that carry the demand, so there is no failure to report.
            start = self.equilibrium(coefficients, demand, closed, toll).routes
            return assign(self.roads, demand, closed, costs, start, RECONCILING_ROUNDS)

        return self._remembered(_key(coefficients, demand, closed, toll, counts, counted), solve).flow

    def _remembered(self, key: bytes, solve: Callable[[], Assignment]) -> Assignment:
        """Days often share their demand, and a derivative needs the routes behind an equilibrium that is known."""
        if key not in self._solved:
            self._solved[key] = found = solve()
            while len(self._solved) > max(REMEMBERED_CELLS // (len(key) + found.routes.links.nnz), 1):
                del self._solved[next(iter(self._solved))]
        return self._solved[key]


def _key(*arrays: np.ndarray) -> bytes:
    return b"".join(array.tobytes() for array in arrays)
