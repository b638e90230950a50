"""The hidden shocks of observed periods, with the noise taken out."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.forecasting.features import LAST
from torchgames.forecasting.filters import Filters, on_grid
from torchgames.games.base import Game
from torchgames.likelihood.coupling import telling
from torchgames.likelihood.persistence import autocorrelation


def estimated_shocks(game: Game, coefficients: Tensor, batch: Batch, ticks: np.ndarray) -> dict[str, Tensor]:
    """Each kind of shock [periods, actions] by its name in the context, NaN where the action was not observed."""
    feasible = game.feasible_set(batch.context)
    seen = (feasible.lower < feasible.upper) & ~batch.action.isnan()
    told = seen & telling(game, coefficients, batch)
    implied = game.implied_shocks(coefficients, batch)
    found = {}
    for name, values in game.attributed(
        coefficients, implied, seen if batch.outcomes else told, bool(batch.outcomes)
    ).items():
        grid = on_grid(values.where(told if name == "cost_shock" else seen, torch.nan).cpu().numpy(), ticks)
        found[name] = torch.from_numpy(np.nan_to_num(_smoothed(grid)[ticks])).where(seen.cpu(), torch.nan)
    return found


def _smoothed(values: np.ndarray) -> np.ndarray:
    """The two-sided exponential mean that is best for a wandering level under white noise (Muth, 1960).

    Its decay is the θ of the changes' moving average, whose first autocorrelation is −θ / (1 + θ²).
    """
    changes = torch.from_numpy(np.diff(values, axis=0))
    reversal = min(autocorrelation(changes * (-1) ** torch.arange(len(changes))[:, None]).value, 0.49)
    decay, ticks = max(2 * reversal / (1 + (1 - 4 * reversal**2) ** 0.5), LAST), np.arange(len(values))
    forward, backward = (Filters({"shock": series}).mean("shock", ticks, decay) for series in (values, values[::-1]))
    forward, backward = np.where(np.isnan(forward), backward[::-1], forward), backward[::-1]
    backward = np.where(np.isnan(backward), forward, backward)
    return np.where(
        np.isnan(values), (forward + backward) / 2, (forward + backward - (1 - decay) * values) / (1 + decay)
    )
