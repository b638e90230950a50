"""A probe for utilities that curve the wrong way, as a cost does when it is written as a utility."""

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.data.table_format import listed
from torchgames.games.core import Core

PERIODS, DIRECTIONS = 16, 4
STEP = 0.05  # of an action's size


def warnings_of(game: Core, coefficients: Tensor, batch: Batch) -> list[str]:
    if not (players := convex_players(game, coefficients, batch)):
        return []
    return [
        f"The utility of {listed(players)} is not concave in their own action, so best responses, losses and "
        "predictions are wrong. If it is a cost, change its sign; declare positive what makes it concave."
    ]


@torch.no_grad()
def convex_players(game: Core, coefficients: Tensor, batch: Batch) -> list[str]:
    """Those whose utility lies below a short chord through their own observed play, in most periods."""
    batch = batch.like(coefficients).map(lambda tensor: tensor.flatten(0, batch.action.ndim - 2))
    context, action, _ = batch.take(slice(None, None, len(batch.action) // PERIODS + 1))
    feasible = game.feasible_set(context)
    action = action.where(~action.isnan(), game.action_scale).clamp(feasible.lower, feasible.upper)
    shares = torch.randn(DIRECTIONS, 1, action.shape[-1], generator=torch.Generator().manual_seed(0)).to(action)
    step = STEP * game.action_scale * (shares + shares.sign())
    low, high = ((action + side * step).clamp(feasible.lower, feasible.upper) for side in (-1, 1))
    first, second, middle = (
        torch.stack([game.utilities(coefficients, own, action, context) for own in points])
        for points in (low, high, (low + high) / 2)
    )
    sags = first + second - 2 * middle > torch.finfo(action.dtype).eps ** 0.5 * (first.abs() + second.abs())
    return [name for name, share in zip(game.players, sags.any(0).double().mean(0), strict=True) if share > 0.5]
