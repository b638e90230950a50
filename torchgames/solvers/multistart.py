"""The highest peak of a kinked function: climbs from several starts, and scans that cross its plateaus."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.solvers.ascent import ascend
from torchgames.solvers.jacobian import sum_by

TIE = 1e-6  # a variable leaves its resting value only for this share of its stake
TRESPASS = 1e9  # the price of exceeding a limit, which ranks any point within the limits first
KEPT = 1e-12  # an excess that is only rounding
COARSE = (1 / 8, 1 / 2, 1.0, 2.0, 4.0)
FINE = (1 / 64, 1 / 32, *(step / 16 for step in range(1, 16) if step not in (2, 8)), 1.25, 1.5, 3.0, 8.0)
BETWEEN = (1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4)
ROUNDING = 1e-12  # of the reach
ZOOMS = tuple(4.0**-power for power in range(2, 11))

Function = Callable[[Tensor], tuple[Tensor, Tensor]]  # [points, variables] to [points, parts] and [points, limits]


@dataclass(frozen=True)
class Space:
    """The variables of a search. All are [variables].

    Attributes:
        lower, upper: finite bounds.
        rest: the value to prefer, where the function does not care.
        reach: the size of a large move.
        stake: roughly the share of the function that each one governs.
        part: the term of the function's sum that each one moves. No other term may depend on it.
    """

    lower: Tensor
    upper: Tensor
    rest: Tensor
    reach: Tensor
    stake: Tensor
    part: Tensor

    def snapped(self, points: Tensor) -> Tensor:
        """With each value that is beyond a bound, or within rounding of it, on that bound."""
        near = ROUNDING * self.reach
        return points.where(points > self.lower + near, self.lower).where(points < self.upper - near, self.upper)


class Found(NamedTuple):
    """A point [variables], and there each part's value and its merit, [parts], and each limit's excess."""

    point: Tensor
    value: Tensor
    merit: Tensor
    excess: Tensor

    @property
    def feasible(self) -> bool:
        return bool((self.excess <= KEPT).all())


class _Spent(Exception):
    """A climb has used its evaluations."""


class Search:
    """Maximises a sum of parts, within limits if there is only one part. The best of each part is kept apart.

    Args:
        function: each part's value and each limit's excess, of order one, for a batch of points.
        at_once: the largest batch.

    Attributes:
        best: of all that was evaluated, starting with `first`.
        evaluations, failures: how many points were tried, and at how many the function raised `SolverError`.
    """

    def __init__(self, function: Function, space: Space, first: Tensor, at_once: int) -> None:
        self.function, self.space, self.at_once = function, space, at_once
        self.evaluations, self.failures = 1, 0
        with torch.no_grad():
            self.best = self._best_of(first[None], *function(first[None]))

    def climb(self, start: Tensor, evaluations: int, tolerance: float) -> tuple[Found | None, bool]:
        """The best point on a climb from `start`, and whether the climb ended of its own accord."""
        space, last, found = self.space, self.evaluations + evaluations, None
        unit = space.reach / space.stake.sqrt()  # in which all variables curve alike

        def values(scaled: Tensor) -> Tensor:
            nonlocal found
            if self.evaluations >= last:
                raise _Spent
            self.evaluations += 1
            point = (scaled * unit)[None]
            point = point + (space.snapped(point.detach()) - point).detach()
            value, excess = self.function(point)
            here = self._best_of(space.snapped(point.detach()), value.detach(), excess.detach())
            found, self.best = self._better(found or here, here), self._better(self.best, here)
            return torch.cat([value.sum(-1), excess[0]])

        try:
            ascend(values, start / unit, space.lower / unit, space.upper / unit, tolerance)
        except _Spent:
            return found, False
        except SolverError:
            self.failures += 1
        return found, True

    @torch.no_grad()
    def consider(self, points: Tensor) -> None:
        """Evaluate these points, [points, variables]."""
        for batch in points.split(self.at_once) if len(points) else ():
            self.evaluations += len(batch)
            try:
                self.best = self._better(self.best, self._best_of(batch, *self.function(batch)))
            except SolverError:
                self.failures += len(batch) == 1
                for point in batch[:, None] if len(batch) > 1 else ():
                    self.consider(point)

    def scan(self, evaluations: int) -> None:
        """Try each variable over its range, and then ever closer to its best value, as far as the evaluations go.

        Gradients see neither beyond a plateau nor the exact place of a kink. Parts are scanned side by side.
        """
        space, last = self.space, self.evaluations + evaluations
        order = space.stake.argsort(descending=True)
        order = order[space.part[order].argsort(stable=True)]
        turn = order.argsort() - torch.searchsorted(space.part[order], space.part)  # a variable's rank in its part

        def steps(*sizes: float) -> Tensor:
            return torch.cat([sign * space.reach.new_tensor(sizes)[:, None] * space.reach for sign in (1, -1)])

        passes = [(False, space.rest[None]), (False, steps(*COARSE)), (False, steps(*FINE))]
        for nearby, grid in passes + [(True, steps(zoom / 4, zoom / 2, zoom)) for zoom in ZOOMS]:
            for rank in range(int(turn.max()) + 1):
                current = self.best.point
                points = (grid + nearby * current).clamp(space.lower, space.upper).where(turn == rank, current)
                points = points[(points != current).any(-1)].unique(dim=0)
                if self.evaluations + len(points) > last:
                    return
                self.consider(points)

    @torch.no_grad()
    def shortfall(self, end: Found, depth: float) -> float:
        """How far `end` lies below the best, in the parts in which a valley of this depth lies between the two.

        This is Ursem's (1999) hill-valley test. A climb that stopped on a plateau or a slope found no other peak.
        """
        gap = self.best.value - end.value
        if gap.sum() <= depth:
            return 0.0
        points = end.point.lerp(self.best.point, end.point.new_tensor(BETWEEN)[:, None])
        try:
            lowest = torch.cat([self.function(batch)[0] for batch in points.split(self.at_once)]).amin(0)
        except SolverError:
            return float(gap.sum())
        return float(gap[lowest < end.value - depth].sum())

    def _best_of(self, points: Tensor, value: Tensor, excess: Tensor) -> Found:
        space = self.space
        distance = (points - space.rest).abs() / space.reach
        fuss = sum_by(TIE * space.stake * distance / (1 + distance), space.part, value.shape[-1])
        merit = value - fuss - TRESPASS * (excess - KEPT).clamp(min=0).sum(-1, keepdim=True)
        merit, winner = merit.nan_to_num(-torch.inf).max(0)
        point = points.gather(0, winner[None, space.part])[0]
        return Found(point, value.gather(0, winner[None])[0], merit, excess[winner[0]])

    def _better(self, old: Found, new: Found) -> Found:
        wins = new.merit > old.merit
        point = new.point.where(wins[self.space.part], old.point)
        excess = new.excess if wins[0] else old.excess
        return Found(point, new.value.where(wins, old.value), new.merit.where(wins, old.merit), excess)
