"""Which built-in networks the user's arguments call for, in a batch fit and in a stream alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torchgames.errors import InputError
from torchgames.forecasting.lags.forecaster import require_shocks
from torchgames.forecasting.lags.model import LagModel, checked_lags
from torchgames.games.base import Game
from torchgames.neural import positions

HIDDEN = (64, 64)
SHOCKED = {"intercept", "cost", "scaled_cost"}  # the blocks that hidden shocks add to


class Plan(NamedTuple):
    """The blocks to move, the lags to read, the widths of the hidden layers, and the seed."""

    blocks: list[str]
    lags: list[int]
    hidden: list[int]
    seed: int

    @classmethod
    def of(cls, blocks: Sequence[str], lags: Sequence[int], hidden: Sequence[int], seed: int) -> Plan:
        if isinstance(hidden, int) or not len(hidden) or min(hidden) < 1:
            raise InputError("the widths in hidden must be positive, with at least one width, as in [64, 64]")
        return cls([blocks] if isinstance(blocks, str) else list(blocks), checked_lags(lags), list(hidden), seed)

    def moves_game(self, game: Game, features: bool) -> bool:
        """Whether a network sits in the game. Given lags and no features, shocks can move intercepts and costs."""
        if self.lags and not features and SHOCKED.issuperset(self.blocks):
            return False
        positions(game, self.blocks)
        return True

    def blocks_in(self, game: Game) -> list[str]:
        """By default the game's first signed block."""
        return self.blocks or [min(game.blocks, key=lambda block: block.positive).name]

    def lag_model(self, game: Game | type[Game]) -> LagModel | None:
        if not self.lags:
            return None
        require_shocks(game)
        return LagModel(self.lags, self.hidden, self.seed)
