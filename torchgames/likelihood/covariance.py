"""Draws of the estimation error, H⁻¹ (noise in the data's score + noise in the prior's), and what only the prior pins.

This is the sandwich estimator of Huber (1967) and White (1980). The data's part resamples the scores of whole runs
of periods (Liang and Zeger, 1986), so it holds under any correlation within a run.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.games.base import Game
from torchgames.likelihood.noise import PERIOD_PRIOR, shrinkage_of_residuals
from torchgames.likelihood.normal_equations import NormalEquations
from torchgames.likelihood.objective import Likelihood
from torchgames.likelihood.posterior import Estimate
from torchgames.likelihood.prior import Point, Prior
from torchgames.likelihood.uncertainty import Uncertainty, standard_errors
from torchgames.solvers.jacobian import clustered_scores

DRAWS, FEWEST_DRAWS, DRAWN_VALUES = 256, 64, 2**24  # a very large game gets fewer draws, so that they fit in memory
CLUSTERS = 128
MODEL_WORTH = 10  # clusters' worth of variance that the noise model adds, as residuals say little when periods are few
PRIOR_LED = 1.5  # a coefficient is not identified if the prior moves it this many times as far as the data's noise
MOST_LOST = 0.5
MORE_DATA = 1e4
MATERIAL = 0.02  # the share of its spread by which the prior must move a coefficient to matter
LEVEL_DOUBT = 4.0  # times the prior's own deviation of a block's level, which puts a tenfold error inside 90%
TRIMMED = 0.05
KNOWN_SCALE = 0.25  # the largest standard error of the log scale at which coefficients count as in the user's units


class Trust(NamedTuple):
    """The error's draws, whether the data pin each coefficient [coefficients], and whether they pin the scale."""

    uncertainty: Uncertainty
    identified: Tensor
    scale_known: bool


def score_rows(estimate: Estimate) -> Tensor:
    """R [rows, coefficients] such that RᵀR estimates the covariance of the data's score."""
    terms, jacobian = estimate.terms, estimate.linearised[1]
    shard, periods = estimate.likelihood.shard, len(estimate.likelihood.whole.action)
    clusters, own = min(max(int(periods / _run_length(estimate.likelihood)), min(periods, 4)), CLUSTERS), shard.periods
    cluster = (torch.arange(periods, device=terms.score.device) * clusters // periods)[own]

    inflation = shrinkage_of_residuals(float(shard.sum(terms.exposure.sum())), len(estimate.point.coefficients))
    modelled, repeats = MODEL_WORTH / (clusters + MODEL_WORTH), -(-4 * MODEL_WORTH // clusters)
    shape, generator = (repeats, periods, terms.score.shape[1]), torch.Generator().manual_seed(0)
    signs = 2 * torch.randint(2, shape, generator=generator, dtype=torch.int8)[:, own].to(terms.score) - 1
    residuals = torch.cat([terms.score[None] * inflation**0.5, signs * (terms.weight * (modelled / repeats)).sqrt()])
    return shard.sum(clustered_scores(jacobian, residuals, cluster, clusters).flatten(0, 1))


def _run_length(likelihood: Likelihood) -> float:
    """The periods over which scores may be correlated. Coupling leaves only what one lag does not explain."""
    if not (persistence := likelihood.dependence.persistence):
        return 1.0
    return max(len(likelihood.whole.action) ** (1 / 3), 0 if likelihood.coupling else 4 / (1 - persistence))


def assess(game: Game, prior: Prior, point: Point, information: Tensor, rows: Tensor, slack: float = 0.0) -> Trust:
    """Propagate `rows` (see `score_rows`) and the prior's variance through the `information`.

    `slack` is a relative error in the slope of demand that all periods share.
    """
    coefficients, near = point.coefficients, prior.linearised(point)
    system = NormalEquations(information, near)
    sizes = [len(rows), len(point.shared), len(coefficients)]
    by_row, by_shared, force = standard_draws(sum(sizes)).to(rows).split(sizes, 1)
    force = force * near.precision.sqrt()
    on_shared = force @ near.shared + by_shared * prior.shared_precision.sqrt()
    by_row, by_shared, noise = by_row.clone(), by_shared.clone(), Point(force.mul_(near.own), on_shared)
    doubt = system.solve(noise).coefficients
    # What would still be in doubt with far more of the same data is left open by the game's structure.
    lasting = NormalEquations(MORE_DATA * information, near).solve(Point(*(part[:32] for part in noise))).coefficients
    del force, noise
    influence = system.solve(Point(rows, rows.new_zeros(len(rows), len(point.shared)))).coefficients
    # A period loses weight as its residuals grow, which takes 2 RᵀR / (prior + responses) off the information.
    lost, directions = torch.linalg.eigh(influence @ rows.T * (2 / (PERIOD_PRIOR + len(game.owner))))
    data = by_row @ (directions / (1 - lost.clamp(0, MOST_LOST))) @ directions.T @ influence
    del influence

    # Only ratios mean anything where nothing sets the scale, so errors that merely rescale are taken out.
    curvature = prior.positive / prior.centre.where(prior.positive, 1.0)
    gauge = curvature / (curvature @ coefficients)
    # A player who hardly moves has a huge and doubtful curvature, which says nothing about the others' scale.
    stiffness = curvature * coefficients
    trimmed = curvature * (stiffness <= stiffness[prior.positive].quantile(1 - TRIMMED, interpolation="higher"))
    # One block can set the scale too, as a slope that instruments have pinned does.
    measures = [curvature, *(trimmed * (prior.block == block) for block in prior.positive_block.nonzero()[:, 0])]
    doubts = (float((doubt @ x / (x @ coefficients)).square().mean().sqrt()) for x in [*measures, trimmed])
    scale_known = prior.scale_source != "none" and any(error < KNOWN_SCALE for error in doubts)
    # How the prior divides the curvature among blocks steadies the estimate, but no interval should rest on it.
    levels = torch.cat([prior.positive_block, prior.positive_block.new_zeros(1)]) * prior.shared_precision.sqrt()
    by_level = system.solve(Point(rows.new_zeros(len(levels), len(coefficients)), levels.diag())).coefficients
    doubt.addmm_(by_shared, by_level, alpha=LEVEL_DOUBT - 1)
    for errors in (data, doubt, lasting) * (prior.scale_source == "none"):
        errors.addr_(errors @ gauge, coefficients * prior.free, alpha=-1)
    by_data, by_prior, by_structure = (standard_errors(game.reported, coefficients, x) for x in (data, doubt, lasting))
    material = MATERIAL * prior.spread * torch.where(prior.positive, coefficients, prior.signed_unit(point))
    identified = (by_prior <= material.maximum(PRIOR_LED * by_data)) & (by_structure <= material.maximum(by_prior / 10))
    if slack:
        # A unit force on the slopes shows how every other coefficient follows them.
        slopes = game.join({block.name: float(block.name == "slope") for block in game.blocks})
        force = Point(slopes / coefficients.where(slopes > 0, 1.0) / slopes.sum(), torch.zeros_like(point.shared))
        following = system.solve(force).coefficients
        data = data + slack * standard_draws(DRAWS + 1)[: len(data), -1:].to(data) * following / (
            following @ force.coefficients
        )
    return Trust(Uncertainty(data.add_(doubt)), identified, scale_known)


def standard_draws(count: int) -> Tensor:
    """Standard normal [draws, count]. The first columns are exactly orthogonal, to spare them sampling error."""
    draws, generator = min(max(DRAWN_VALUES // max(count, 1), FEWEST_DRAWS), DRAWS), torch.Generator().manual_seed(1)
    rest = torch.randn(draws, max(count - draws, 0), generator=generator)
    return torch.cat([_orthogonal(draws)[:, :count], rest], 1)


@cache
def _orthogonal(size: int) -> Tensor:
    normal = torch.randn(size, size, generator=torch.Generator().manual_seed(2), dtype=torch.float64)
    return torch.linalg.qr(normal).Q.contiguous() * size**0.5
