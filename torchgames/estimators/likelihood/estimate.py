"""From a rough estimate to the likelihood's, within the user's restrictions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import SolverError
from torchgames.estimators.likelihood.prior import Point, Prior, ScaleSource
from torchgames.estimators.likelihood.refine import Evidence, Refinement
from torchgames.estimators.likelihood.sandwich import Trust, assess, score_rows
from torchgames.estimators.likelihood.system import NormalEquations, descent_direction
from torchgames.estimators.outliers import tempered
from torchgames.estimators.restrictions import Freedom
from torchgames.estimators.shards import Shard
from torchgames.games.base import Game

MAKE_UP_STEPS, ROUGH_ITERATIONS = 4, 16
RELEASES = 4  # rounds in which a coefficient may leave its bound again; after them the held set only grows


def scale_source(batch: Batch, freedom: Freedom) -> ScaleSource:
    """What can tell the unit of utility."""
    return "outcomes" if batch.outcomes else "restrictions" if freedom.lower[freedom.fixed].any() else "none"


def typical_error(game: Game, batch: Batch, coefficients: Tensor) -> float:
    """The mean distance of the observed actions from the equilibrium, in units of their size and at most one each."""
    try:
        predicted = game.equilibrium(coefficients, batch.context).action
    except SolverError:
        return math.inf
    return float(((predicted - batch.action) / game.action_scale).abs().clamp(max=1).nanmean())


def first_guess(game: Game, batch: Batch, descended: Tensor, shard: Shard = Shard()) -> Tensor:
    """Where to refine from, given the end of a short descent.

    Outcomes can give a unit only to coefficients that already explain the play, so that is fitted alone first.
    """
    start = descended
    if not game.stable:  # there a few steps can overshoot
        start = min((descended, game.centre), key=lambda coefficients: typical_error(game, batch, coefficients))
    if not batch.outcomes:
        return start
    prior = Prior(game, Freedom.of(game), "none")
    refinement = Refinement(game, batch._replace(outcomes={}), prior, prior.locate(start), shard=shard)
    refinement.run(ROUGH_ITERATIONS)
    return game.anchor(refinement.point.coefficients, tempered(game, batch))


def refine(
    game: Game, batch: Batch, start: Tensor, freedom: Freedom, shard: Shard, on_step: Callable[[Tensor], None] | None
) -> Refinement:
    """Maximise the likelihood from `start`. Bounds are met by holding the coefficients that press against them."""
    source, held, iterations = scale_source(batch, freedom), torch.zeros_like(game.positive), 0
    evidence = None
    if freedom.fixed.any() or (freedom.leader.bincount() > 1).any():
        # Forcing values on a rough estimate would wreck its predictions. A free fit shows how to make up for them.
        free = refine(game, batch, start, Freedom.of(game), shard, on_step)
        start, evidence, iterations = free.point.coefficients, free.linearise()[0], free.progress.iterations
    for turn in range(RELEASES + len(start) + 1):
        prior = Prior(game, freedom.holding(held, start), source)
        point = prior.locate(start)
        point = point if evidence is None else _make_up(evidence, prior, point)
        refinement = Refinement(game, batch, prior, point, shard=shard)
        refinement.progress.iterations = iterations
        refinement.run(on_step=on_step)
        found, iterations = refinement.point.coefficients, refinement.progress.iterations
        start, previous = found.clamp(freedom.lower, freedom.upper), held
        if not held.any() and torch.equal(start, found):
            break
        evidence = refinement.linearise()[0]
        if turn < RELEASES:
            push = freedom.average(evidence.score)
            held = held & torch.where(found == freedom.lower, push <= 0, push >= 0)
        held = held | (start != found)
        if torch.equal(held, previous):
            break
    if held.any():
        refinement.prior = Prior(game, freedom, source)  # pressing on a bound does not make a coefficient certain
    return refinement


def _make_up(evidence: Evidence, prior: Prior, point: Point) -> Point:
    """Move the coefficients that are still free until predictions are again those that `evidence` was taken at."""
    for _ in range(MAKE_UP_STEPS):
        pull = prior.pull(point)
        direction = descent_direction(evidence.score_at(point.coefficients), prior, pull, point)
        step = NormalEquations(evidence.gram, prior, pull, 1e-9).solve(direction)
        point = prior.advance(point, Point(step.coefficients[0], step.shared[0]))
    return point


def review(refinement: Refinement) -> tuple[Trust, dict[str, Any]]:
    """How far the current point can be trusted; and, as plain data, all that an online learner needs to go on."""
    evidence, jacobian, misfit = refinement.linearise()
    prior, point, rows = refinement.prior, refinement.point, score_rows(refinement, jacobian, misfit)
    memory = {
        "evidence": evidence._asdict(),
        "score_rows": rows,
        "shared": point.shared,
        "size": refinement.size,
        "outcomes": list(refinement.batch.outcomes),
        "freedom": vars(prior.freedom),
        "scale_source": prior.scale_source,
    }
    return assess(refinement.game, prior, point, evidence.gram, rows), memory


def review_at(game: Game, batch: Batch, coefficients: Tensor, shard: Shard) -> Trust:
    """What the data identify near another estimator's answer."""
    freedom = Freedom.of(game)
    prior = Prior(game, freedom, scale_source(batch, freedom))
    refinement = Refinement(game, batch, prior, prior.locate(coefficients), shard=shard)
    for _ in range(3):
        refinement.update_noise()
    return review(refinement)[0]
