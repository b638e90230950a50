"""A stream's forecasts beside the baselines', each made before its period was learned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

import torchgames as tg
from torchgames.likelihood.outliers import WILD
from training.baselines import Baselines, Periods
from training.scores import Scores

BURN_IN = 16  # periods that are not scored, as the errors of a cold start would decide the contest


@dataclass
class Contest:
    baselines: Baselines = field(default_factory=Baselines)
    scores: Scores = field(default_factory=Scores)
    largest: float = 0.0  # of the actions that were scored

    def tamed(self, batch: tg.Batch, predicted: Tensor) -> tg.Batch:
        """Without the actions that dwarf all earlier ones and all forecasts: one typo would decide the contest."""
        action = batch.action.clone()
        sizes, expected = (x.expand_as(action).nan_to_num().abs().amax(-1).tolist() for x in (action, predicted))
        for period, (size, forecast) in enumerate(zip(sizes, expected, strict=True)):
            if self.largest and size > (limit := WILD * max(self.largest, forecast)):
                action[period, action[period].abs() > limit] = torch.nan
            else:
                self.largest = max(self.largest, size)
        return batch._replace(action=action)

    def warm_up(self, game: tg.Game, batch: tg.Batch, labels: Sequence[str]) -> None:
        """Give the baselines periods that the model has learned already."""
        self.baselines.step(Periods.of(game, batch), labels)

    def score(self, game: tg.Game, batch: tg.Batch, labels: Sequence[str], predicted: Tensor) -> None:
        periods, unscored = Periods.of(game, batch), max(BURN_IN - self.baselines.count, 0)
        own = predicted.expand_as(batch.action).numpy()
        forecasts = {"model": own, **self.baselines.step(periods, labels)}
        self.scores.add({name: values[unscored:] for name, values in forecasts.items()}, periods.play[unscored:])

    def stored(self) -> dict[str, Any]:
        """These keys are part of the checkpoint format."""
        scores = {"squares": self.scores.squares, "count": self.scores.count, "periods": self.scores.periods}
        return {"baselines": self.baselines.stored(), "largest": self.largest, **scores}

    @classmethod
    def restored(cls, stored: Mapping[str, Any] | None) -> Contest:
        """Version 1 has none, so its contest begins where the stream goes on."""
        if stored is None:
            return cls()
        scores = Scores(stored["squares"], stored["count"], stored["periods"])
        return cls(Baselines.restored(stored["baselines"]), scores, stored.get("largest", 0.0))
