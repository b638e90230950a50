"""Whether output follows capacity without reaching it, as passengers follow seats.

A cost of γ x² / (2 · capacity) gives that (Perry and Porter, 1985). A capacity that is only a bound moves output just
while it binds, so the two are told apart by the elasticity of output to capacity in the periods with room to spare.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.games.cournot.plants import per_plant, plants
from torchgames.games.markets.market import Market
from torchgames.games.moments import Moments, effects, unexplained

FOLLOWS = 0.3  # the elasticity above which output follows capacity; it is one for a firm that takes the price as given
SURE = 3.0  # standard errors
SELDOM = 0.1  # a link that is at its capacity in a larger share of its roomy periods says nothing
NEARLY = 0.95  # of its capacity, at which a link may be held by it
SPARE_PERIODS = 4  # beyond the terms of the regression


def usual_capacity(game: Market, batch: Batch) -> Tensor:
    """Each firm's mean capacity if its output follows it, and otherwise zero, [firms].

    A firm whose own data leave that open is taken to be like most of those whose data settle it.
    """
    capacity = batch.context["capacity"]
    capacity = capacity.where(capacity.isfinite() & (capacity > 0), torch.nan)
    levels = Moments.of(capacity)
    if not levels.deviation.any():
        return capacity.new_zeros(len(plants(game).bincount()))
    elasticity, precision = _elasticities(game, batch, capacity)
    evidence = per_plant(game, precision * (elasticity - FOLLOWS)) / per_plant(game, precision).sqrt()
    follows, bounded = evidence > SURE, evidence < -SURE
    at_bound = per_plant(game, (batch.action >= capacity).sum(0)) > SELDOM * per_plant(game, (capacity > 0).sum(0))
    bounded |= at_bound & ~follows
    if follows.sum() > bounded.sum():
        follows = ~bounded
    return follows * per_plant(game, levels.mean) / per_plant(game, levels.mean.sign()).clamp(min=1)


def tightness(usual: Tensor, capacity: Tensor) -> Tensor:
    """The factor on a link's quadratic cost: usual / capacity, or one where either is missing. All are [..., links]."""
    scaled = (usual > 0) & (capacity > 0) & capacity.isfinite()
    return torch.where(scaled, usual / capacity.where(scaled, 1.0), 1.0)


def _elasticities(game: Market, batch: Batch, capacity: Tensor) -> tuple[Tensor, Tensor]:
    """Each link's elasticity and its precision, [links], with its shifters held fixed.

    Of a link that ever reaches its capacity, periods are chosen by their capacity alone. Choosing those with output
    below it would itself make the two correlate.
    """
    quantity = batch.action.where(capacity > 0, torch.nan)
    roomy = (capacity >= quantity.nanmedian(0).values) | ~(quantity >= NEARLY * capacity).any(0)
    quantity = quantity.where(roomy, torch.nan)
    capacity, count = capacity.where(~quantity.isnan(), torch.nan), (~quantity.isnan()).sum(0)
    shifters = torch.cat([part.expand(*capacity.shape, -1) for part in game.shifters(batch.context)], -1)
    regressors = torch.cat([capacity[..., None], shifters], -1)
    unit = Moments.of(capacity).mean / Moments.of(quantity).mean
    spare = count - regressors.shape[-1] - 1
    noise = unexplained(quantity, regressors).maximum((1e-3 * Moments.of(quantity).mean).square())
    precision = spare * unexplained(capacity, shifters) / (noise * unit.square())
    telling = (spare >= SPARE_PERIODS) & ((quantity >= capacity).sum(0) <= SELDOM * count) & unit.isfinite()
    return (unit * effects(quantity, regressors, 1e-6)[:, 0]).where(telling, 0.0), precision.to(unit).where(
        telling, 0.0
    )
