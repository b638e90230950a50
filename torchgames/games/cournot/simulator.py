"""The random games of Feik, Pinson and Paccagnan, on their network or any other."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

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

_RANGES = {
    "intercept": (0.8, 1.2),
    "signal": (0.1, 0.3),
    "slope": (0.2, 0.4),
    "cost": (0.1, 0.4),
    "quadratic_cost": (0.5, 1.0),
}


class Simulator:
    """One random Cournot game with known coefficients, and noisy observations of its equilibria.

    Attributes:
        game, coefficients, capacity: the truth.
    """

    def __init__(self, seed: int = 0, links: Sequence[Link] = tuple(PAPER_LINKS)) -> None:
        self.game = Cournot(links)
        self.random = np.random.default_rng(seed)
        self.capacity = self._uniform(0.3, 1.0, len(links))
        blocks = {block.name: self._uniform(*_RANGES[block.name], block.size) for block in self.game.blocks}
        self.coefficients = self.game.join(blocks)

    def contexts(self, periods: int) -> Context:
        """Fresh contexts, with each market's signal uniform on [−3, 3]."""
        signal = self._uniform(-3, 3, periods, len(self.game.markets))[:, self.game.market, None]
        return {"capacity": self.capacity.expand(periods, -1), "signal": signal}

    def sample(self, periods: int, noise: float = 0.0, *, prices: bool = False) -> Observations:
        """Fresh periods: x* + noise · ‖x*‖ / √links · ε, clipped to the bounds. Prices get noise in the same way."""
        if periods < 1 or not 0 <= noise < np.inf:
            raise InputError(f"periods must be at least 1 and noise at least 0, not {periods} and {noise}")
        context = self.contexts(periods)
        exact = self.game.equilibrium(self.coefficients, context).action
        action = self.game.feasible_set(context).project(self._perturb(exact, noise))
        if not prices:
            return Observations(context, action)
        price = self.game.outcomes(self.coefficients, exact, context)["price"]
        return Observations(context, action, {"price": self._perturb(price, noise)})

    def stream(self, noise: float = 0.0, chunk: int = 256) -> Iterator[Observations]:
        """Chunks of fresh periods, without end."""
        while True:
            yield self.sample(chunk, noise)

    def table(self, periods: int, noise: float = 0.0, *, prices: bool = False) -> pd.DataFrame:
        """`sample`, as a table with one row per period and link."""
        observations = self.sample(periods, noise, prices=prices)
        context, action, outcomes = observations.batch
        return pd.DataFrame(
            {"period": np.repeat(observations.periods, len(self.capacity))}
            | {name: np.tile(labels, periods) for name, labels in self.game.action_labels.items()}
            | {name: values.flatten().numpy() for name, values in {"quantity": action, **context, **outcomes}.items()}
        )

    def _uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return torch.from_numpy(self.random.uniform(low, high, shape))

    def _perturb(self, exact: Tensor, noise: float) -> Tensor:
        shock = torch.from_numpy(self.random.standard_normal(tuple(exact.shape)))
        return exact + noise * exact.square().mean(-1, keepdim=True).sqrt() * shock
