"""How much work a design may take. It follows from the problem's size, never from the clock, so results repeat."""

from __future__ import annotations

from dataclasses import dataclass

from torchgames.games.routing.game import Routing
from torchgames.likelihood.uncertainty import CELLS_AT_ONCE, Uncertainty
from torchgames.results.what_if.scenario import World

# Work is counted in cells: the cost of one link of a market in one period.
SEARCH, MEAN, INTERVAL, CURVES = 6e8, 2e5, 2e7, 3e7
PER_NETWORK, PER_ROAD, PER_PAIR, PER_COUPLED_LINK = 300_000, 100, 100, 100
LEAST_EVALUATIONS, LEAST_FOR_MEAN, LEAST_FOR_INTERVAL = 150, 2, 20


@dataclass(frozen=True)
class Effort:
    """`cells` is the work of solving all periods once."""

    cells: int

    @classmethod
    def of(cls, world: World) -> Effort:
        links = len(world.game.owner)
        if isinstance(world.game, Routing):  # days with the same trips are solved once
            days = len(world.context["demand"].unique(dim=0))
            return cls(days * (PER_NETWORK + PER_ROAD * links + PER_PAIR * len(world.game.pairs)))
        coupled = getattr(world.game.feasible_set(world.context), "matrix", None) is not None
        return cls(world.periods * links * (PER_COUPLED_LINK if coupled else 1))

    @property
    def evaluations(self) -> int:
        """How many policies a search may try."""
        return max(int(SEARCH / self.cells), LEAST_EVALUATIONS)

    @property
    def at_once(self) -> int:
        return max(CELLS_AT_ONCE // self.cells, 1)

    @property
    def curve_points(self) -> int:
        return int(CURVES / self.cells)

    def for_mean(self, uncertainty: Uncertainty) -> Uncertainty:
        """Few draws serve: each comes with its negative, so the mean has no sampling error to first order."""
        return Uncertainty(uncertainty.errors[: max(int(MEAN / self.cells / 2), LEAST_FOR_MEAN)])

    def for_interval(self, uncertainty: Uncertainty) -> Uncertainty:
        return Uncertainty(uncertainty.errors[: max(int(INTERVAL / self.cells / 2), LEAST_FOR_INTERVAL)])
