"""Forecasts of hidden shocks, corrected by a network of lags."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.errors import InputError
from torchgames.forecasting.forecaster import Forecaster
from torchgames.forecasting.history import History
from torchgames.forecasting.lags.model import LagModel
from torchgames.forecasting.lags.track import Track
from torchgames.games.base import Game
from torchgames.games.layout import market_numbers
from torchgames.model import InverseGame

FIRST_FORECAST, RELEARN = 8, 1.25  # a replay learns its forecaster anew whenever the periods have grown by this factor


class LagForecaster:
    """Stands in for a `Forecaster`, whose forecasts of the next tick it corrects. Later ticks it leaves as they are.

    The correction is given as further shocks, under which the corrected play is the equilibrium.
    """

    def __init__(self, model: InverseGame, plain: Forecaster, lags: LagModel) -> None:
        self.model, self.plain, self.lags = model, plain, lags.widened(len(model.game.owner))
        self._market = market_numbers(model.game)

    def __getattr__(self, name: str) -> Any:
        if name == "plain":  # as while it is copied
            raise AttributeError(name)
        return getattr(self.plain, name)

    def after(self, batch: Batch, labels: Sequence[str]) -> LagForecaster:
        return LagForecaster(self.model, self.plain.after(batch, labels), self._following(batch, labels)[1])

    def along(self, batch: Batch, labels: Sequence[str]) -> Context:
        return self._following(batch, labels)[0]

    def ahead(self, context: Context, horizons: np.ndarray) -> Context:
        context = self.plain.ahead(context, horizons)
        if not self.lags.trust or not len(rows := np.flatnonzero(horizons == 1)):
            return context
        blank = self.model.game.centre.new_full((len(horizons), len(self._market)), torch.nan)
        batch, shocks = Batch(context, blank).like(blank), dict[str, Tensor]()
        for row in rows.tolist():  # they are alternatives, so none follows another
            for name, values in self._corrected(batch.take(slice(row, row + 1)), np.ones(1, dtype=int))[0].items():
                shocks.setdefault(name, torch.zeros_like(blank) + context.get(name, 0.0))[row] = values[0]
        return {**context, **shocks}

    def margin(self, horizons: np.ndarray, level: float) -> Tensor:
        narrower = torch.from_numpy(np.where(horizons == 1, min(self.lags.gain, 1.0), 1.0))
        return self.plain.margin(horizons, level) * narrower[:, None]

    def learn(self, batch: Batch, labels: Sequence[str], half_life: float | None) -> tuple[Context, LagModel]:
        """What `along` gives, and the network once it has learned from these periods. They must fit in its `room`."""
        context, lags = self._following(batch, labels)
        return context, lags.updated(self._market, self.plain.clock.cycles, half_life)

    def _following(self, batch: Batch, labels: Sequence[str]) -> tuple[Context, LagModel]:
        batch = batch._replace(context=self.plain.along(batch, labels))
        shocks, later = self._corrected(batch, self.plain.clock.gaps([self.plain.last, *labels]))
        return {**batch.context, **shocks}, self.lags.after(later)

    @torch.no_grad()
    def _corrected(self, batch: Batch, gaps: np.ndarray) -> tuple[Context, Track]:
        """For periods whose context holds the plain forecaster's shocks: the corrected shocks, and their track."""
        game, (coefficients, context) = self.model.game, self.model.resolve(batch.context)
        expected = game.equilibrium(coefficients, context).action
        later = Track.of(game, batch, _ticks(self.lags, gaps), expected)
        later = later._replace(offered=self.lags.offer(later, self._market))
        play = game.feasible_set(context).project(later.expected + self.lags.trust * later.offered)
        more = game.implied_shocks(coefficients, Batch(context, play))
        return {name: context.get(name, 0.0) + values for name, values in more.items()}, later


def require_shocks(game: Game | type[Game]) -> None:
    if not game.hidden_shocks:
        raise InputError(
            "lags forecast a game's hidden shocks, and this game names none. Use a game of firms in markets, or give "
            "a NeuralGame the past in its context."
        )


def unforecast(lags: LagModel, game: Game, batch: Batch) -> LagModel:
    """After periods of which there was no forecast."""
    ticks = _ticks(lags, np.ones(len(batch.action), dtype=int))
    return lags.widened(len(game.owner)).after(Track.of(game, batch, ticks, torch.nan * batch.action))


@torch.no_grad()
def replayed(lags: LagModel, model: InverseGame, history: History) -> LagModel:
    """The network that learns from a history as it would from a stream, each period forecast from those before it."""
    batch, labels = history.batch, history.periods
    lags, done = unforecast(lags, model.game, batch.take(slice(FIRST_FORECAST))), FIRST_FORECAST
    while done < len(labels):
        plain = Forecaster(model, History(batch.take(slice(done)), labels[:done], history.shocks))
        relearn = min(RELEARN * done, len(labels))
        while done < relearn:
            part, own = batch.take(run := slice(done, done + lags.room)), labels[run]
            lags = LagForecaster(model, plain, lags).learn(part, own, None)[1]
            plain, done = plain.after(part, own), done + len(own)
    return lags


def _ticks(lags: LagModel, gaps: np.ndarray) -> Tensor:
    return torch.from_numpy(gaps).cumsum(0) + (0 if lags.track is None else lags.track.ticks[-1])
