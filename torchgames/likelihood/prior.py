"""Shrinkage: each coefficient is drawn toward the level of its block, by a Student-t prior.

In units of the game's `spread`, a coefficient's deviation is

    positive:  log(p / centre) − scale − (level_b − log mean_b exp(level_b))
    signed:    p exp(−scale) − centre − spread · level_b

The levels of the positive blocks only trade off against each other. Otherwise the prior could be satisfied by
flattening every utility, which is the collapse of the plain simplex in another form.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.games.base import Game
from torchgames.kernels import prior as kernels
from torchgames.kernels.compiling import as_array, kernels_suit
from torchgames.likelihood.restrictions import Constraints
from torchgames.solvers.jacobian import sum_by

ScaleSource = Literal["none", "outcomes", "restrictions"]

TAILS = 4.0  # degrees of constraints
POSITIVE_LEVEL, SIGNED_LEVEL = 0.35, 30.0  # prior deviations of the blocks' levels
VAGUE_LEVEL = 3.0
FREE_SCALE, PINNED_SCALE = 3.0, 1e-4


class Point(NamedTuple):
    """The unknowns: the coefficients, and what they share (a level per block, then the log of the scale)."""

    coefficients: Tensor
    shared: Tensor


class LinearisedPrior(NamedTuple):
    """The prior near a point, as least squares: Σ precision (deviation + own · dp + shared · dh)² / 2."""

    prior: Prior
    point: Point
    deviation: Tensor
    precision: Tensor
    own: Tensor
    shared: Tensor


def scale_source(batch: Batch, constraints: Constraints) -> ScaleSource:
    """What can tell the unit of utility."""
    return "outcomes" if batch.outcomes else "restrictions" if constraints.lower[constraints.fixed].any() else "none"


class Prior:
    """The prior on a game's coefficients. `scale_source` is what, if anything, can tell the unit of utility.

    If `vague`, the positive blocks' levels are all but free to trade off, so that one of them can vanish.
    """

    def __init__(self, game: Game, constraints: Constraints, scale_source: ScaleSource, vague: bool = False) -> None:
        if game.linear_in_coefficients is False:  # rescaling them changes play, so play tells their unit
            scale_source = "outcomes"
        self.constraints, self.scale_source, self.positive = constraints, scale_source, game.positive
        self.centre, self.spread = constraints.average(game.centre), constraints.average(game.spread)
        self.free = (~constraints.fixed).to(self.centre)
        self.share = self.free / constraints.tie.bincount()[constraints.tie]  # a tied group counts once
        self.block = game.per_coefficient(range(len(game.blocks)), torch.long).to(game.positive.device)
        self.positive_block = torch.tensor([block.positive for block in game.blocks], device=self.block.device)
        scale = PINNED_SCALE if scale_source == "none" else FREE_SCALE
        level = VAGUE_LEVEL if vague else POSITIVE_LEVEL
        deviations = [level if block.positive else SIGNED_LEVEL for block in game.blocks]
        self.shared_precision = self.centre.new_tensor([*deviations, scale]) ** -2
        self.width = torch.ones_like(self.centre)
        self.plans: list[Any] = []  # of its sparse normal equations, whose pattern lasts from step to step

    def locate(self, coefficients: Tensor) -> Point:
        """A starting point that predicts about as `coefficients` do, and respects ties and fixed values."""
        coefficients = torch.where(self.positive, coefficients.maximum(1e-3 * self.centre), coefficients)
        if self.scale_source == "restrictions":
            known = self.constraints.fixed & (self.constraints.lower != 0)
            guess = coefficients[known].abs().sum()
            coefficients = coefficients * (self.constraints.lower[known].abs().sum() / guess if guess > 0 else 1)
        levels = self._block_mean(self._log_ratio(coefficients))
        scale = levels[self.positive_block].exp().mean().log()
        levels = (levels - scale) * self.positive_block
        if self.scale_source == "none":
            coefficients, scale = coefficients / scale.exp(), 0 * scale
        coefficients = torch.where(
            self.constraints.fixed, self.constraints.lower, self.constraints.average(coefficients)
        )
        offsets = self._block_mean(self.deviation(Point(coefficients, torch.cat([levels, scale[None]]))))
        return Point(coefficients, torch.cat([levels + offsets * ~self.positive_block, scale[None]]))

    def deviation(self, point: Point) -> Tensor:
        if self._compiles(point):
            return kernels.deviation.on_tensors(self._arrays, *point)
        levels, scale = point.shared[:-1], point.shared[-1]
        common = levels[self.positive_block].exp().mean().log()
        positive = (self._log_ratio(point.coefficients) + (common - scale) - levels[self.block]) / self.spread
        signed = (point.coefficients / self.signed_unit(point) - self.centre) / self.spread - levels[self.block]
        return torch.where(self.positive, positive, signed).masked_fill_(self.free == 0, 0.0)

    def penalty(self, point: Point, deviation: Tensor | None = None) -> Tensor:
        """The negative log-density. Pass the point's `deviation` if it is at hand."""
        deviation = self.deviation(point) if deviation is None else deviation
        if self._compiles(point) and kernels_suit(deviation):
            return deviation.new_full((), kernels.penalty.on_tensors(self._arrays, deviation, self.width, point.shared))
        tails = (deviation.square() / (TAILS * self.width)).log1p()
        return ((TAILS + 1) * self.share @ tails + self.shared_precision @ point.shared.square()) / 2

    def widened(self, deviation: Tensor) -> Prior:
        """One EM step on the width of each block whose coefficients scatter more than its spread allows."""
        wider = copy.copy(self)
        if kernels_suit(deviation, self.centre) and deviation.shape == self.centre.shape:
            wider.width = kernels.widened.on_tensors(wider._arrays, deviation, self.width)
            return wider
        squares = deviation.square()
        wider.width = self._block_mean(squares * (TAILS + 1) / (TAILS + squares / self.width)).clamp(min=1)[self.block]
        return wider

    def linearised(self, point: Point) -> LinearisedPrior:
        """Of this prior as `widened` at the point, which the result holds."""
        deviation = self.deviation(point)
        wider = self.widened(deviation)
        if self._compiles(point):
            parts = kernels.linearised.on_tensors(self._arrays, deviation, wider.width, *point)
            return LinearisedPrior(wider, point, deviation, *parts)
        precision = self.share * (TAILS + 1) / (TAILS * wider.width + deviation.square())
        unit = torch.where(self.positive, point.coefficients, self.signed_unit(point))
        own = (1 / (unit * self.spread)).masked_fill_(self.free == 0, 0.0)
        shares = point.shared[:-1].masked_fill(~self.positive_block, -torch.inf).softmax(0)
        membership = torch.nn.functional.one_hot(self.block).to(self.centre)
        by_level = torch.where(self.positive[:, None], (shares - membership) / self.spread[:, None], -membership)
        by_scale = -own * point.coefficients * (self.positive | (self.scale_source == "restrictions"))
        return LinearisedPrior(wider, point, deviation, precision, own, torch.cat([by_level, by_scale[:, None]], 1))

    def advance(self, point: Point, step: Point) -> Point:
        """Move along a straight line, as what the data leave open is a straight line, but keep signs."""
        if self._compiles(point) and self._compiles(step):
            moved = kernels.advance.on_tensors(self._arrays, point.coefficients, step.coefficients)
            return Point(moved, point.shared + step.shared)
        fall = (step.coefficients / point.coefficients).nan_to_num()
        braked = point.coefficients * (2 * fall + 1).clamp(min=-2).exp() / 2
        coefficients = torch.where(self.positive & (fall < -0.5), braked, point.coefficients + step.coefficients)
        return Point(coefficients, point.shared + step.shared)

    def signed_unit(self, point: Point) -> Tensor:
        """Outcomes put the centre in the user's units already; known values do not."""
        return (point.shared[-1] * (self.scale_source == "restrictions")).exp()

    @cached_property
    def _arrays(self) -> kernels.Arrays:
        tensors = (self.centre, self.spread, self.share, self.block, self.positive_block, self.shared_precision)
        return kernels.Arrays._make([*map(as_array, tensors), self.scale_source == "restrictions", TAILS])

    def _compiles(self, point: Point) -> bool:
        fits = point.coefficients.shape == self.centre.shape and point.shared.shape == self.shared_precision.shape
        return fits and kernels_suit(*point, self.centre)

    def _log_ratio(self, coefficients: Tensor) -> Tensor:
        """Of the positive coefficients to their centre. Zero for the others, with a finite gradient."""
        return (coefficients.where(self.positive, 1.0) / self.centre.where(self.positive, 1.0)).log()

    def _block_mean(self, values: Tensor) -> Tensor:
        count = len(self.positive_block)
        return sum_by(values * self.share, self.block, count) / sum_by(self.share, self.block, count).clamp(min=1)
