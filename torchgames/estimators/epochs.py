"""Mirror descent on the likelihood loss, in the loop that a user would write."""

from collections.abc import Callable

import torch
from torch.utils.data import DataLoader

from torchgames.data.batch import Batch
from torchgames.estimators.descent import Descent
from torchgames.likelihood.loss import LikelihoodLoss
from torchgames.model import InverseGame
from torchgames.optim import ExponentiatedGradient, ProjectedGradient

OPTIMIZERS = {"entropic": ExponentiatedGradient, "euclidean": ProjectedGradient}
BATCH_SIZE = 64


@torch.enable_grad()
def train_for_epochs(model: InverseGame, batch: Batch, settings: Descent, on_step: Callable[[], None]) -> None:
    """Train in place, for `settings.epochs` passes over the shuffled periods."""
    periods, generator = len(batch.action), torch.Generator().manual_seed(settings.seed)
    loader: DataLoader[int] = DataLoader(
        range(periods),  # type: ignore[arg-type]
        settings.batch_size or BATCH_SIZE,
        shuffle=True,
        generator=generator,
        collate_fn=lambda drawn: batch.take(torch.tensor(drawn)),  # one gather, where the default stacks each period
    )
    loss = LikelihoodLoss(model, periods)
    optimizer = OPTIMIZERS[settings.mirror](model.parameters(), settings.lr or 1.0, adaptive=settings.lr is None)
    for _ in range(settings.epochs or 0):
        for part in loader:
            optimizer.zero_grad()
            loss(part).backward()
            optimizer.step()
            on_step()
    if settings.average:
        for weights, state in optimizer.state.items():
            weights.detach().copy_(state["average"])
