"""The three losses of Feik, Pinson and Paccagnan, each differentiable in θ."""

from __future__ import annotations

from typing import Literal, get_args

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context, Observations, as_batch
from torchgames.errors import InputError
from torchgames.games.base import Game
from torchgames.model import InverseGame
from torchgames.solvers.eager import eager

Reduction = Literal["mean", "sum", "none"]


def suboptimality_loss(
    model: InverseGame, batch: Batch | Observations, reduction: Reduction = "mean", *, per_player: bool = False
) -> Tensor:
    """Σ_i max_{y_i} U_i(y_i, x_−i) − U_i(x): what the players would gain by each deviating alone.

    It needs utilities that are linear in θ, and is then convex in θ. Unobserved actions are filled in from the model.

    Args:
        model: the game and its current θ.
        batch: the contexts, and the observed play x, with leading dimensions [...].
        reduction: "mean" or "sum" over those dimensions, or "none".
        per_player: keep a last dimension [players], with each player's own part.
    """
    batch = as_batch(batch)
    game, action, (coefficients, context) = model.game, batch.action, model.resolve(batch.context)
    if reduction == "mean" and not per_player:
        return _mean_suboptimality(game, coefficients, action, context)
    _require_linear(game, Batch(context, action))
    return _reduce(deviation_gains(game, coefficients, action, context), reduction, per_player)


def vi_loss(
    model: InverseGame, batch: Batch | Observations, reduction: Reduction = "mean", *, per_player: bool = False
) -> Tensor:
    """max_y F(x) · (x − y): the same gain, with utilities linearised at the observed play.

    F stacks each player's negative marginal utility. The arguments are those of `suboptimality_loss`.
    """
    batch = as_batch(batch)
    coefficients, context = model.resolve(batch.context)
    _require_linear(model.game, Batch(context, batch.action))
    return _reduce(linearised_gains(model.game, coefficients, batch.action, context), reduction, per_player)


def predictability_loss(
    model: InverseGame, batch: Batch | Observations, reduction: Reduction = "mean", *, per_player: bool = False
) -> Tensor:
    """‖x − x*(θ)‖²: the squared distance from the observed play to the equilibrium. Not convex in θ.

    Unobserved actions are left out. The arguments are those of `suboptimality_loss`.
    """
    batch = as_batch(batch)
    predicted = model(batch.context)
    error = torch.where(batch.action.isnan(), 0.0, predicted - batch.action.to(predicted))
    return _reduce(model.game.per_player(error.square()), reduction, per_player)


@eager
def deviation_gains(game: Game, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
    """The suboptimality loss of given coefficients, [..., players]."""
    # By Danskin's theorem, holding the maximiser fixed leaves a valid subgradient.
    with torch.no_grad():
        action = game.complete(coefficients, action.to(coefficients), context)
        response = game.best_response(coefficients, action, context)
    return game.gains(coefficients, response, action, context)


@eager
def linearised_gains(game: Game, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
    """The VI loss of given coefficients, [..., players]."""
    with torch.no_grad():
        action = game.complete(coefficients, action.to(coefficients), context)
        response = game.linear_response(coefficients, action, context)
    return game.per_player(game.pseudo_gradient(coefficients, action, context) * (action - response))


@eager
def _mean_suboptimality(game: Game, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
    game.require_linear(Batch(context, action))
    plain = (coefficients.ndim, action.ndim) == (1, 2) and not any(x.requires_grad for x in (action, *context.values()))
    if plain and game.has_quick_subgradient(context):
        # Given the best responses, the loss is linear in the coefficients, so no graph need span the periods.
        fixed = coefficients.detach()
        return coefficients @ game.subgradient(game.complete(fixed, action.to(fixed), context), context)(fixed)
    return _reduce(deviation_gains(game, coefficients, action, context), "mean", False)


@eager
def _require_linear(game: Game, batch: Batch) -> None:
    game.require_linear(batch)


def _reduce(losses: Tensor, reduction: Reduction, per_player: bool) -> Tensor:
    if reduction not in get_args(Reduction):
        raise InputError(f"unknown reduction '{reduction}'; choose from {get_args(Reduction)}")
    if reduction != "none":
        rows = losses.reshape(-1, losses.shape[-1])
        losses = rows.mean(0) if reduction == "mean" else rows.sum(0)
    return losses if per_player else losses.sum(-1)
