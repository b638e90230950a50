"""A start for the likelihood in games whose coefficients are all positive, and mostly zero in truth.

The terms of a polynomial can nearly stand in for each other, so a step that is braked at zero in one of them goes
wrong in all the others. Here each step is solved together with its bounds.
"""

from __future__ import annotations

from contextlib import suppress

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import SolverError
from torchgames.estimators.cutting_planes import minimise_by_cuts
from torchgames.estimators.likelihood.noise import HUBER
from torchgames.games.base import Game
from torchgames.model import InverseGame

FIRST_PERIODS = 3
MAX_STEPS, MAX_HALVINGS = 20, 6
TOLERANCE = 0.05  # nats
LEAST_NOISE = 1e-4  # relative to an action's size
RIDGE = 1e-12


@torch.no_grad()
def bounded_start(game: Game, batch: Batch) -> Tensor:
    """The VI fit to a few periods, then Gauss-Newton on Huber's loss of the prediction errors in all of them."""
    model, periods = InverseGame(game), len(batch.action)
    few = batch.take(torch.linspace(0, periods - 1, min(periods, FIRST_PERIODS)).round().long())
    minimise_by_cuts(model, few._replace(action=game.complete(game.centre, few.action, few.context)))
    coefficients = model.coefficients().clamp(min=0)
    for _ in range(MAX_STEPS):
        coefficients, gain = _step(game, batch, coefficients)
        if gain < TOLERANCE:
            break
    return coefficients


def _step(game: Game, batch: Batch, coefficients: Tensor) -> tuple[Tensor, float]:
    """The longest part of a step that helps, and by how much it does."""
    predicted, seen = game.equilibrium(coefficients, batch.context).action, ~batch.action.isnan()
    size = game.action_scale.hypot(predicted)
    level = size * (1.5 * ((batch.action - predicted) / size).abs().nanmedian()).clamp(min=LEAST_NOISE)

    def misfit(action: Tensor) -> tuple[Tensor, float]:
        residual = torch.where(seen, (batch.action - action) / level, 0.0)
        return residual, float(torch.nn.functional.huber_loss(residual, 0 * residual, reduction="sum", delta=HUBER))

    residual, loss = misfit(predicted)
    weight = seen * HUBER / residual.abs().clamp(min=HUBER) / level
    jacobian = game.jacobian(coefficients, predicted, batch.context, ())
    gram, score = jacobian.gram(weight / level).to_dense(), jacobian.scores(weight * residual).sum(0)
    target = _bounded_minimum(game, coefficients, gram, score)
    for halvings in range(MAX_HALVINGS):
        trial = coefficients.lerp(target, 0.5**halvings)
        with suppress(SolverError):  # a step too far
            if (gain := loss - misfit(game.equilibrium(trial, batch.context).action)[1]) > 0:
                return trial, gain
    return coefficients, 0.0


def _bounded_minimum(game: Game, start: Tensor, gram: Tensor, score: Tensor) -> Tensor:
    """start + d that minimises d · gram · d / 2 − score · d, above the blocks' floors and at the same overall scale."""
    from scipy.optimize import nnls

    unit, share = game.centre, game.weight / game.weight.sum()
    gram, score = gram * unit * unit[:, None], score * unit
    holding = share * share[:, None] + RIDGE * torch.eye(len(unit)).to(gram)
    factor = torch.linalg.cholesky(gram + gram.diagonal().max().clamp(min=1.0) * holding)
    floor = game.per_coefficient([block.floor for block in game.blocks]).to(unit)
    goal = factor.T @ (start / unit - floor + torch.cholesky_solve(score[:, None], factor)[:, 0])
    above = nnls(factor.T.cpu().numpy(), goal.cpu().numpy(), maxiter=100 * len(unit))[0]
    return unit * (floor + unit.new_tensor(above))
