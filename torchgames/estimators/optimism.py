"""How much larger a network's errors are on new periods than on those that it learned from (Efron, 1986).

Forecast intervals rest on the latter, and are widened by this factor.
"""

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.model import InverseGame


@torch.no_grad()
def residuals(model: InverseGame, batch: Batch) -> Tensor:
    """[periods, actions]. NaN where nothing was observed, or where the bounds left no choice."""
    feasible = model.game.feasible_set(batch.context)
    return (batch.action - model(batch.context)).where(feasible.lower < feasible.upper, torch.nan)


def optimism(unseen: Tensor, seen: Tensor) -> float:
    """From residuals [periods, actions], in order. Their changes are compared, as hidden shocks may last in them."""
    new, usual = unseen.diff(dim=0).abs(), seen.diff(dim=0).abs().nanmean(0)
    known = ~(new + usual).isnan()
    return float((new[known].sum() / usual.expand_as(new)[known].sum()).nan_to_num(1.0, 1.0).clamp(min=1))
