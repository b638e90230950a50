"""What to say of an estimate: whether it has collapsed, is in money, and is pinned by the data."""

from typing import Any

from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import InputError, SolverError
from torchgames.games.base import Game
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

BY_LIKELIHOOD_LOSS = "likelihood_loss"  # the method of a first-order fit that learns from outcomes too
AT_THE_LIMIT = 1e-4  # the share of a signed coefficient's mass that is left on its lesser side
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
        f"The fit has collapsed: the curvature holds {max(share, 0):.1g} of θ, so the loss is small only because "
        "utilities are flat, and predictions mean nothing. The cause is the plain simplex, on which mass can go to "
        "coefficients that cancel. The cure is the default normalisation, 'curvature'."
    )


def limits_in(batch: Batch) -> list[str]:
    """The optional capacities that these data have, and that a table to predict would be wrong to forget."""
    limits = {name: values for name, values in batch.context.items() if name.endswith("capacity")}
    return [name for name, values in limits.items() if ((values > 0) & values.isfinite()).any()]


def unidentified(
    game: Game, coefficients: Tensor, batch: Batch, identified: Tensor, constraints: Constraints
) -> list[str]:
    """For each coefficient, why the data do not pin it, or "" if they do."""
    on_its_own = ~constraints.fixed & (constraints.tie.bincount()[constraints.tie] == 1)
    reasons = game.unidentified_reasons(batch)
    marks = ["" if known else reason for known, reason in zip(identified.tolist(), reasons, strict=True)]
    for position, reason in game.only_bounded(coefficients, batch).items():
        marks[position] = reason if on_its_own[position] else marks[position]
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
        unidentified=unidentified(game, point.coefficients, batch, trust.identified, memory.constraints),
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
        if not plain:
            fit.model = InverseGame(game, start=game.anchor(coefficients, winsorised_batch(game, batch)))
            fit.in_money = bool(batch.outcomes)
        if "likelihood" in game.methods and not plain:
            with shard.together():
                _mark(fit, batch, shard)
    except (SolverError, InputError) as error:
        fit.warnings.append(f"What the data identify could not be assessed: {error}")
    return fit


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
    fit.unidentified = unidentified(game, fit.coefficients, batch, trust.identified, Constraints.of(game))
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
