"""Mirror descent on the suboptimality loss."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import InputError, SolverError
from torchgames.kernels import descent as kernels
from torchgames.kernels.compiling import as_array, kernels_suit
from torchgames.likelihood.shards import Shard
from torchgames.model import InverseGame
from torchgames.solvers.jacobian import DENSE_COEFFICIENTS
from torchgames.solvers.mirror import FIRST_STEP, NOT_FINITE, Entropic, Euclidean, require_finite

MIRRORS = {"entropic": Entropic(), "euclidean": Euclidean()}
STEPS = 500
_IDENTITY = kernels.AffineMap.of(*np.zeros((4, 0)))


@dataclass(frozen=True)
class Descent:
    """The settings of mirror descent: gradient descent that stays on the simplex. The defaults need no tuning.

    Attributes:
        steps: how many. By default 500, or a few where they only start the likelihood fit.
        mirror: "entropic" is exponentiated gradient, and "euclidean" is projected gradient.
        lr: a constant step size, in place of the adaptive one.
        average: end at the average of the iterates, rather than at the last.
        batch_size: periods drawn for each step; all of them by default.
        seed: for those draws.
        epochs: in place of steps on the suboptimality loss, make this many passes over the periods on
            `LikelihoodLoss`, by default in batches of 64. No second-order steps follow.
    """

    steps: int | None = None
    mirror: Literal["entropic", "euclidean"] = "entropic"
    lr: float | None = None
    average: bool = True
    batch_size: int | None = None
    seed: int = 0
    epochs: int | None = None

    def __post_init__(self) -> None:
        if self.mirror not in MIRRORS:
            raise InputError(f"unknown mirror map '{self.mirror}'; choose from {', '.join(MIRRORS)}")
        if self.lr is not None and not 0 < self.lr < torch.inf:
            raise InputError(f"lr must be a positive number, not {self.lr}")
        if any(count is not None and count < 1 for count in (self.steps, self.batch_size, self.epochs)):
            raise InputError("epochs, steps and batch_size must be at least 1")
        if self.steps and self.epochs:
            raise InputError("give either steps or epochs, not both")


def descend(
    model: InverseGame,
    batch: Batch,
    settings: Descent = Descent(),
    *,
    shard: Shard = Shard(),
    on_step: Callable[[int], None] | None = None,
) -> None:
    """Minimise the mean suboptimality loss in place. A model with copies takes a batch [copies, periods, ...]."""
    batch = batch.like(model.gain)
    if on_step is None and shard.world == 1 and (run := compiled_descent(model, batch, settings)):
        run()
        return
    mirror, parameters = MIRRORS[settings.mirror], [part for part in (model.curvature, model.signed) if part.numel()]
    moving = [(part.detach(), mirror.start(part.detach())) for part in parameters]
    periods = min(batch.action.shape[-2], settings.batch_size or batch.action.shape[-2])
    shard = shard.within(periods)
    share = len(range(shard.rank, periods, shard.world)) / periods
    subgradients = _subgradients(model, batch, settings, shard)
    plain = model.normalisation == "simplex"  # the weights are the coefficients
    for step in range(1, (settings.steps or STEPS) + 1):
        with torch.set_grad_enabled(not plain):
            coefficients = model.coefficients()
        with torch.no_grad():
            subgradient = next(subgradients)(coefficients.detach())
        if shard.world > 1:
            subgradient = shard.sum(share * subgradient)
        with torch.enable_grad():  # through a scalar, as `grad_outputs` would import sympy
            gradients = (subgradient,) if plain else torch.autograd.grad((coefficients * subgradient).sum(), parameters)
        require_finite(gradients)
        if model.signed.numel():
            gradients = (*gradients[:-1], _without_rounding(gradients[-1]))
        for (weights, state), gradient in zip(moving, gradients, strict=True):
            mirror.step(weights, gradient, state, settings.lr or 1.0, adaptive=settings.lr is None)
        if on_step:
            on_step(step)
    if settings.average:
        for weights, state in moving:
            weights.copy_(state["average"])


def compiled_descent(model: InverseGame, batch: Batch, settings: Descent) -> Callable[[], None] | None:
    """`descend` by a kernel, ready to run on any thread. None if the model, the batch or the settings rule it out."""
    action, plain = batch.action, model.normalisation == "simplex"
    simple = type(model) is InverseGame and model.base.ndim == 1 and (plain or len(model.base) <= DENSE_COEFFICIENTS)
    if not simple or action.ndim != model.curvature.ndim + 1 or (settings.batch_size or math.inf) < action.shape[-2]:
        return None
    if model.curvature._backward_hooks or model.signed._backward_hooks:  # they change gradients that a kernel never has
        return None
    if not kernels_suit(action, model.gain) or not len(action) or math.isnan(action.sum()):
        return None
    curvature, signed = as_array(model.curvature), as_array(model.signed)
    weights = np.concatenate([curvature, signed.reshape(*curvature.shape[:-1], 2 * signed.shape[-2])], -1)
    copies = [batch] if action.ndim == 2 else [batch.take(copy) for copy in range(len(action))]
    games = [model.game.compiled_deviations(copy.action, copy.context) for copy in copies]
    rows, curved = weights.reshape(-1, weights.shape[-1]), curvature.shape[-1]
    if not all(games) or len(rows) != len(games) or not (weights.min() >= 0 and curvature.sum(-1).min() > 0):
        return None
    to_coefficients = _IDENTITY if plain else _coefficient_map(model)
    lr, distance = (1.0, FIRST_STEP) if settings.lr is None else (float(settings.lr), 0.0)
    options = (settings.steps or STEPS, lr, distance, settings.mirror == "entropic", bool(settings.average))

    def run() -> None:
        for game, row in zip(games, rows, strict=True):
            if game and not kernels.descend(game, to_coefficients, row, curved, *options):
                raise SolverError(NOT_FINITE)
        model.curvature.detach().copy_(torch.from_numpy(weights[..., :curved]))
        model.signed.detach().copy_(torch.from_numpy(weights[..., curved:].reshape(signed.shape)))

    return run


def _coefficient_map(model: InverseGame) -> kernels.AffineMap:
    """`model.coefficients` as a map from the weights: `curvature`, and then `signed` row by row."""
    changes = model.gain.new_zeros(len(model.learned), len(model.base))
    changes.scatter_(1, model.learned[:, None], model.gain[:, None])
    moves, curved = as_array(model.game.compensated(changes)), model.curvature.shape[-1]
    move, coefficient = np.divmod(np.flatnonzero(moves != 0), moves.shape[1])
    gains, paired, weight = moves[move, coefficient], move >= curved, move + (move - curved).clip(min=0)
    parts = ((coefficient, coefficient[paired]), (weight, weight[paired] + 1), (gains, -gains[paired]))
    return kernels.AffineMap.of(as_array(model.base) - as_array(model.origin) @ moves, *map(np.concatenate, parts))


def refill_interval(batch: Batch) -> int | None:
    """Steps between two guesses at the unobserved actions, if any. Stale guesses hold the model back."""
    missing = float(batch.action.isnan().double().mean())
    return None if not missing else 10 if missing < 0.1 else 1


def _without_rounding(signed: Tensor) -> Tensor:
    """Calibration can start a coefficient at its optimum, and an adaptive step would magnify the rounding there."""
    size = signed.abs()
    return signed * (size > torch.finfo(size.dtype).eps ** 0.75 * size.amax((-2, -1), keepdim=True))


def _subgradients(
    model: InverseGame, batch: Batch, settings: Descent, shard: Shard
) -> Iterator[Callable[[Tensor], Tensor]]:
    """The subgradient oracle for each step, built anew only when its periods or their filled-in actions change."""
    generator = torch.Generator().manual_seed(settings.seed)
    axis = batch.action.ndim - 2
    sampled = settings.batch_size is not None and settings.batch_size < batch.action.shape[axis]
    lasts = 1 if sampled else refill_interval(batch) or settings.steps or STEPS
    while True:
        part = batch
        if sampled:
            drawn = torch.randperm(batch.action.shape[axis], generator=generator)[: settings.batch_size]
            part = batch.take((slice(None),) * axis + (drawn,))
        part = shard.of(part)  # all processes draw the same periods, and share them out
        coefficients, context = model.resolve(part.context)
        model.game.require_linear(Batch(context, part.action))
        oracle = model.game.subgradient(model.game.complete(coefficients, part.action, context), context)
        yield from [oracle] * lasts
