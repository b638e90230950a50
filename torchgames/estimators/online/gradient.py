"""Exponentiated gradient on the suboptimality loss, a few periods at a step."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.estimators.descent import Descent, descend
from torchgames.estimators.verdicts import conclude
from torchgames.forecasting.history import History
from torchgames.games.base import Game
from torchgames.games.growth import Growth
from torchgames.model import InverseGame
from torchgames.optim import ExponentiatedGradient
from torchgames.results.fit import Fit

PERIODS_PER_STEP = 32
REFIT_STEPS = 150
LR = 0.25  # the steps start from a refit, and only have to follow the data from there
WARM_DISTANCE = 0.02  # how far off the adaptive step first takes the optimum to be, after a refit on a full window


@dataclass
class Gradient:
    """The state of the descent, as plain data and tensors. The estimate is the average of the iterates.

    Attributes:
        worth: how many periods the average stands for.
        base: the coefficients that θ is measured from; None until the first step after a refit.
        weights, optimizer: the last iterate, and the optimizer's state, for each parameter of the model.
    """

    method: ClassVar[str] = "sub"
    worth: float = 0.0
    base: Tensor | None = None
    weights: list[Tensor] = field(default_factory=list)
    optimizer: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def cold(cls, game: Game) -> Gradient:
        return cls()

    @classmethod
    def after(cls, fit: Fit) -> Gradient:
        return cls(float(fit.statistics.get("periods", 1)))

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Gradient:
        return cls(stored["worth"], stored["base"], stored["weights"], stored["optimizer"])

    def stored(self) -> dict[str, Any]:
        """These keys are part of the checkpoint format. The last holds the optimizer's public state."""
        return {"worth": self.worth, "base": self.base, "weights": self.weights, "optimizer": self.optimizer}

    def lacks_unit(self, batch: Batch) -> bool:
        """Never, as outcomes only rescale the conclusion."""
        return False

    def refit(self, game: Game, start: Tensor, batch: Batch, free: Tensor, seed: int | None) -> Tensor:
        """Fit the `free` coefficients to the whole batch. The others have seen more than it holds."""
        everything = bool(free.all())
        found = descended(game, game.centre if everything else start, batch, REFIT_STEPS, None if everything else free)
        self.worth, self.base = max(self.worth, len(batch.action)), None
        return found

    def step(self, game: Game, start: Tensor, batch: Batch, new: int, seed: int | None, fading: float) -> Tensor:
        """Step on the last `new` periods of `batch`. Its blocks are short enough to need no `fading`."""
        base = start if self.base is None else self.base
        model = InverseGame(game, start=base)
        optimizer, parameters = ExponentiatedGradient(model.parameters(), LR, momentum=0), list(model.parameters())
        if self.base is not None:
            for weights, values, state in zip(parameters, self.weights, self.optimizer, strict=True):
                weights.detach().copy_(values)
                optimizer.state[weights] = {name: _copied(value) for name, value in state.items()}
        worth = self.worth
        for first in range(len(batch.action) - new, len(batch.action), PERIODS_PER_STEP):
            part = batch.take(slice(first, first + PERIODS_PER_STEP))
            _backward(model, part)
            if not any(optimizer.state.values()):
                _prime(optimizer, worth * len(part.action) / PERIODS_PER_STEP**2, warm=seed is not None)
            for state in filter(None, optimizer.state.values()):  # a parameter may be empty
                state["steps"] = worth / len(part.action)  # which sets the weight of this iterate in the average
            optimizer.step()
            worth += len(part.action)
        self.worth, self.base = worth, base
        self.weights = [weights.detach().clone() for weights in parameters]
        self.optimizer = [dict(optimizer.state[weights]) for weights in parameters]
        with optimizer.averaged():
            return model.coefficients().detach()

    def couple(self, game: Game, coefficients: Tensor, history: History, periods: int, review: int) -> None:
        """The suboptimality loss has no model of the noise."""

    def quietest(self, game: Game, recent: Batch) -> float:
        """An average of iterates holds no sharper for exact data."""
        return 1.0

    def discount(self, factor: float) -> None:
        """Shorten the average, and keep the steps from shrinking for ever."""
        self.worth *= factor**0.5  # the average weights iterates by their number, so it forgets twice as fast
        self.optimizer = [state and state | {"gradients": state["gradients"] * factor**0.5} for state in self.optimizer]

    def grow(self, growth: Growth) -> None:
        self.base, self.weights, self.optimizer = None, [], []

    def conclude(self, game: Game, coefficients: Tensor, recent: Batch) -> Fit:
        """The recent periods set the unit, and tell what is identified."""
        return conclude(InverseGame(game, start=coefficients), recent, self.method)


def descended(game: Game, start: Tensor, batch: Batch, steps: int, free: Tensor | None = None) -> Tensor:
    """Where mirror descent on the batch leads from `start`. Given a mask, only its signed coefficients move."""
    if game.linear_in_coefficients is False:
        return start
    model = InverseGame(game, start=start)
    if free is not None:
        model.curvature.register_hook(torch.zeros_like)
        model.signed.register_hook(lambda gradient: gradient * free[~game.positive, None])
    descend(model, batch, Descent(steps))
    return model.coefficients().detach()


def _backward(model: InverseGame, batch: Batch) -> None:
    with torch.enable_grad():
        coefficients = model.coefficients()
    action = model.game.complete(coefficients, batch.action, batch.context)
    model.zero_grad()
    coefficients.backward(model.game.subgradient(action, batch.context)(coefficients))


def _prime(optimizer: ExponentiatedGradient, steps: float, warm: bool) -> None:
    """Make the step as short as after this many gradients like the present one, as the start is good already."""
    optimizer.param_groups[0]["lr"] = 0.0
    optimizer.step()
    optimizer.param_groups[0]["lr"] = LR
    for state in filter(None, optimizer.state.values()):
        state["gradients"] *= max(steps, 1.0) ** 0.5
        if warm:
            state["distance"].fill_(WARM_DISTANCE)


def _copied(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value
