"""Equilibrium among given routes, by paired alternative segments (Bar-Gera, 2010).

Thousands of pairs may choose between the same two stretches of road. Such a detour is one unknown for them all.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from torchgames.games.routing.routes import LinkCosts, Routes, step_length
from torchgames.kernels.detours import balance

MAX_LINEARISATIONS, MAX_SWEEPS = 6, 200


class Detours:
    """The distinct ways in which a route differs from the main route of its pair, which is the busiest.

    Attributes:
        links: 1 where a detour adds flow and −1 where it takes it away, [detours, links].
        side, main: each route that is not a main one, and the main route of its pair, [sides].
        detour, sign: which detour it is, and 1 if that leads onto it or −1 if it leads off, [sides].
    """

    def __init__(self, routes: Routes) -> None:
        self.routes, number = routes, np.arange(len(routes.flow))
        busiest = -routes.flow == routes.least(-routes.flow)
        main = routes.least(np.where(busiest, number, len(number)))
        self.side = (main != number).nonzero()[0]
        self.main = main[self.side]
        # Random weights on the links tell detours apart, and what two routes share cancels exactly.
        signature = routes.links @ _weights(routes.links.shape[1])
        difference = signature[self.side] - signature[self.main]
        _, example, self.detour = np.unique(np.abs(difference), return_index=True, return_inverse=True)
        self.sign = np.where(difference == difference[example][self.detour], 1.0, -1.0)
        self.links = routes.links[self.side[example]] - routes.links[self.main[example]]

    def reroute(self, costs: LinkCosts, flow: np.ndarray, goal: float) -> np.ndarray:
        """Route flows at which the detours could save at most about `goal`, from the link flows `flow`."""
        on_side = self.routes.flow[self.side]
        on_main = self.routes.flow[self.main] / np.bincount(self.main)[self.main]  # shared out among its sides
        ahead, back = np.where(self.sign > 0, (on_main, on_side), (on_side, on_main))
        lower, upper = -np.bincount(self.detour, back), np.bincount(self.detour, ahead)
        shift = self._shifts(costs, flow, lower, upper, goal)
        # Every pair moves the same share of what it can.
        share = np.divide(shift, np.where(shift > 0, upper, lower), out=np.zeros_like(shift), where=shift != 0)
        share, onto = share[self.detour], self.sign * shift[self.detour] > 0
        to_side, to_main = share * onto * on_main, share * ~onto * on_side
        moved = self.routes.flow.copy()
        moved[self.side] = on_side - to_main + to_side
        moved[self.main] = np.bincount(self.main, on_main - to_side + to_main)[self.main]
        return moved

    def _shifts(
        self, costs: LinkCosts, flow: np.ndarray, lower: np.ndarray, upper: np.ndarray, goal: float
    ) -> np.ndarray:
        """How much flow takes each detour, by Newton steps on Beckmann's potential, [detours]."""
        links, by_link, shift = self.links, self.links.T, np.zeros(len(lower))
        rows = links.indptr.astype(np.int64), links.indices.astype(np.int32), links.data
        for _ in range(MAX_LINEARISATIONS):
            cost, slope = costs(flow)
            excess, least, most = links @ cost, lower - shift, upper - shift
            if -excess @ np.where(excess > 0, least, most) <= goal:
                break
            balance(*rows, slope, excess, least, most, goal / 2, MAX_SWEEPS, step := np.zeros_like(shift))
            change = by_link @ step
            length = step_length(costs, flow, change, step @ excess)
            step, flow = length * step, (flow + length * change).clip(min=0)
            shift = np.where(step == least, lower, np.where(step == most, upper, shift + step))
        return shift.clip(lower, upper)


@lru_cache(maxsize=1)
def _weights(count: int) -> np.ndarray:
    """Whole numbers whose sums along a route are exact in floating point."""
    return np.random.default_rng(0).integers(2**42, size=count).astype(float)
