"""How strongly the shifters of supply move play in a linear market, where the likelihood uses them as instruments."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.estimators.gmm.clusters import Clusters
from torchgames.estimators.gmm.instruments import STRONG, Instruments, listed
from torchgames.games.base import Game
from torchgames.games.markets.market import INSTRUMENT, as_market
from torchgames.solvers.jacobian import sum_by

MOST_CELLS = 200_000  # the last periods with about this many actions in all are plenty to tell strong from weak
SPARE_PERIODS = 4


class FirstStage(NamedTuple):
    """The instruments that vary, and their effective F statistic."""

    names: list[str]
    strength: float

    @classmethod
    def of(cls, game: Game, batch: Batch) -> FirstStage | None:
        """The regression of play on the instruments, pooled over demand curves, each with its own line on its signals.

        Play is what moves along a curve: a market's supply, or a product's price. None if no demand is estimated.
        """
        if (market := as_market(game)) is None or not batch.outcomes or len(batch.action) < SPARE_PERIODS:
            return None
        context, action, _ = batch.take(slice(-max(MOST_CELLS // len(game.owner), 4 * SPARE_PERIODS), None))
        curve, present = market.slot("intercept"), market.present(context)

        def total(values: Tensor) -> Tensor:
            return sum_by(values.where(present, 0.0), curve, int(curve.max()) + 1).T

        count, play, bound = total(torch.ones_like(action)), total(action), context[market.bound_name]
        seen, (signals, costs) = (count > 0) & ~play.isnan(), market.shifters(context)
        if int(seen.sum()) < SPARE_PERIODS + (1 + len(market.signals)) * int(seen.any(1).sum()):
            return None
        supply = {name: total(x) / count for name, x in zip(market.cost_shifters, costs.unbind(-1), strict=True)}
        supply |= {market.bound_name: total(bound.where(bound.isfinite(), 0.0)), "entry and exit": count}
        design = torch.stack([count, *map(total, signals.unbind(-1))], -1) / count[..., None]
        design = design.where(seen[..., None], 0.0)
        design = design / design.norm(dim=1, keepdim=True).clamp(min=torch.finfo(design.dtype).tiny)
        inverse = torch.linalg.pinv(design)

        def residual(values: Tensor) -> Tensor:
            grid = values.new_zeros(*seen.shape, values.shape[1]).index_put_((seen,), values)
            return (grid - design @ (inverse @ grid))[seen]

        def standard(values: Tensor) -> Tensor:
            """In each curve's own root mean square, so that no curve counts for more by its size."""
            values = values.where(seen, 0.0)
            return (values / values.norm(dim=1, keepdim=True)).nan_to_num()[seen]

        group, period = seen.nonzero().T
        home = market.market.new_zeros(len(seen)).index_put_((curve,), market.market)[group]
        clusters = Clusters(period, group, home, design.shape[-1] * len(group.unique()))
        instruments = Instruments({name: standard(x) for name, x in supply.items()}, residual, clusters)
        return cls(instruments.names, instruments.strength(residual(standard(play)[:, None]))[0])

    @property
    def is_declared(self) -> bool:
        """Whether the user named instruments as such, and so does not trust demand and cost shocks to be unrelated."""
        return any(name.startswith(INSTRUMENT) for name in self.names)

    @property
    def is_strong(self) -> bool:
        return self.strength >= STRONG

    def verdict(self, from_play: bool) -> tuple[str | None, list[str]]:
        """What the slope rests on, if that is these instruments or nothing; and any warning."""
        names = listed(self.names)
        if self.is_strong:
            return None if from_play else (
                f"The slope of demand rests on the assumption that its instruments ({names}; F = {self.strength:,.0f}) "
                "are unrelated to hidden demand shocks."
            ), []
        flaw = f"The instruments ({names}) are weak (F = {self.strength:.3g}, under {STRONG:g})"
        warnings = [f"{flaw}, so the slope of demand does not rest on them."] * self.is_declared
        if from_play:
            return None, warnings
        return (
            f"{flaw if self.names else 'No instrument or cost shifter varies'}, so the slope of demand rests on how "
            "play responds to signals and bounds, and on the prior."
        ), warnings
