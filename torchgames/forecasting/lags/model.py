"""A network of lags, which learns what the forecast of hidden shocks still misses.

It is trained on that forecast's errors as they were made, one period ahead: stacking (Wolpert, 1992). So the game goes
on answering for rivals' entry, exit and costs, and the network adds only what is nonlinear in the past.
"""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import huber_loss, pad

from torchgames.errors import InputError
from torchgames.forecasting.lags.network import SharedNetwork
from torchgames.forecasting.lags.track import Track, Units, features

LONGEST_LAG = 1000
WINDOW, WINDOW_CELLS, SHORTEST_WINDOW = 1024, 250_000, 64  # the periods that it learns from, beside the longest lag
FIRST_UPDATE, UPDATE_EVERY = 16, 8  # periods
STEPS, BATCH_SIZE = 24, 256  # in each update; observations in each step
LR, WEIGHT_DECAY, AVERAGING = 0.01, 0.5, 0.02


def checked_lags(lags: Sequence[int] | int) -> list[int]:
    given = list(lags) if isinstance(lags, Iterable) and not isinstance(lags, str) else [lags]
    if not all(isinstance(lag, numbers.Integral) and 1 <= int(lag) <= LONGEST_LAG for lag in given):
        raise InputError(f"each lag must be a whole number of periods from 1 to {LONGEST_LAG:,}, not {lags}")
    return sorted(set(map(int, given)))


@dataclass(frozen=True)
class LagModel:
    """All of its state, as plain data and tensors. Its methods return a new one.

    Attributes:
        lags, hidden, seed: in rising order; the widths of the layers; for the first weights and the batches.
        periods: how many it has seen, of which `track` holds the last.
        weights, average, optimizer: the latest iterate; the running average, which forecasts; and Adam's state.
        trust: the factor on its output that would have served best on periods that it had not yet learned from.
        gain: the size of the errors with it, over their size without it.
    """

    lags: list[int]
    hidden: list[int]
    seed: int = 0
    periods: int = 0
    track: Track | None = None
    units: Units | None = None
    weights: dict[str, Tensor] = field(default_factory=dict)
    average: dict[str, Tensor] = field(default_factory=dict)
    optimizer: dict[int, Any] = field(default_factory=dict)
    trust: float = 0.0
    gain: float = 1.0

    @property
    def room(self) -> int:
        """How many more periods come before the next update."""
        return UPDATE_EVERY - self.periods % UPDATE_EVERY

    @torch.no_grad()
    def offer(self, later: Track, market: Tensor) -> Tensor:
        """What the network would add to the forecast of each later period, from those before it. [periods, actions].

        It is zero after a gap, as the network knows only the errors of forecasts one tick ahead.
        """
        if self.track is None or self.units is None:
            return torch.zeros_like(later.play)
        track = self.track.last(self.lags[-1]).then(later)
        rows = torch.arange(len(track.ticks) - len(later.ticks), len(track.ticks))
        inputs = features(track, rows, self.lags, self.units, market)
        output = self._network(inputs, self.average).eval()(inputs, torch.arange(len(market)))
        moved = (later.expected + self.units.error * output).clamp(later.lower, later.upper)
        return (moved - later.expected).nan_to_num() * (track.ticks.diff()[rows - 1] == 1)[:, None]

    def after(self, later: Track) -> LagModel:
        """With these periods in its track, and the same weights."""
        window = max(min(WINDOW, WINDOW_CELLS // later.play.shape[1]), SHORTEST_WINDOW) + self.lags[-1]
        track = later if self.track is None else self.track.then(later)
        return replace(self, periods=self.periods + len(later.ticks), track=track.last(window))

    def widened(self, actions: int) -> LagModel:
        """For a game that has grown. A newcomer starts from the embedding zero, and Adam starts anew."""
        if self.track is None or not (more := actions - self.track.play.shape[1]):
            return self
        weights, average = (
            state and state | {"embedding": pad(state["embedding"], (0, 0, 0, more))}
            for state in (self.weights, self.average)
        )
        track, units = self.track.widened(actions), self.units and self.units.widened(actions)
        return replace(self, track=track, units=units, weights=weights, average=average, optimizer={})

    def updated(self, market: Tensor, cycles: Sequence[int], half_life: float | None = None) -> LagModel:
        """After a few steps on periods drawn from its track, if they are due."""
        if (track := self.track) is None or self.periods < FIRST_UPDATE or self.periods % UPDATE_EVERY:
            return self
        units, age = Units.of(track, cycles), (track.ticks[-1] - track.ticks).to(track.play)
        target = (track.play - track.expected) / units.error
        target[1:][track.ticks.diff() > 1] = torch.nan
        recency = 0.5 ** (age / half_life) if half_life else torch.ones_like(age)
        # A large action weighs more, as it does in the error that users see.
        weight = (recency[:, None] * units.error / units.error.nanmean()).where(target.isfinite(), 0.0)
        if not weight.any():
            return self
        with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed((self.seed * 2**32 + self.periods) % 2**64)
            drawn = torch.multinomial(weight.flatten(), STEPS * BATCH_SIZE, replacement=True)
            period, action = drawn // len(market), drawn % len(market)
            rows, row = period.unique(return_inverse=True)
            inputs = features(track, rows, self.lags, units, market)[row, action]
            side = ((track.play >= track.upper).float() - (track.play <= track.lower).float())[period, action]
            learned = self._descended(inputs, action, target[period, action].float(), side)
        return replace(learned, units=units)._judged(target, weight)

    def stored(self) -> dict[str, Any]:
        """These keys are part of the checkpoint format, as is the order of the tensors of a track and of its units."""
        plain = ("lags", "hidden", "seed", "periods", "weights", "average", "optimizer", "trust", "gain")
        tensors = {"track": self.track and list(self.track), "units": self.units and list(self.units)}
        return {name: getattr(self, name) for name in plain} | tensors

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> LagModel:
        track, units = stored["track"], stored["units"]
        return cls(**{**stored, "track": track and Track(*track), "units": units and Units(*units)})

    def describe(self) -> str:
        """What the network does, in a sentence for the user."""
        start = f"A network reads the lags {', '.join(map(str, self.lags))}"
        if self.gain >= 1 or not self.trust:
            return f"{start}, and has not improved the forecasts so far."
        return f"{start}, and has cut the error of the next period's forecast by {1 - self.gain:.1%}."

    def _network(self, inputs: Tensor, state: Mapping[str, Tensor]) -> SharedNetwork:
        assert self.track is not None
        with torch.random.fork_rng(devices=[], enabled=bool(state)):
            network = SharedNetwork(self.track.play.shape[1], inputs.shape[-1], self.hidden)
        network.load_state_dict(state or network.state_dict())
        return network

    def _descended(self, inputs: Tensor, action: Tensor, target: Tensor, side: Tensor) -> LagModel:
        """Under Huber's loss. At a bound, which `side` marks, any output beyond the target is right."""
        network = self._network(inputs, self.weights)
        average = copy.deepcopy(self.average or dict(network.state_dict()))
        adam = torch.optim.AdamW(network.parameters(), LR, weight_decay=WEIGHT_DECAY, fused=True)
        adam.load_state_dict(adam.state_dict() | {"state": copy.deepcopy(self.optimizer)})
        for part in torch.arange(len(inputs)).split(BATCH_SIZE):
            output, wanted = network(inputs[part], action[part]), target[part]
            adam.zero_grad()
            huber_loss(output.where(side[part] * (output - wanted) <= 0, wanted), wanted).backward()
            adam.step()
            for name, values in network.named_parameters():
                average[name].lerp_(values.detach(), AVERAGING)
        return replace(self, weights=dict(network.state_dict()), average=average, optimizer=adam.state_dict()["state"])

    def _judged(self, target: Tensor, weight: Tensor) -> LagModel:
        """Regress the errors on what was offered, with one observation's worth of belief that it is useless."""
        assert self.track is not None and self.units is not None
        offered, error = (self.track.offered / self.units.error).nan_to_num(), target.nan_to_num().clamp(-5, 5)
        weight = weight * (offered != 0).any(1, keepdim=True)
        trust = float(((weight * offered * error).sum() / ((weight * offered.square()).sum() + 1)).clamp(0, 1))
        before, after = ((weight * x.square()).sum().sqrt() for x in (error, error - trust * offered))
        return replace(self, trust=trust, gain=float(after / before) if before else 1.0)
