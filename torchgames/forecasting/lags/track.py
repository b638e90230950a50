"""The periods that a network of lags remembers, and what it reads of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.games.base import Game
from torchgames.likelihood.outliers import WILD, winsorised
from torchgames.solvers.jacobian import pick, sum_by

INPUTS = ("signal", "cost", "features")  # the entries of a context that the network reads, if each action has its own
CYCLES, HARMONICS = 3, 2  # the day, the week and the year
RECURRENCES = 3  # a cycle counts once it has been seen this often; before that its phase would only name the period
SMALLEST = 0.02  # of the mean unit, or an action that never moves would have none


class Track(NamedTuple):
    """Periods in order. All but `ticks` [periods] and `inputs` [periods, actions, inputs] are [periods, actions].

    Attributes:
        play: NaN where it was not observed, or where its bounds left no choice.
        expected: its forecast without the network, from the periods before it. NaN if there was none.
        offered: what the network would have added to that, before it had learned from the period.
    """

    ticks: Tensor
    play: Tensor
    expected: Tensor
    offered: Tensor
    lower: Tensor
    upper: Tensor
    inputs: Tensor

    @classmethod
    def of(cls, game: Game, batch: Batch, ticks: Tensor, expected: Tensor) -> Track:
        feasible, action = game.feasible_set(batch.context), batch.action
        lower, upper = feasible.lower.expand_as(action), feasible.upper.expand_as(action)
        own = [x for name in INPUTS if (x := batch.context.get(name)) is not None and x.shape[:-1] == action.shape]
        inputs = torch.cat([action.new_zeros(*action.shape, 0), *own], -1).where((lower < upper)[..., None], torch.nan)
        play = action.where(lower < upper, torch.nan)
        return cls(ticks, play, expected.expand_as(action), torch.nan * action, lower, upper, inputs)

    def then(self, later: Track) -> Track:
        return Track(*map(torch.cat, zip(self, later, strict=True)))

    def last(self, periods: int) -> Track:
        return Track(*(values[-periods:].clone() for values in self))

    def widened(self, actions: int) -> Track:
        """With further actions, of which nothing has been seen."""
        more = actions - self.play.shape[1]
        unseen = (x.new_full((len(x), more, *x.shape[2:]), torch.nan) for x in self[1:])
        return Track(self.ticks, *(torch.cat(pair, 1) for pair in zip(self[1:], unseen, strict=True)))


class Units(NamedTuple):
    """What makes the actions alike, so that they can share a network. NaN for one that has not been seen.

    Attributes:
        error, mean, spread: the root mean square of the forecast's errors; the play's mean and deviation. [actions].
        origin, range, step: each input's mean, its deviation, and that of its changes. [actions, inputs].
        cycles: the lengths in ticks of the calendar's cycles that count; infinite for the others. [CYCLES].
    """

    error: Tensor
    mean: Tensor
    spread: Tensor
    origin: Tensor
    range: Tensor
    step: Tensor
    cycles: Tensor

    @classmethod
    def of(cls, track: Track, cycles: Sequence[int]) -> Units:
        """The earliest errors are left out, as they are those of a forecaster that knew little."""
        error = _size(winsorised((track.play - track.expected)[len(track.ticks) // 8 :], WILD))
        error = error + SMALLEST * error.nanmean()
        play, inputs = winsorised(track.play, WILD), winsorised(track.inputs, WILD, any_origin=True)
        mean, origin, span = play.nanmean(0), inputs.nanmean(0), int(track.ticks[-1] - track.ticks[0])
        lengths = [length if RECURRENCES * length <= span else math.inf for length in cycles] + [math.inf] * CYCLES
        scatter, step = (
            x.where(x > 1e-12 * origin.abs(), torch.inf) for x in map(_size, (inputs - origin, inputs.diff(dim=0)))
        )
        return cls(error, mean, _size(play - mean) + error, origin, scatter, step, error.new_tensor(lengths[:CYCLES]))

    def widened(self, actions: int) -> Units:
        more = actions - len(self.error)
        by_action = [torch.cat([x, x.new_full((more, *x.shape[1:]), torch.nan)]) for x in self[:-1]]
        return Units._make([*by_action, self.cycles])


def features(track: Track, rows: Tensor, lags: Sequence[int], units: Units, market: Tensor) -> Tensor:
    """What is known before the periods at `rows`: [rows, actions, features], in float32. None reads their own play.

    They are an action's recent levels, changes and forecast errors; its room to its bounds; its inputs and their
    changes; the same for its market and for all markets; and the calendar. What is missing is zero.
    """
    wanted = track.ticks[rows] - track.ticks.new_tensor(lags)[:, None]
    earlier = torch.searchsorted(track.ticks, wanted)
    found = (track.ticks[earlier] == wanted)[..., None]
    play = track.play[earlier].where(found, torch.nan)
    errors, expected, last = play - track.expected[earlier], track.expected[rows], play[0]
    inputs = torch.cat([track.inputs[rows][None], track.inputs[earlier].where(found[..., None], torch.nan)])
    lower, upper, unit = track.lower[rows], track.upper[rows], units.error

    def in_market(values: Tensor, size: Tensor) -> Tensor:
        total, variance = (sum_by(x.nan_to_num(), market, len(market)) for x in (values, size.square()))
        return pick(total / variance.sqrt(), market)

    changes = torch.cat([(expected - last)[None], -play.diff(dim=0), play[2:] - last, errors]) / unit
    levels = [
        (last - units.mean) / units.spread,
        *(2 * (play - lower) / (upper - lower) - 1).where((upper - lower).isfinite(), 0.0),
        ((lower - last) / unit).clamp(max=0).exp(),
        ((last - upper) / unit).clamp(max=0).exp(),
        (unit / unit.nanmean()).log().expand_as(last) / 2,
        in_market(errors[0], unit),
        in_market(expected - last, unit),
        in_market(last - units.mean, units.spread),
    ]
    shifts = torch.cat([(inputs[:1] - units.origin) / units.range, -inputs.diff(dim=0) / units.step])
    shifts = torch.cat([shifts, shifts[:3].nanmean(2, keepdim=True).expand_as(shifts[:3])])
    angle = (2 * math.pi * track.ticks[rows, None] / units.cycles)[..., None] * (1 + torch.arange(HARMONICS)).to(unit)
    calendar = torch.cat([angle.sin(), angle.cos()], -1) * units.cycles.isfinite()[:, None]
    parts = (
        changes.movedim(0, -1),
        torch.stack(levels, -1),
        shifts.movedim(0, -1).flatten(-2),
        calendar.flatten(1)[:, None].expand(-1, len(unit), -1),
    )
    return torch.cat(parts, -1).nan_to_num(0.0, 0.0, 0.0).asinh().float()


def _size(values: Tensor) -> Tensor:
    return values.square().nanmean(0).sqrt()
