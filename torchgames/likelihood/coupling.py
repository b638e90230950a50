"""Noise that is no mere error of measurement: shocks that last, and deviations from equilibrium that move outcomes.

Shocks u follow u_t = ρ u_{t−1} + innovation. The shocks that the previous period implies, times ρ, enter this period's
utilities, so that the likelihood is that of the innovations (Cochrane and Orcutt, 1949; Prais and Winsten, 1954).

Where play really leaves the predicted equilibrium, outcomes follow the play. If demand and cost shocks are
uncorrelated, the regression of one on the other then finds between R² and all of the demand's slope (Leamer, 1981).
A likelihood that credits a share R of each deviation to the outcomes finds the geometric mean of those two ends.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.games.base import Game
from torchgames.games.layout import market_numbers
from torchgames.likelihood.noise import FLOOR
from torchgames.likelihood.persistence import autocorrelation

MOST_PERSISTENT = 0.98
TELLING, TIGHT = 0.5, 0.9  # the R² at which Leamer's bounds say something, and more than shifters could
FEWEST_PERIODS = 8
NOISE_TO_SHOCK = 0.3  # the ratio of sizes at which the two explain a step off a bound equally well


class Dependence(NamedTuple):
    """ρ and R. Both are zero for independent noise."""

    persistence: float = 0.0
    reliability: float = 0.0

    @classmethod
    def shown(cls, game: Game, coefficients: Tensor, batch: Batch, earlier: Dependence | None = None) -> Dependence:
        """In the residuals of consecutive periods. Rounding keeps processes that differ in the last bit agreed."""
        context, action, outcomes = batch
        predicted, feasible = game.equilibrium(coefficients, context).action, game.feasible_set(context)
        found = game.outcomes(coefficients, predicted, context) if outcomes else {}
        residuals = torch.stack([action - predicted, *(outcomes[name] - found[name] for name in outcomes)], 1)
        residuals = residuals.where((feasible.lower < feasible.upper).expand_as(action)[:, None], torch.nan)
        noisy = residuals[:, 0].square().nanmean(0).sqrt() > FLOOR * game.action_scale
        persistence = _persistence(game, coefficients, batch, residuals[:, 0].where(noisy, torch.nan))
        if len(outcomes) != 1 or len(action) < FEWEST_PERIODS or not game.carries_shocks(context):
            return cls(persistence)
        (name,), surprises = outcomes, residuals[1:] - persistence * residuals[:-1]
        explained = _explained(game, *surprises.where(noisy, torch.nan).unbind(1))
        if TELLING < explained < TIGHT and not (earlier and earlier.reliability):
            played = game.outcomes(coefficients, action.where(~action.isnan(), predicted), context)[name] - found[name]
            moved = (played[1:] - persistence * played[:-1]).where(~surprises[:, 1].isnan(), torch.nan)
            share = ((moved * surprises[:, 1]).nansum(0) / moved.square().nansum(0)).nanmedian()
            explained *= not explained * TIGHT**2 < share < TIGHT**-2  # the shifters' slope lies within the bounds
        return cls(persistence, round(explained**0.5, 3) if explained > TELLING else 0.0)

    @property
    def slack(self) -> float:
        """The relative standard deviation of a slope that lies anywhere within Leamer's bounds."""
        return -math.log(self.reliability) / 3**0.5 if self.reliability else 0.0


class Coupling(NamedTuple):
    """What each period takes from the one before it and from its own play. Tensors are [periods, actions].

    Attributes:
        previous: the period before each, with any unobserved action filled in.
        carry: the share of its shocks that lasts. Zero where they are unknown.
        telling: whether its play told anything of its cost shock.
        played: the period's own action, filled in likewise.
    """

    dependence: Dependence
    previous: Batch
    carry: Tensor
    telling: Tensor
    played: Tensor

    @classmethod
    def of(cls, dependence: Dependence, game: Game, coefficients: Tensor, batch: Batch, gaps: Tensor) -> Coupling:
        """`gaps` [periods − 1] holds the ticks from each period to the next."""
        feasible, played = game.feasible_set(batch.context), game.complete(coefficients, batch.action, batch.context)
        known = (feasible.lower < feasible.upper) & ~batch.action.isnan()
        carry = torch.zeros_like(played)
        carry[1:] = known[:-1] * dependence.persistence ** gaps.to(played)[:, None]
        previous = batch._replace(action=played).map(lambda values: values.roll(1, 0))
        return cls(dependence, previous, carry, telling(game, coefficients, batch).roll(1, 0), played)

    @property
    def reliability(self) -> float:
        return self.dependence.reliability

    def take(self, periods: slice) -> Coupling:
        tensors = (values[periods] for values in (self.carry, self.telling, self.played))
        return Coupling(self.dependence, self.previous.take(periods), *tensors)

    def context(self, game: Game, coefficients: Tensor, context: Context) -> Context:
        """With what is left of the previous period's shocks."""
        if not self.dependence.persistence:
            return context
        shocks = game.implied_shocks(coefficients, self.previous)
        shocks["cost_shock"] = shocks["cost_shock"] * self.telling
        return {**context, **{name: self.carry * shock + context.get(name, 0) for name, shock in shocks.items()}}

    def inflation(self, outcomes: int) -> Tensor:
        """The deviation of what cannot be foreseen, over that of one innovation, [periods, responses]."""
        carry = torch.cat([self.carry * self.telling, *[self.carry] * outcomes], -1)
        return ((1 - carry.square()) / (1 - self.dependence.persistence**2)).sqrt()


def telling(game: Game, coefficients: Tensor, batch: Batch) -> Tensor:
    """Play at or just off a bound that the equilibrium presses on tells no shock: noise alone may have moved it."""
    predicted = game.equilibrium(coefficients, batch.context).action
    return (batch.action - predicted).abs() >= NOISE_TO_SHOCK * game.overshoot(
        coefficients, predicted, batch.context
    ).abs()


def _persistence(game: Game, coefficients: Tensor, batch: Batch, residuals: Tensor) -> float:
    """Zero unless the actions' residuals persist. Then the largest autocorrelation of those and of the shocks.

    Too large a ρ at most doubles the variance of white noise, while too small a one leaves much of a shock.
    """
    tests = [autocorrelation(residuals)]
    if tests[0].significant and game.carries_shocks(batch.context):
        feasible, shocks = game.feasible_set(batch.context), game.implied_shocks(coefficients, batch)
        free = telling(game, coefficients, batch) & (batch.action > feasible.lower) & (batch.action < feasible.upper)
        tests += [autocorrelation(shock.where(free & (shock != 0), torch.nan)) for shock in shocks.values()]
    return round(min(max(test.value for test in tests), MOST_PERSISTENT), 2) * tests[0].significant


def _explained(game: Game, action: Tensor, outcome: Tensor) -> float:
    """The median link's adjusted R² of surprises in its outcome, on those in its own and its rivals' actions.

    It counts only where demand slopes down. Both are [periods, links].
    """
    seen = ~(action + outcome).isnan()
    market = market_numbers(game)
    own = action.nan_to_num()
    rivals = torch.zeros_like(own).index_add(1, market, own)[:, market] - own
    columns = torch.stack([own, rivals, outcome], -1).where(seen[..., None], torch.nan)
    columns = (columns - columns.nanmean(0)).nan_to_num().transpose(0, 1)
    design, target, count = columns[..., :2], columns[..., 2:], seen.sum(0)
    slopes = torch.linalg.pinv(design.mT @ design, rtol=1e-12, hermitian=True) @ design.mT @ target
    left = (target - design @ slopes).square().sum((1, 2)) / target.square().sum((1, 2)) * (count - 1) / (count - 3)
    return float(
        ((1 - left) * (slopes[:, 0, 0] < 0)).where(count >= FEWEST_PERIODS - 1, torch.nan).nanmedian().nan_to_num()
    )
