"""What to say of an estimate: whether it has collapsed, is in money, is pinned by the data, and is plausible."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import InputError, SolverError
from torchgames.games.base import Game
from torchgames.games.markets.market import Market, as_market
from torchgames.likelihood.archive import Memory
from torchgames.likelihood.covariance import Trust, assess, score_rows
from torchgames.likelihood.objective import Likelihood
from torchgames.likelihood.outliers import winsorised_batch
from torchgames.likelihood.posterior import Estimate
from torchgames.likelihood.prior import Point, Prior, scale_source
from torchgames.likelihood.restrictions import Constraints
from torchgames.likelihood.shards import Shard
from torchgames.model import InverseGame
from torchgames.results.certificate import has_collapsed
from torchgames.results.fit import Fit
from torchgames.results.tables import NO_MONEY

BY_LIKELIHOOD_LOSS = "likelihood_loss"  # the method of a first-order fit that learns from outcomes too
ASTRAY = 1.25  # times the error of the first guess
AT_THE_LIMIT = 1e-4  # the share of a signed coefficient's mass that is left on its lesser side
PERSISTENT = 0.3  # an autocorrelation of the errors from which a forecast could gain 5%
CLEARLY_NEGATIVE = 0.05  # a cost below zero by this share of the price is more than an error in a cost of zero
RESTS_ON = (
    "The slope of demand rests on the shifters and bounds, which are taken to be unrelated to the hidden shocks.",
    "The slope of demand is read from observed play, and rests on hidden demand and cost shocks being uncorrelated.",
)


def collapse_warning(game: Game, coefficients: Tensor) -> str | None:
    """What to tell the user if coefficients on the plain simplex have flattened every utility."""
    if not has_collapsed(game, coefficients):
        return None
    share = float(coefficients[game.positive].sum() / coefficients.abs().sum())
    return (
        f"The fit has collapsed: the curvature holds {max(share, 0):.1g} of theta, so the loss is small only because "
        "utilities are flat, and predictions mean nothing. The cause is the plain simplex, on which mass can go to "
        "coefficients that cancel. The cure is the default normalisation, 'curvature'."
    )


def limits_in(batch: Batch) -> list[str]:
    """The optional capacities that these data have, and that a table to predict would be wrong to forget."""
    limits = {name: values for name, values in batch.context.items() if name.endswith("capacity")}
    return [name for name, values in limits.items() if ((values > 0) & values.isfinite()).any()]


@torch.no_grad()
def implausibilities(fit: Fit) -> list[str]:
    """Warnings of errors that persist, of negative costs and of complements, as the fit's last periods show them."""
    if fit.history is None or fit.statistics.get("collapsed") or fit.method == "gmm":  # which judges its own costs
        return []
    messages = []
    with suppress(SolverError):  # a prediction meets the same trouble, and reports it
        if fit.game.hidden_shocks or fit.method == "likelihood":  # elsewhere an equilibrium may cost more than the fit
            messages += _lasting_errors(fit)
        if market := as_market(fit.game):
            messages += _negative_costs(fit, market, fit.history.batch) + _complements(fit, market)
    return messages


def _lasting_errors(fit: Fit) -> list[str]:
    assert fit.history is not None and fit.forecaster is not None
    value, significant = fit.forecaster.unexplained()
    if not significant or value < PERSISTENT or fit.lags:  # a network of lags goes on to explain more
        return []
    if fit.forecaster.found:
        cure = "The hidden shocks do not explain it; look for a trend, a break or a missing shifter."
    elif fit.game.hidden_shocks:
        cure = "Allow hidden shocks with --shocks auto, or add the shifter that is missing."
    else:
        cure = "Something that lasts is missing from the game's context."
    return [
        f"The residuals stay autocorrelated ({value:.2f} from one period to the next), so forecasts could be better, "
        f"and intervals may be too narrow. {cure}"
    ]


def _negative_costs(fit: Fit, game: Market, batch: Batch) -> list[str]:
    """Of each link's mean marginal cost at the play that was observed."""
    if not fit.in_money:
        return []
    coefficients, context = fit.model.resolve(batch.context)
    seen, action = game.present(context) & (batch.action > 0), game.complete(coefficients, batch.action, context)
    price = action if game.action_name == "price" else game.outcomes(coefficients, action, context)["price"]
    cost, price = (x.where(seen, torch.nan).nanmean(0) for x in (game.cost_at(coefficients, action, context), price))
    if not (negative := int((cost < -CLEARLY_NEGATIVE * price.abs()).sum())):
        return []
    return [
        f"The fitted marginal costs are negative for {negative:,} of {int(seen.any(0).sum()):,} links, down to "
        f"{float(cost.nan_to_num().min()):.3g}. Unless a subsidy or a duty to run explains that, the fitted demand is "
        "too inelastic, or firms compete harder than the game has it. Distrust costs, markups and what-ifs; a cost "
        "shifter or a known slope would help."
    ]


def _complements(fit: Fit, game: Market) -> list[str]:
    """A cross effect counts if its interval lies below zero, or if most are negative."""
    cross, contested = game.split(fit.coefficients).get("cross"), game.market.bincount()[game.market] > 1
    if cross is None or not (negative := (cross < 0) & contested).any():
        return []
    high = torch.tensor(fit.parameters().query("parameter == 'cross'")["high"].to_numpy()).to(cross)
    if not (high < 0).any() and 2 * negative.sum() <= contested.sum():
        return []
    return [
        f"Rivals are fitted as complements for {int(negative.sum()):,} of {int(contested.sum()):,} links: sales fall "
        "when rivals' prices rise, so a merger would lower prices. If the products are substitutes, a shifter is "
        "probably missing; or bound the effect with --restrict parameter=cross,lower=0."
    ]


def unidentified(game: Game, coefficients: Tensor, batch: Batch, trust: Trust, constraints: Constraints) -> list[str]:
    """For each coefficient, why the data do not pin it, or "" if they do."""
    on_its_own = ~constraints.fixed & (constraints.tie.bincount()[constraints.tie] == 1)
    reasons = game.unidentified_reasons(batch)
    marks = ["" if known else reason for known, reason in zip(trust.identified.tolist(), reasons, strict=True)]
    for position, reason in game.only_bounded(coefficients, batch).items():
        marks[position] = reason if on_its_own[position] else marks[position]
    if not trust.scale_known and (market := as_market(game)):
        amounts = game.per_coefficient([block.name in market.money_blocks for block in game.blocks], torch.bool)
        for position in (amounts.to(constraints.fixed) & ~constraints.fixed).nonzero()[:, 0].tolist():
            marks[position] = marks[position] or NO_MONEY
    return marks


def likelihood_fit(game: Game, prior: Prior, point: Point, memory: Memory, batch: Batch) -> Fit:
    """The fit at a mode whose periods are all archived in `memory`. `batch` holds them, or the last of them."""
    assert memory.archive is not None
    trust = assess(
        game, prior, point, memory.archive.loss.information, memory.archive.score_rows, memory.dependence.slack
    )
    return Fit(
        InverseGame(game, start=point.coefficients),
        "likelihood",
        {"rests_on": RESTS_ON[bool(memory.dependence.reliability)]} if batch.outcomes and game.hidden_shocks else {},
        in_money=trust.scale_known,
        uncertainty=trust.uncertainty,
        unidentified=unidentified(game, point.coefficients, batch, trust, memory.constraints),
        memory=memory.stored(),
    )


def conclude(model: InverseGame, batch: Batch, method: str, shard: Shard = Shard()) -> Fit:
    """The fit of a loss minimiser. It has no standard errors, as they would leave out its bias."""
    game, coefficients, plain = model.game, model.coefficients(), model.normalisation == "simplex"
    statistics: dict[str, Any] = {"periods": len(batch.action), "collapsed": False}
    if plain and (message := collapse_warning(game, coefficients)):
        reasons = ["The fit has collapsed."] * len(coefficients)
        return Fit(model, method, statistics | {"collapsed": True}, [message], unidentified=reasons)
    fit = Fit(model, method, statistics)
    if strained := int((model.signed.amin(-1) < AT_THE_LIMIT * model.signed.sum(-1)).sum()):
        fit.warnings.append(
            f"{strained:,} of the coefficients ended as far from their first guess as '{method}' lets them go, so the "
            "loss could be lower. Usually the data hardly pin them."
        )
    try:
        if method == BY_LIKELIHOOD_LOSS and _miss(game, coefficients, batch) > ASTRAY * _miss(game, game.centre, batch):
            fit.warnings.append(
                "Training ended further from the observed play than the first guess was, so do not use this fit. "
                "Small steps can go astray where players differ widely in size; the default fit searches better."
            )
        if not plain:
            fit.model = InverseGame(game, start=game.anchor(coefficients, winsorised_batch(game, batch)))
            fit.in_money = bool(batch.outcomes)
        if "likelihood" in game.methods and not plain:
            with shard.together():
                _mark(fit, batch, shard)
    except (SolverError, InputError) as error:
        fit.warnings.append(f"What the data identify could not be assessed: {error}")
    return fit


def _miss(game: Game, coefficients: Tensor, batch: Batch) -> float:
    """The mean absolute distance of the observed actions from the equilibrium."""
    return float((game.equilibrium(coefficients, batch.context).action - batch.action).abs().nanmean())


def _trust_near(game: Game, batch: Batch, coefficients: Tensor, shard: Shard) -> Trust:
    """What the data identify near another estimator's answer."""
    constraints = Constraints.of(game)
    prior = Prior(game, constraints, scale_source(batch, constraints))
    estimate = Estimate.at(Likelihood(game, batch, shard), prior, prior.locate(coefficients)).rescaled().rescaled()
    return assess(game, prior, estimate.point, estimate.linearised[0].information, score_rows(estimate))


def _mark(fit: Fit, batch: Batch, shard: Shard) -> None:
    """Outcomes only give a loss minimiser its unit, so it knows no more than the actions alone can tell."""
    game = fit.game
    trust = _trust_near(game, batch, fit.coefficients, shard)
    fit.unidentified = unidentified(game, fit.coefficients, batch, trust, Constraints.of(game))
    fit.in_money = trust.scale_known
    if not batch.outcomes or fit.method == BY_LIKELIHOOD_LOSS:
        return
    by_actions = _trust_near(game, batch._replace(outcomes={}), fit.coefficients, shard).identified
    unused = (
        f"The method '{fit.method}' takes only a unit from the {' and '.join(batch.outcomes)} data, and the "
        f"{game.action_name} alone does not pin it; the method 'likelihood' would."
    )
    fit.unidentified = [
        reason or unused * (not known) for reason, known in zip(fit.unidentified, by_actions.tolist(), strict=True)
    ]
    if unused in fit.unidentified:
        fit.warnings.append(
            f"The method '{fit.method}' learns from the {game.action_name} alone, so parameters in money, profits and "
            "the effect of a tax can be far off. Use the method 'likelihood' for those."
        )
