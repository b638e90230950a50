"""GMM on a rolling window, for games whose demand is inverted and has no likelihood to archive."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import FitWarning, InputError, SolverError
from torchgames.estimators.gmm.estimator import by_gmm
from torchgames.estimators.online import entry, window
from torchgames.estimators.online.tracker import Tracker
from torchgames.forecasting.history import MAX_PERIODS
from torchgames.games.base import Game
from torchgames.games.growth import Growth, with_links
from torchgames.games.markets.invertible import InvertibleMarket
from torchgames.likelihood.restrictions import Constraints
from torchgames.results.fit import Fit

FEWEST_PERIODS = 16  # in a window; a failure on fewer is to be expected


@dataclass
class Rolling:
    """It keeps nothing but the user's restrictions, as each estimate is made anew from the periods at hand."""

    constraints: Constraints
    method: ClassVar[str] = "gmm"

    @classmethod
    def cold(cls, game: Game) -> Rolling:
        return cls(Constraints.of(game))

    @classmethod
    def after(cls, fit: Fit) -> Rolling:
        return cls.restored(fit.memory)

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Rolling:
        return cls(Constraints.restored(stored["restrictions"]))

    def stored(self) -> dict[str, Any]:
        return {"restrictions": self.constraints.stored()}

    def grow(self, growth: Growth) -> None:
        self.constraints = self.constraints.grown(growth)

    def refit(self, game: Game, start: Tensor | None, recent: Batch) -> tuple[Game, Tensor | None]:
        """The game and its coefficients. Until the periods suffice, demand has a typical elasticity."""
        assert isinstance(game, InvertibleMarket)
        if not recent.action.nan_to_num().any():
            return game, start
        if not self.constraints.any and (finer := game.refined(recent)) is not game:
            game, start, self.constraints = finer, None, Constraints.of(finer)
        try:
            fit = by_gmm(game, recent, self.constraints)
        except (InputError, SolverError) as error:
            if len(recent.action) >= FEWEST_PERIODS:
                warnings.warn(f"The last periods could not be learned from: {error}", FitWarning, stacklevel=2)
            if start is None or len(recent.action) < FEWEST_PERIODS:
                game = game.calibrated(recent)
                start = game.centre
            return game, start
        return fit.game, fit.coefficients

    def conclude(self, game: Game, coefficients: Tensor, recent: Batch) -> Fit:
        assert isinstance(game, InvertibleMarket)
        fit = by_gmm(game, recent, self.constraints)
        fit.statistics["window"] = len(recent.action)
        return fit


class RollingTracker(Tracker):
    """A `Tracker` whose estimator is `Rolling`. It needs no warm-up, looks for no changes, and archives nothing."""

    estimator: Rolling  # type: ignore[assignment]
    estimators: ClassVar[dict[str, Any]] = {Rolling.method: Rolling}

    @classmethod
    def cold(cls, game: Game, method: str, half_life: float | None, shocks: bool) -> Tracker:
        tracker = super().cold(game, method, half_life, shocks)
        tracker.schedule.next_refit = 0
        return tracker

    @classmethod
    def after(cls, fit: Fit, method: str, half_life: float | None, shocks: bool) -> Tracker:
        return replace(super().after(fit, method, half_life, shocks), outcomes=["quantity"])

    def update(self, commit: bool = False) -> None:
        self.history = window.extended(self.history, self.pending, self.labels, self.shocks)
        self.pending, self.labels, self.schedule.pending, self.outcomes = [], [], 0, list(self.history.batch.outcomes)
        self.recent = window.last(self.history.batch, int(min(window_length(self.schedule.half_life), MAX_PERIODS)))
        self.game, self.coefficients = self.estimator.refit(self.game, self.coefficients, self.recent)
        self.committed = self.game.positive
        self._commit()

    def grow(self, stage: entry.Stage) -> None:
        """Blocks are short again, until the newcomer is known."""
        newcomers = stage.game.arguments()["links"][len(self.game.owner) :]
        self._widen(with_links(self.game, newcomers), stage)  # the game may have got finer effects since the reading
        self.schedule.age = min(self.schedule.age, FEWEST_PERIODS)


def window_length(half_life: float | None) -> float:
    """The window in which the periods have the same mean age as under this half-life."""
    return max(2 * half_life / math.log(2), FEWEST_PERIODS) if half_life else math.inf
