"""`--neural`: a fit in which a network of the table's features moves some parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torchgames as tg
from torchgames.estimators.fitting import StepHook

if TYPE_CHECKING:
    from training.run import Settings


def fit_table(
    settings: Settings, game: tg.Game, observations: tg.Observations, distributed: bool, hook: StepHook | None
) -> tg.Fit:
    """The names in `--neural` are those of parameters.csv, so `signal` is the signal's coefficient."""
    options = settings.model_dump(include={"hidden", "method", "steps", "batch_size", "lr", "seed"})
    return tg.fit_neural(observations, game, blocks=settings.neural, distributed=distributed, on_step=hook, **options)
