"""The search for a start, from which the likelihood's own steps find its mode."""

import math
import warnings

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import FitWarning, SolverError
from torchgames.estimators.cutting_planes import minimise_by_cuts
from torchgames.games.base import Game
from torchgames.likelihood.objective import Likelihood
from torchgames.likelihood.outliers import winsorised_batch
from torchgames.likelihood.posterior import Estimate, maximise
from torchgames.likelihood.prior import Prior
from torchgames.likelihood.restrictions import Constraints
from torchgames.likelihood.shards import Shard
from torchgames.model import InverseGame

WARM_UP_STEPS, STABLE_WARM_UP_STEPS = 15, 6  # of mirror descent; Gauss-Newton needs fewer in a stable game
ROUGH_ITERATIONS = 16
FIRST_PERIODS = 3


def typical_error(game: Game, batch: Batch, coefficients: Tensor) -> float:
    """The mean distance of the observed actions from the equilibrium, in units of their size and at most one each."""
    try:
        predicted = game.equilibrium(coefficients, batch.context).action
    except SolverError:
        return math.inf
    return float(((predicted - batch.action) / game.action_scale).abs().clamp(max=1).nanmean())


def first_guess(game: Game, batch: Batch, descended: Tensor, shard: Shard = Shard()) -> Tensor:
    """A start, given the end of a short descent on the suboptimality loss.

    Outcomes can give a unit only to coefficients that already explain the play, so that is fitted alone first.
    """
    start = descended
    if not game.stable:  # there a few steps can overshoot
        start = min((descended, game.centre), key=lambda coefficients: typical_error(game, batch, coefficients))
    if not batch.outcomes:
        return start
    likelihood, prior = Likelihood(game, batch._replace(outcomes={}), shard), Prior(game, Constraints.of(game), "none")
    rough = maximise(Estimate.at(likelihood, prior, prior.locate(start)), ROUGH_ITERATIONS).estimate
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # the fit itself tells if the scale is known
        return game.anchor(rough.point.coefficients, winsorised_batch(game, batch))


def sparse_start(game: Game, batch: Batch) -> Tensor:
    """The VI fit to a few periods, which finds the zeros among a sparse game's coefficients. Gauss-Newton would not."""
    model, periods = InverseGame(game), len(batch.action)
    few = batch.take(torch.linspace(0, periods - 1, min(periods, FIRST_PERIODS)).round().long())
    minimise_by_cuts(model, few._replace(action=game.complete(game.centre, few.action, few.context)))
    return game.anchor(model.coefficients().clamp(min=0), batch)
