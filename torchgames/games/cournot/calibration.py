"""Rough moments of the data, which put a Cournot game's reference values in the data's own units.

The unit of money is a typical firm's markup, (slope + quadratic cost) · quantity, until prices say what that is.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import FitWarning, InputError
from torchgames.games.cournot.capacity import tightness, usual_capacity
from torchgames.games.cournot.plants import per_plant, plants
from torchgames.games.markets.linear import conduct_reference
from torchgames.games.markets.market import Market
from torchgames.games.moments import Moments, effects

SPREAD = 0.3  # like firms and like markets are taken to differ by this much, until the data say otherwise
SLOPE_SHARE = 1 / 3  # of the markup; it splits a firm's own curvature, 2 slope + quadratic cost, in half
ALIKE = math.log(2)  # sizes within this factor of the median count as the same
NUDGE = 1e-3  # off the exact optimum, where the gradient would be rounding, which an adaptive step magnifies
ROUNDING = 1e-9  # fitted prices that vary by less than this share are constant
LEAST_CORRELATION, GOOD_CORRELATION = 0.01, 0.5  # of fitted and observed prices, for them to set the scale
LEAST_FACTOR = 1 / 3  # on the calibrated scale, unless the correlation is good
STEADY = 0.1  # a link that holds steady counts as if it varied by this share of its size
RESPONSIVE = 0.25  # the share of periods off its bounds that a link needs, relative to the most responsive one


def reference(game: Market, batch: Batch, keep: Collection[str]) -> dict[str, Tensor]:
    """New values for the game's buffers. Shifters are centred, unless that would redefine a block in `keep`."""
    _check_context(game, batch)
    batch = batch.like(game.centre).map(lambda tensor: tensor.flatten(0, batch.action.ndim - 2))
    capacity, market = batch.context["capacity"], game.market
    present = (capacity > 0).to(capacity)
    seen = present * ~batch.action.isnan()
    quantity = _without_outliers(game, batch.action.nan_to_num())
    if not quantity.any():
        raise InputError("no positive quantity is observed, so there is nothing to learn from")
    mean, swing = _moments(quantity, seen)
    quantity = torch.where(seen > 0, quantity, mean * present)
    active = (game.per_market(present) > 0).to(present)

    size = _moments(quantity.square(), seen * (quantity > 0)).mean.sqrt()
    market_size, market_doubt = _alike(_ratio(game.per_market(size.square()), game.per_market(size)))
    size = torch.where(size > 0, size, market_size[market])
    firm_size, firm_doubt = _alike(
        size.new_zeros(len(plants(game).bincount())).scatter_reduce(0, plants(game), size, "amax")
    )
    supply, firms = game.per_market(quantity), game.per_market(present).sum(0) / active.sum(0).clamp(min=1)

    money, price = _market_prices(game, batch, supply, active)
    slope = (SLOPE_SHARE * money / market_size)[market]
    quadratic_cost = (1 - SLOPE_SHARE) * per_plant(game, money[market]) / plants(game).bincount() / firm_size
    usual = torch.zeros_like(firm_size) if "quadratic_cost" in keep else usual_capacity(game, batch)
    tight = tightness(usual[plants(game)], _moments(capacity, present).mean) if usual.any() else torch.ones_like(size)
    if usual.any():  # the markup is then that of a link of the usual capacity
        scaled_size = per_plant(game, size * tight) / plants(game).bincount()
        quadratic_cost = quadratic_cost * torch.where(usual > 0, firm_size / scaled_size, 1.0)
    stiffness = slope + quadratic_cost[plants(game)] * tight
    depression = SLOPE_SHARE * money / market_size * _moments(supply, active).mean
    partners = game.of_partners(slope * mean, {}, 0.0 if game.conduct == "estimate" else game.conduct)
    markup = game.per_market(stiffness * mean + partners) / game.market.bincount()
    centre = {"intercept": price + depression + NUDGE * money, "slope": slope, "cost": (price - markup)[market]}
    spread = {"intercept": SPREAD * (money + depression), "slope": market_doubt[market], "cost": SPREAD * money[market]}
    centre["quadratic_cost"], spread["quadratic_cost"] = quadratic_cost, firm_doubt
    centre, spread = centre | conduct_reference(game, slope, 0), spread | conduct_reference(game, slope, 1)

    # What a shift in demand must be to add one unit to a market's supply, with every firm responding.
    resistance = (1 + game.per_market(slope / stiffness)) / game.per_market(1 / stiffness)
    origins = {"signal_origin": game.signal_origin, "cost_origin": game.cost_origin}
    if game.signals:
        signal = game.per_market(batch.context["signal"].mT * present[:, None]).mT
        signal = signal / game.per_market(present).clamp(min=1)[..., None]
        # Unobserved quantities stand at their means, which dilutes the supply's response.
        dilution = _ratio(game.per_market(seen.sum(0)), game.per_market(present.sum(0)))
        origin, deviation = _moments(signal, active[..., None])
        effect = effects((_ratio(resistance, dilution) * supply).where(active > 0, torch.nan), signal)
        origins["signal_origin"] = origin * ("intercept" not in keep)
        for name, scale, estimate in zip(game.signals, deviation.T, effect.T, strict=True):
            unit = money / _alike(scale)[0]
            typical, scatter = _pooled((estimate / unit)[(scale > 0) & (firms > 0)])
            centre[name], spread[name] = typical * unit * (scale > 0), scatter * unit
    if game.cost_shifters:
        origin, deviation = _moments(batch.context["cost"], present[..., None])
        origins["cost_origin"] = origin * ("cost" not in keep)
        for name, scale in zip(game.cost_shifters, deviation.T, strict=True):
            centre[name], spread[name] = 0 * scale, SPREAD * money[market] / _alike(scale)[0]

    # A link that seldom leaves its bounds says little about curvature, so it gets none of the fixed mass to soak up.
    interior = _moments(((quantity > 0) & (quantity < capacity)).to(seen), seen).mean
    evidence = (swing.square() + (STEADY * size).square()) * (interior >= RESPONSIVE * interior.max())
    weight = dict.fromkeys(centre, 0.0) | {
        "slope": 2 * slope * evidence,
        "quadratic_cost": quadratic_cost * per_plant(game, evidence * tight),
    }
    values = {"centre": game.join(centre), "spread": game.join(spread), "weight": game.join(weight)}
    # A big firm's link that is all but idle is not small: a little more demand would move it far.
    scale = _alike(size)[0].maximum(SPREAD * money[market] / stiffness)
    return values | origins | {"action_scale": scale, "typical_action": mean, "usual_capacity": usual}


def in_money(game: Market, coefficients: Tensor, batch: Batch) -> Tensor:
    """Play fixes coefficients up to one factor, and one shift of intercept and costs per market. Prices fix those."""
    observed = batch.outcomes["price"]
    known = (~observed.isnan()).to(observed)
    observed = observed.nan_to_num()
    fitted = game.outcomes(coefficients, game.equilibrium(coefficients, batch.context).action, batch.context)["price"]
    count = game.per_market(known.sum(0))
    observed_mean, fitted_mean = (_ratio(game.per_market((x * known).sum(0)), count) for x in (observed, fitted))
    variation = (fitted - fitted_mean[game.market]) * known
    movement = (observed - observed_mean[game.market]) * known
    factor = _ratio((variation * movement).sum(), variation.square().sum())
    correlation = _ratio(factor * variation.norm(), movement.norm())
    if not (correlation > LEAST_CORRELATION and variation.norm() > ROUNDING * fitted.norm()):
        message = "The prices do not rise and fall with the fitted ones, so they say little about the money scale."
        warnings.warn(message, FitWarning, stacklevel=2)
        factor = torch.ones_like(factor)
    elif correlation < GOOD_CORRELATION:  # the regression then shrinks the scale, to where no refinement finds it
        factor = factor.clamp(min=LEAST_FACTOR)
    shift = observed_mean - factor * fitted_mean
    blocks = game.split(factor * coefficients)
    return game.join(blocks | {"intercept": blocks["intercept"] + shift, "cost": blocks["cost"] + shift[game.market]})


def _check_context(game: Market, batch: Batch) -> None:
    counts = {"signal": len(game.signals), "cost": len(game.cost_shifters)}
    shapes = {name: [*batch.action.shape, count] for name, count in counts.items() if count}
    for name, shape in {"capacity": list(batch.action.shape), **shapes}.items():
        if (found := list(batch.context[name].shape) if name in batch.context else "missing") != shape:
            raise InputError(f"this Cournot game needs the context '{name}' in the shape {shape}, and it is {found}")


def _market_prices(game: Market, batch: Batch, supply: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """Each market's typical markup and mean price. A markup moves in proportion to supply, and the price with it."""
    if "price" not in batch.outcomes:
        return torch.ones_like(supply[0]), 2 * torch.ones_like(supply[0])
    known = (~batch.outcomes["price"].isnan()).to(supply)
    price = _ratio(game.per_market(batch.outcomes["price"].nan_to_num()), game.per_market(known))
    priced = (game.per_market(known) > 0).to(supply)
    (level, swing), sold = _moments(price, priced), _moments(supply, active)
    money = _ratio(swing * sold.mean, sold.deviation)
    money = torch.where(money > 0, money.minimum(2 * level.abs()), level.abs() / 2)
    return _alike(money)[0], torch.where(priced.any(0), level, level[priced.any(0)].median())


def _pooled(estimates: Tensor) -> tuple[float, float]:
    """The typical value of like effects, and a plausible distance from it."""
    if not len(estimates):
        return 0.0, SPREAD
    typical = float(estimates.mean())
    return typical, max(SPREAD * abs(typical), float(estimates.std(correction=0)), SPREAD / 3)


def _alike(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Sizes with small differences from the median removed, and a relative spread that grows with what remains.

    Small differences are mostly noise, and pooling them is what shrinkage gains from. Zeros become the median.
    """
    known = sizes > 0
    median = sizes[known].median() if known.any() else sizes.new_ones(())
    distance = torch.where(known, sizes / median, 1.0).log()
    excess = distance.sign() * (distance.abs() - ALIKE).clamp(min=0)
    excess = excess + excess.clamp(-ALIKE, ALIKE)
    return median * excess.exp(), SPREAD + excess.abs().clamp(max=1)


def _without_outliers(game: Market, quantity: Tensor) -> Tensor:
    """Cap each link at a few times its whole market's usual supply: a rare run of a peaking plant is no outlier."""
    typical = quantity.masked_fill(quantity <= 0, torch.nan).nanmedian(0).values.nan_to_num()
    return quantity.clamp(min=0).minimum(3 * game.supply(typical))


def _moments(values: Tensor, counted: Tensor) -> Moments:
    return Moments.of(values.where(counted > 0, torch.nan))


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, 0.0)
