"""The random games of Feik, Pinson and Paccagnan, on their network or any other."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.batch import Context, Observations
from torchgames.data.panel import Link
from torchgames.errors import InputError
from torchgames.games.cournot.game import Cournot

# The markets of each firm in the paper's Figure 1.
_MARKETS = "1 12 2 3 1 134 4 34 3 46 45 5 5 6 57 57 67 7 7 7"
PAPER_LINKS: list[Link] = [(str(firm), market) for firm, own in enumerate(_MARKETS.split(), 1) for market in own]

REPAIR = 0.2  # the chance that an outage ends in a period

RANGES = {
    "capacity": (0.3, 1.0),
    "intercept": (0.8, 1.2),
    "signal": (0.1, 0.3),
    "slope": (0.2, 0.4),
    "cost": (0.1, 0.4),
    "cost_fuel": (0.05, 0.15),
    "quadratic_cost": (0.5, 1.0),
}


class Simulator:
    """One random Cournot game with known coefficients, and noisy observations of its equilibria.

    Args:
        seed: for the game and its data.
        links: the (firm, market) pairs. By default the paper's 20 firms in 7 markets.
        shocks: the standard deviation of the hidden shocks to each market's demand and each link's cost.
        persistence: their autocorrelation. They go on from one call to the next.
        outages: the share of periods in which a link has no capacity. Each outage lasts five periods on average.
        cost_shifter: whether costs move with an observed `cost_fuel`.
        ranges: the (low, high) to draw `capacity` or a block of coefficients from, in place of the paper's.

    Attributes:
        game, coefficients, capacity: the truth. Replace the last two to simulate a market of your own choosing.
        hidden: the shocks of the last sample, as entries of its context.
    """

    def __init__(
        self,
        seed: int = 0,
        links: Sequence[Link] = tuple(PAPER_LINKS),
        *,
        shocks: float = 0.0,
        persistence: float = 0.9,
        outages: float = 0.0,
        cost_shifter: bool = False,
        ranges: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        if not (0 <= shocks < np.inf and 0 <= persistence < 1 and 0 <= outages < 0.8):
            raise InputError("shocks must be at least 0, persistence from 0 to below 1, and outages below 0.8")
        if (ranges := RANGES | dict(ranges or {})).keys() - RANGES.keys():
            raise InputError(f"ranges are for {', '.join(RANGES)}, not {', '.join(ranges.keys() - RANGES.keys())}")
        self.game = Cournot(links, cost_shifters=["cost_fuel"] * cost_shifter)
        self.random = np.random.default_rng(seed)
        self.capacity = self._uniform(*ranges["capacity"], len(links))
        blocks = {block.name: self._uniform(*ranges[block.name], block.size) for block in self.game.blocks}
        self.coefficients = self.game.join(blocks)
        self.shocks, self.persistence, self.outages = shocks, persistence, outages
        self.hidden: dict[str, Tensor] = {}
        self._levels: np.ndarray | None = None
        self._down = np.zeros(len(links), dtype=bool)

    def contexts(self, periods: int) -> Context:
        """Fresh contexts, with each market's signal uniform on [−3, 3]."""
        signal = self._uniform(-3, 3, periods, len(self.game.markets))[:, self.game.market, None]
        context = {"capacity": self.capacity.expand(periods, -1), "signal": signal}
        if self.game.cost_shifters:
            context["cost"] = self._uniform(-1, 1, periods, len(self.capacity), 1)
        return context | {"capacity": self.capacity * self._running(periods)} if self.outages else context

    def sample(self, periods: int, noise: float = 0.0, *, prices: bool = False) -> Observations:
        """Fresh periods: x* + noise · ‖x*‖ / √links · ε, clipped to the bounds. Prices get noise in the same way."""
        if periods < 1 or not 0 <= noise < np.inf:
            raise InputError(f"periods must be at least 1 and noise at least 0, not {periods} and {noise}")
        context = self.contexts(periods)
        self.hidden = self._hidden(periods) if self.shocks else {}
        exact = self.game.equilibrium(self.coefficients, {**context, **self.hidden}).action
        action = self.game.feasible_set(context).project(self._perturb(exact, noise))
        if not prices:
            return Observations(context, action)
        price = self.game.outcomes(self.coefficients, exact, {**context, **self.hidden})["price"]
        return Observations(context, action, {"price": self._perturb(price, noise)})

    def stream(self, noise: float = 0.0, chunk: int = 256) -> Iterator[Observations]:
        """Chunks of fresh periods, without end."""
        while True:
            yield self.sample(chunk, noise)

    def table(self, periods: int, noise: float = 0.0, *, prices: bool = False) -> pd.DataFrame:
        """`sample`, as a table with one row per period and link."""
        observations = self.sample(periods, noise, prices=prices)
        context, action, outcomes = observations.batch
        context = {"cost_fuel" if name == "cost" else name: values for name, values in context.items()}
        return pd.DataFrame(
            {"period": np.repeat(observations.periods, len(self.capacity))}
            | {name: np.tile(labels, periods) for name, labels in self.game.action_labels.items()}
            | {name: values.flatten().numpy() for name, values in {"quantity": action, **context, **outcomes}.items()}
        )

    def _hidden(self, periods: int) -> dict[str, Tensor]:
        markets = len(self.game.markets)
        levels = self.shocks * self.random.standard_normal((periods, markets + len(self.capacity)))
        for level in levels:
            if self._levels is not None:
                level[:] = self.persistence * self._levels + (1 - self.persistence**2) ** 0.5 * level
            self._levels = level
        demand, cost = torch.from_numpy(levels).tensor_split([markets], 1)
        return {"demand_shock": demand[:, self.game.market], "cost_shock": cost}

    def _running(self, periods: int) -> Tensor:
        """A Markov chain for each link, [periods, links]."""
        failure, down = REPAIR * self.outages / (1 - self.outages), []
        for chance in self.random.random((periods, len(self.capacity))):
            self._down = chance < np.where(self._down, 1 - REPAIR, failure)
            down.append(self._down)
        return torch.from_numpy(~np.stack(down))

    def _uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return torch.from_numpy(self.random.uniform(low, high, shape))

    def _perturb(self, exact: Tensor, noise: float) -> Tensor:
        shock = torch.from_numpy(self.random.standard_normal(tuple(exact.shape)))
        return exact + noise * exact.square().mean(-1, keepdim=True).sqrt() * shock
