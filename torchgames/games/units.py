"""Reference values for any game, in the units of its data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import InputError

if TYPE_CHECKING:
    from torchgames.games.base import Game

SAMPLE_ENTRIES = 2**22  # of the [periods, actions, coefficients] derivatives that are looked at
RIDGE = 1e-3


def reference(game: Game, batch: Batch) -> dict[str, Tensor]:
    """New values for the game's buffers.

    Every positive coefficient gets about the same effect on marginal utility, and every player about the same unit
    of utility. The signed coefficients then bring marginal utility at the observed play as near to zero as they can.
    """
    batch = batch.like(game.centre).map(lambda tensor: tensor.flatten(0, batch.action.ndim - 2))
    scale = _size(batch.action.nan_to_num())
    scale = scale.where(scale > 0, scale.max()).where(scale.any(), 1.0)
    typical = batch.action.nanmean(0).where(~batch.action.isnan().all(0), scale)
    stride = batch.action.numel() * len(game.centre) // SAMPLE_ENTRIES + 1
    context, observed, _ = batch.take(slice(None, None, stride))
    action = observed.where(~observed.isnan(), typical)

    units = torch.eye(len(game.centre)).to(game.centre)
    with torch.no_grad():
        effects = torch.stack([game.pseudo_gradient(unit, action, context) for unit in units], -1)
        utilities = game.utilities(game.positive.to(action), action, action, context)
    if not utilities.isfinite().all():
        period, player = (~utilities.isfinite()).nonzero()[0].tolist()
        raise InputError(
            f"the utility of '{game.players[player]}' is not finite at the play of period {period * stride + 1}, as "
            "with the logarithm of zero; bound the action away from there, or leave that value unobserved"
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


def _size(values: Tensor) -> Tensor:
    """Each column's median of the nonzero magnitudes, which neither a pole nor an outlier moves; or zero."""
    return values.abs().where(values != 0, torch.nan).nanmedian(0).values.nan_to_num()
