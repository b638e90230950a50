"""Reference values for any game, in the units of its data."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.errors import InputError
from torchgames.games.core import Core

SAMPLE_ENTRIES = 2**22  # of the [periods, actions, coefficients] derivatives that are looked at
RIDGE = 1e-3
PROBED_ENTRIES = 256  # of the play, for the test of linearity
NUDGE = 0.02  # of an action's size, to measure curvature


@torch.no_grad()
def is_linear(game: Core, batch: Batch) -> bool:
    """Whether marginal utility halfway between two random coefficient vectors is the mean of that at both."""
    context, _, action, _, _ = _sample(game, batch, PROBED_ENTRIES)
    shares = (
        torch.rand(2, len(game.centre), generator=torch.Generator().manual_seed(0), device="cpu").to(game.centre) - 0.5
    )
    ends = game.centre + shares * game.spread.where(~game.positive, game.centre)
    for unit in (1.0, 1e-3, 1e-6):  # in the wrong units, a curve such as the logit's is flat
        first, second, middle = (game.pseudo_gradient(unit * x, action, context) for x in (*ends, ends.mean(0)))
        if (first - second).nan_to_num(0.0, 0.0, 0.0).any():
            size = (first.abs() + second.abs()).nan_to_num(0.0, 0.0, 0.0).amax(0)
            bend = (first + second - 2 * middle).nan_to_num(0.0, 0.0, 0.0).abs()
            return bool((bend <= torch.finfo(size.dtype).eps ** 0.5 * size).all())
    return True


def reference(game: Core, batch: Batch) -> dict[str, Tensor]:
    """New values for the game's buffers.

    Every positive coefficient gets about the same effect on marginal utility, and every player about the same unit
    of utility. The signed coefficients then bring marginal utility at the observed play as near to zero as they can.
    """
    context, observed, action, scale, stride = _sample(game, batch, SAMPLE_ENTRIES // len(game.centre))
    units = torch.eye(len(game.centre)).to(game.centre)
    with torch.no_grad():
        effects = torch.stack([game.pseudo_gradient(unit, action, context) for unit in units], -1)
        utilities = game.utilities(game.positive.to(action), action, action, context)
    if not utilities.isfinite().all():
        period, player = (~utilities.isfinite()).nonzero()[0].tolist()
        raise InputError(
            f"the utility of '{game.players[player]}' is not finite at the play of period {period * stride + 1} of the "
            "batch, as with the logarithm of zero; bound the action away from there, or leave that value unobserved"
        )
    effects = effects.nan_to_num(0.0, 0.0, 0.0) * (game.per_player(scale) / game.owner.bincount())[game.owner, None]
    size = _size(effects.flatten(0, 1))
    spread = 1 / size.where(size > 0, 1.0)
    centre, signed = spread * game.positive, ~game.positive

    feasible = game.feasible_set(context)
    interior = effects[(observed > feasible.lower) & (observed < feasible.upper)]
    design = (interior * spread)[:, signed]
    gram = design.T @ design
    gram.diagonal().mul_(1 + RIDGE).add_(RIDGE)
    centre[signed] = -spread[signed] * torch.linalg.solve(gram, design.T @ (interior @ centre))
    weight = game.positive & ((size > 0) | ~size[game.positive].any())
    return {"centre": centre, "spread": spread.where(signed, 1.0), "weight": weight.to(centre), "action_scale": scale}


@torch.no_grad()
def nonlinear_reference(game: Core, batch: Batch) -> dict[str, Tensor]:
    """New values for the buffers of a game that is not linear in its coefficients.

    The positive coefficients take the common size at which the observed play is nearest to a best response, by one
    Newton step. A signed one's spread is what would move a typical action by its own size.
    """
    context, _, action, scale, _ = _sample(game, batch, SAMPLE_ENTRIES // len(game.centre))

    def newton_step(coefficients: Tensor) -> Tensor:
        above, below = (
            game._marginal_loss(coefficients, action + side * NUDGE * scale, action, context) for side in (1, -1)
        )
        return (NUDGE * (above + below) / (above - below)).abs().where(above > below, torch.inf).median()

    sizes = sorted(torch.logspace(-8, 8, 65).tolist(), key=lambda size: abs(math.log(size)))  # ties go to one
    centre = min((game.centre.where(~game.positive, size) for size in sizes), key=lambda x: float(newton_step(x)))
    with torch.enable_grad():
        copies = centre.expand(len(action), -1).clone().requires_grad_()
        moved = (game._differentiable(copies, action, context) / scale).sum(0)
        effects = torch.stack([torch.autograd.grad(total, copies, retain_graph=True)[0] for total in moved])
    size = effects.nan_to_num(0.0, 0.0, 0.0).abs().amax(0).mean(0)
    spread = torch.where(game.positive | (size == 0), 1.0, 1 / size)
    return {"centre": centre, "spread": spread, "weight": game.positive.to(centre), "action_scale": scale}


def _sample(game: Core, batch: Batch, entries: int) -> tuple[Context, Tensor, Tensor, Tensor, int]:
    """About so many entries of play: their context, as observed, and filled in; each action's size; and the stride."""
    batch = batch.like(game.centre).map(lambda tensor: tensor.flatten(0, batch.action.ndim - 2))
    scale = _size(batch.action.nan_to_num())
    scale = scale.where(scale > 0, scale.max()).where(scale.any(), 1.0)
    typical = batch.action.nanmean(0).where(~batch.action.isnan().all(0), scale)
    stride = batch.action.numel() // max(entries, 1) + 1
    context, observed, _ = batch.take(slice(None, None, stride))
    return context, observed, observed.where(~observed.isnan(), typical), scale, stride


def _size(values: Tensor) -> Tensor:
    """Each column's median of the nonzero magnitudes, which neither a pole nor an outlier moves; or zero."""
    return values.abs().where(values != 0, torch.nan).nanmedian(0).values.nan_to_num()
