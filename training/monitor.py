"""Progress on the terminal, and curves in TensorBoard."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import torch
from tqdm import tqdm

import torchgames as tg
from training.evaluation import observed, rmse

CELLS_PER_LOG = 50_000  # a curve is evaluated on evenly spaced periods with about this many actions in all
LOG_GROWTH = 1.25  # steps are logged ever more sparsely, as that is how the curves flatten


class Monitor:
    """A hook for `fit`. Until `pause`, it logs the losses on the first `count` periods and the error on the rest."""

    def __init__(self, folder: Path, observations: tg.Observations, count: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.writer = SummaryWriter(str(folder))
        self.bar = tqdm(desc="fitting", unit=" steps", leave=False, mininterval=0.5)
        self.training = thinned(observations.batch.take(slice(count)))
        self.held_out = thinned(observations.batch._replace(action=observed(observations)).take(slice(count, None)))
        self.step, self.next_log = 0, 1.0

    def __call__(self, stage: str, model: tg.InverseGame) -> None:
        self.step += 1
        self.bar.set_description_str(stage, refresh=False)
        self.bar.update()
        if self.step >= self.next_log or (stage == "likelihood" and self.next_log < math.inf):
            self.next_log = LOG_GROWTH * self.step
            self.log(model)

    @torch.no_grad()
    def log(self, model: tg.InverseGame) -> None:
        with suppress(tg.SolverError):  # an iterate need not have an equilibrium; the final fit is checked
            self.scalars("loss", losses(model, self.training))
            if len(self.held_out.action):
                self.scalars("error", {"held_out": rmse(model(self.held_out.context), self.held_out.action)})
        self.writer.add_histogram("theta/weights", model.theta, self.step)
        self.scalars("theta", {name: float(values.mean()) for name, values in model.blocks().items() if len(values)})

    def pause(self, model: tg.InverseGame) -> None:
        """End the curves at this model."""
        self.step, self.next_log = self.step + 1, math.inf
        self.log(model)

    def scalars(self, group: str, values: Mapping[str, object]) -> None:
        for name, value in values.items():
            if isinstance(value, float) and math.isfinite(value):
                self.writer.add_scalar(f"{group}/{name}", value, self.step)

    def close(self) -> None:
        self.bar.close()
        self.writer.close()


def losses(model: tg.InverseGame, batch: tg.Batch) -> dict[str, float]:
    if model.game.linear_in_coefficients is False:
        return {}
    return {"sub": float(tg.suboptimality_loss(model, batch)), "vi": float(tg.vi_loss(model, batch))}


def thinned(batch: tg.Batch) -> tg.Batch:
    return batch.take(slice(None, None, max(batch.action.numel() // CELLS_PER_LOG, 1)))
