"""Fitting the paper's random games, and scoring the fits as it does."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise, product
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchgames as tg
from torchgames.data.batch import Context
from torchgames.estimators.descent import descend
from torchgames.games.cournot.simulator import PAPER_LINKS
from torchgames.results.certificate import Curvature
from training import run
from training.paper.plan import SAMPLES, Job, methods

TEST_PERIODS = 50
STEP_SIZE, MAX_STEPS, SETTLED = 0.05, 5000, 1e-10  # of the paper's prediction
CHECK_EVERY = 50


class Case(NamedTuple):
    """One game's true coefficients, its true equilibria in fresh contexts, and its noisy training periods."""

    truth: Tensor
    test: tg.Batch
    train: tg.Observations


@lru_cache(maxsize=1000)
def draw(seed: int, noise: float) -> Case:
    """The contexts and shocks depend on the seed alone, so that only the noise level differs along a curve."""
    simulator = tg.Simulator(seed)
    return Case(simulator.coefficients, simulator.sample(TEST_PERIODS).batch, simulator.sample(max(SAMPLES), noise))


def measure(job: Job) -> pd.DataFrame:
    """One row of scores for each fit."""
    game, settings = tg.Cournot(PAPER_LINKS), methods()[job.method]
    labels = pd.DataFrame(product(job.seeds, job.noises), columns=["game", "noise"])
    cases = [draw(seed, noise) for seed, noise in product(job.seeds, job.noises)]
    datasets = [case.train.split(job.samples)[0] for case in cases]
    truth = torch.stack([case.truth for case in cases])
    train = tg.Batch.combine([data.batch for data in datasets], torch.stack)
    test = tg.Batch.combine([case.test for case in cases], torch.stack)
    total = truth.sum(-1) if settings.total == "truth" else settings.total
    descent = tg.Descent(settings.steps, settings.mirror, settings.lr, settings.average, settings.batch_size)

    found = {}
    if job.steps:  # with a constant step and no averaging, a descent can go on from where it stopped
        model = tg.InverseGame(game, settings.normalisation, total=total, copies=len(cases))
        for done, steps in pairwise((0, *job.steps)):
            descend(model, train, replace(descent, steps=steps - done))
            found[steps] = model.coefficients().detach()
    else:
        options = settings.model_dump(include={"method", "normalisation", "ridge"})
        with warnings.catch_warnings(action="ignore", category=tg.FitWarning):  # collapse is being measured
            fits = tg.fit_many(datasets, game, descent=descent, total=total, **options)
        found[0] = torch.stack([fit.game.reported(fit.coefficients) for fit in fits])
    labels = labels.assign(method=job.method, samples=job.samples)
    return pd.concat(
        labels.assign(steps=steps, **_scores(settings, game, coefficients, truth, train, test))
        for steps, coefficients in found.items()
    )


@torch.no_grad()
def _scores(
    settings: run.Settings, game: tg.Game, found: Tensor, truth: Tensor, train: tg.Batch, test: tg.Batch
) -> dict[str, Any]:
    """The scores [games] of coefficients [games, coefficients], once their magnitudes have the truth's sum."""
    found = found * (truth.sum(-1) / found.abs().sum(-1))[:, None]
    model, recipe = tg.InverseGame(game, "simplex", start=found, copies=len(found)), settings.normalisation == "simplex"
    predicted = projected_gradient(game, found, test.context) if recipe else model(test.context)
    constants = Curvature(game, found, test.map(lambda values: values[:, 0])).constants()
    scores = {
        "prediction_error": (predicted - test.action).norm(dim=-1).quantile(0.5, -1),
        "parameter_error": (normalize(found) - normalize(truth)).norm(dim=-1),
        "calibration": constants.monotonicity if settings.method == "vi" else constants.calibration,
        "curvature_share": found[:, game.positive].sum(-1) / found.abs().sum(-1),
        "loss": tg.suboptimality_loss(model, train, "none").mean(-1),
    }
    return {name: values.numpy() for name, values in scores.items()}


def projected_gradient(game: tg.Game, coefficients: Tensor, context: Context) -> Tensor:
    """The paper's prediction: x ← clip(x − 0.05 F(x)) from zero, where a collapsed fit leaves it.

    From coefficients [games, coefficients] and a context [games, periods, ...] to [games, periods, actions].
    """
    upper, identity = context["capacity"], torch.eye(len(game.owner), dtype=coefficients.dtype)
    action, first = torch.zeros_like(upper), {name: values[:, :1] for name, values in context.items()}
    offset = game.pseudo_gradient(coefficients[:, None], action, context)
    slopes = game.pseudo_gradient(coefficients[:, None], identity, first) - offset[:, :1]
    push, update = -STEP_SIZE * offset, identity - STEP_SIZE * slopes
    moving = torch.arange(len(action))
    for _ in range(MAX_STEPS // CHECK_EVERY):
        point, shift, matrix, bound = action[moving], push[moving], update[moving], upper[moving]
        for _ in range(CHECK_EVERY):
            previous, point = point, torch.baddbmm(shift, point, matrix).clamp_(min=0).clamp_(max=bound)
        action[moving] = point
        moving = moving[(point - previous).abs().amax((1, 2)) > SETTLED]
        if not len(moving):
            break
    return action
