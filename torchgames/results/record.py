"""What a fit found, as a record. Whatever answers questions about a fit takes this."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgames.forecasting.forecaster import Forecaster
from torchgames.forecasting.history import History
from torchgames.forecasting.lags.forecaster import LagForecaster
from torchgames.forecasting.lags.model import LagModel
from torchgames.games.base import Game
from torchgames.likelihood.uncertainty import Uncertainty
from torchgames.model import InverseGame


@dataclass(eq=False, repr=False)
class FitRecord:
    """A fitted game.

    Attributes:
        model: the fitted model, ready for the losses. Train a copy of it, or the rest goes stale.
        method: the estimator that produced it.
        statistics: such as the number of periods, and whether the estimator converged.
        warnings: what not to take at face value, in plain words.
        in_money: whether the coefficients are in the user's units, rather than on an arbitrary scale.
        uncertainty: draws of the estimation error, if the method gives them.
        unidentified: for each coefficient, why the data do not pin it, or "" if they do. None if not assessed.
        memory: what an online learner needs to go on from here, as plain data and tensors.
        history: the last periods, from which later ones are forecast.
        lags: the network that corrects those forecasts, if it has one.
    """

    model: InverseGame
    method: str
    statistics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    in_money: bool = False
    uncertainty: Uncertainty | None = None
    unidentified: list[str] | None = None
    memory: dict[str, Any] = field(default_factory=dict)
    history: History | None = None
    lags: LagModel | None = None

    @cached_property
    def forecaster(self) -> Forecaster | LagForecaster | None:
        """What the history shows of hidden shocks."""
        with torch.no_grad():
            plain = self.history and Forecaster(self.model, self.history)
        return LagForecaster(self.model, plain, self.lags) if plain and self.lags else plain

    @property
    def game(self) -> Game:
        return self.model.game

    @property
    def coefficients(self) -> Tensor:
        """In the game's own layout, [coefficients]. `parameters` shows them as users read them."""
        return self.model.coefficients().detach()
