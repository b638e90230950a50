"""How far a fit can be trusted, held as draws of its estimation error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgames.errors import InputError
from torchgames.games.base import Game

CELLS_AT_ONCE, CELLS_IN_CACHE = 2_000_000, 500_000
LARGEST_MOVE = 0.7  # in one draw: as a share of a positive coefficient that falls, or of a signed one's spread


@dataclass(frozen=True)
class Uncertainty:
    """Draws [draws, coefficients] of the error in the coefficients. Each stands for its negative as well."""

    errors: Tensor

    def sample(self, function: Callable[[Tensor], Tensor], coefficients: Tensor, game: Game) -> Tensor:
        """Draws [2 · draws, ...] of a function from coefficients [n, 1, coefficients] to values [n, ...].

        A draw that might flatten a utility or upset the equilibrium goes only part of the way, and is extrapolated.
        """
        errors = torch.cat([self.errors, -self.errors]).to(coefficients)
        stray = errors.abs() / game.spread * (not game.stable)
        fall = -errors / coefficients.where(coefficients > 0, torch.inf)  # one that has vanished holds nothing up
        risk = torch.where(game.positive, fall, stray).nan_to_num().amax(-1, keepdim=True)
        reach = LARGEST_MOVE / risk.clamp(min=LARGEST_MOVE)
        points = (coefficients + reach * errors).unsqueeze(1)
        centre = function(coefficients[None, None])
        values = torch.cat([function(part) for part in points.split(max(CELLS_AT_ONCE // centre.numel(), 1))])
        return values.sub_(centre).div_(reach.view(-1, *[1] * (centre.ndim - 1))).add_(centre)


def ends(sample: Tensor, level: float) -> Tensor:
    """The central range that holds a share `level` of the draws [draws, ...], as [2, ...]."""
    check_level(level)
    rank = max(round((len(sample) + 1) * (1 - level) / 2), 1)
    return torch.stack([sample.kthvalue(rank, 0).values, sample.kthvalue(len(sample) + 1 - rank, 0).values])


def standard_errors(function: Callable[[Tensor], Tensor], coefficients: Tensor, errors: Tensor) -> Tensor:
    """Of a smooth function of the coefficients, to first order, from draws [draws, coefficients]."""
    step, centre = 1e-4, function(coefficients)
    squares = torch.zeros_like(centre)
    for part in errors.split(max(CELLS_IN_CACHE // centre.numel(), 1)):
        squares += (function(torch.add(coefficients, part, alpha=step)) - centre).square_().sum(0)
    return (squares / len(errors)).sqrt() / step


def check_level(level: float | None) -> None:
    if level is None or not 0 < level < 1:
        raise InputError(f"an interval's level must lie between 0 and 1, such as 0.9, not {level}")
