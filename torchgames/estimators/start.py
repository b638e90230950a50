"""The search for a start, from which the likelihood's own steps find its mode."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import SolverError
from torchgames.estimators.cutting_planes import minimise_by_cuts
from torchgames.games.base import Game
from torchgames.likelihood.noise import FLOOR, Noise
from torchgames.likelihood.objective import Likelihood, Prediction, Quadratic
from torchgames.likelihood.outliers import winsorised_batch
from torchgames.likelihood.posterior import Estimate, maximise
from torchgames.likelihood.prior import Prior
from torchgames.likelihood.restrictions import Constraints
from torchgames.likelihood.shards import Shard
from torchgames.model import InverseGame
from torchgames.solvers.levenberg_marquardt import FIRST_DAMPING, LevenbergMarquardt

WARM_UP_STEPS, STABLE_WARM_UP_STEPS = 15, 6  # of mirror descent; Gauss-Newton needs fewer in a stable game
ROUGH_ITERATIONS = 16
FIRST_PERIODS = 3
TOLERANCE = 0.05  # nats
RIDGE = 1e-12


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
    return game.anchor(rough.point.coefficients, winsorised_batch(game, batch))


@torch.no_grad()
def bounded_start(game: Game, batch: Batch) -> Tensor:
    """For coefficients that are all positive and mostly zero: the VI fit to a few periods, then bounded steps.

    The terms of a polynomial can nearly stand in for each other, so a step that is braked at zero in one of them goes
    wrong in all the others. Here each step is solved together with its bounds.
    """
    model, periods = InverseGame(game), len(batch.action)
    few = batch.take(torch.linspace(0, periods - 1, min(periods, FIRST_PERIODS)).round().long())
    minimise_by_cuts(model, few._replace(action=game.complete(game.centre, few.action, few.context)))
    likelihood = Likelihood(game, batch._replace(outcomes={}))
    prediction = likelihood.predict(model.coefficients().clamp(min=0))
    for _ in range(ROUGH_ITERATIONS):
        prediction, gain = _bounded_step(likelihood, prediction)
        if gain < TOLERANCE:
            break
    return prediction.coefficients


def _bounded_step(likelihood: Likelihood, prediction: Prediction) -> tuple[Prediction, float]:
    """The noise is taken to be proportional, and damping shortens the step without turning it."""
    size = likelihood.game.action_scale.hypot(prediction.values)
    relative = ((likelihood.batch.action - prediction.values) / size).abs().nanmedian()
    noise = Noise.of_scale(size * (1.5 * relative).clamp(min=FLOOR))
    terms = likelihood.terms(prediction, noise)
    loss = likelihood.approximate(prediction, noise, terms)[0]
    whole = _bounded_minimum(likelihood.game, loss) - loss.origin

    def propose(damping: float) -> tuple[Tensor, float]:
        step = whole * (FIRST_DAMPING / damping) ** math.log10(2)
        return step, float(loss.score @ step)

    def take(step: Tensor) -> tuple[Prediction, float]:
        trial = likelihood.predict((loss.origin + step).clamp(min=0))
        return trial, float(likelihood.loss(likelihood.terms(trial, noise)))

    better, gain = LevenbergMarquardt(TOLERANCE).step(float(likelihood.loss(terms)), propose, take)
    return better or prediction, gain


def _bounded_minimum(game: Game, loss: Quadratic) -> Tensor:
    """The minimiser above the blocks' floors and at the same overall scale, by nonnegative least squares."""
    from scipy.optimize import nnls

    unit, share = game.centre, game.weight / game.weight.sum()
    information, score = loss.information.to_dense() * unit * unit[:, None], loss.score * unit
    holding = share * share[:, None] + RIDGE * torch.eye(len(unit)).to(unit)
    factor = torch.linalg.cholesky(information + information.diagonal().max().clamp(min=1.0) * holding)
    floor = game.per_coefficient([block.floor for block in game.blocks]).to(unit)
    goal = factor.T @ (loss.origin / unit - floor + torch.cholesky_solve(score[:, None], factor)[:, 0])
    above = nnls(factor.T.cpu().numpy(), goal.cpu().numpy(), maxiter=100 * len(unit))[0]
    return unit * (floor + unit.new_tensor(above))
