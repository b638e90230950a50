"""The batch estimator: the mode of the posterior within the user's restrictions, and how far to trust it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.estimators.gmm.first_stage import FirstStage
from torchgames.estimators.gmm.identification import GIVEN
from torchgames.estimators.start import first_guess, sparse_start, typical_error
from torchgames.estimators.verdicts import likelihood_fit
from torchgames.games.base import Game
from torchgames.likelihood.archive import Archive, Memory
from torchgames.likelihood.coupling import Coupling, Dependence
from torchgames.likelihood.normal_equations import NormalEquations, descent_direction
from torchgames.likelihood.objective import Likelihood, Quadratic
from torchgames.likelihood.posterior import Estimate, Mode, maximise
from torchgames.likelihood.prior import Point, Prior, scale_source
from torchgames.likelihood.restrictions import Constraints
from torchgames.results.fit import Fit
from torchgames.solvers.active_set import within_bounds

Hook = Callable[[Tensor], None] | None

MAKE_UP_STEPS = 4
SUSPECT, CONFLICT = 1.03, 1.5  # if outcomes raise the actions' error by these factors: try again; warn
PRIOR_CONFLICT = 1.5  # standard deviations
REJECTED = 1.35  # nats: the 5% level for a value on its bound (Chernoff, 1954)
EXACT = 1e-3  # an error below this share of the actions' size is none


def by_likelihood(
    likelihood: Likelihood, descended: Tensor, constraints: Constraints, gaps: Tensor | None, on_step: Hook
) -> Fit:
    """The fit, from the end of a short descent on the suboptimality loss.

    Given the `gaps` between periods, it fits again if the residuals show hidden shocks: two-step feasible GLS.
    """
    game, batch, shard = likelihood.game, likelihood.whole, likelihood.shard
    start = sparse_start(game, batch) if game.sparse else first_guess(game, batch, descended, shard)
    mode, growth = constrained_mode(likelihood, start, constraints, on_step), 1.0

    def error(coefficients: Tensor) -> float:
        return typical_error(game, batch, coefficients) + EXACT

    if batch.outcomes and (growth := error(mode.estimate.point.coefficients) / error(start)) > SUSPECT:
        restart = first_guess(game, batch, mode.estimate.point.coefficients, shard)
        second = constrained_mode(likelihood, restart, constraints, on_step)
        if (again := error(second.estimate.point.coefficients) / error(start)) < growth:
            mode, growth = second, again

    found, dependence = mode.estimate.point.coefficients, Dependence()
    first_stage = FirstStage.of(game, batch)
    if gaps is not None:
        dependence = Dependence.shown(game, found, batch)
        if first_stage and first_stage.is_declared and first_stage.is_strong:
            dependence = dependence._replace(reliability=0.0)
    if gaps is not None and any(dependence):
        coupled = Likelihood(game, batch, shard, Coupling.of(dependence, game, found, batch, gaps))
        second = constrained_mode(coupled, found, constraints, on_step)
        mode = second._replace(iterations=mode.iterations + second.iterations)

    def concluded(mode: Mode, constraints: Constraints) -> Fit:
        prior, point = mode.estimate.prior, mode.estimate.point
        memory = Memory(constraints, prior.scale_source, point.shared, Archive.of(mode.estimate), dependence)
        mode.estimate.release()
        return likelihood_fit(game, prior, point, memory, batch)

    if batch.outcomes and (vanishing := _vanishing(game, mode.estimate) & ~constraints.fixed).any():
        start = mode.estimate.point.coefficients
        second = constrained_mode(mode.estimate.likelihood, start, constraints, on_step, vague=True)
        mode = second._replace(iterations=mode.iterations + second.iterations)
        fit, without = concluded(mode, constraints), constraints.holding(vanishing, 0 * start)
        if (constraints.lower[vanishing] <= 0).all() and (simpler := _as_likely(mode.estimate, without)):
            # Lying on its bound does not make a coefficient certain.
            fit = replace(concluded(simpler, without), uncertainty=fit.uncertainty)
            fit.memory["bounds"] = {"lower": constraints.lower, "upper": constraints.upper}
    else:
        fit = concluded(mode, constraints)
    outcomes = " and ".join(batch.outcomes)
    fit.statistics |= {"periods": len(batch.action), "iterations": mode.iterations, "converged": mode.converged}
    if first_stage:
        _say_what_it_rests_on(fit, first_stage, constraints, bool(dependence.reliability))
    valued = any((bound.isfinite() & (bound != 0)).any() for bound in (constraints.lower, constraints.upper))
    if not mode.converged:
        fit.warnings.append(f"The likelihood was still rising after {mode.iterations} iterations; trust the fit less.")
    if valued and not fit.in_money:
        fit.warnings.append("The restrictions give values, but nothing sets their unit; prices or a known slope would.")
    if outcomes and not fit.in_money:
        fit.warnings.append(f"The {outcomes} data do not pin the scale, so nothing is given in money.")
    if growth > CONFLICT:
        fit.warnings.append(
            f"The {game.action_name} is predicted much better without the {outcomes} data and any restrictions. "
            "Either they conflict with the play, or the fit is stuck; for predictions, leave them out."
        )
    return fit


def _vanishing(game: Game, estimate: Estimate) -> Tensor:
    """The blocks that the data push toward zero against the prior, which then gives way. [coefficients]."""
    levels = estimate.point.shared * estimate.prior.shared_precision.sqrt()
    allowed = game.per_coefficient([block.name in game.may_vanish for block in game.blocks], torch.bool)
    return (levels[estimate.prior.block] < -PRIOR_CONFLICT) & allowed.to(levels.device)


def _as_likely(estimate: Estimate, constraints: Constraints) -> Mode | None:
    """The mode within these constraints, unless a likelihood-ratio test rejects it."""
    likelihood = estimate.likelihood
    with suppress(SolverError):
        mode = constrained_mode(likelihood, estimate.point.coefficients, constraints, None)
        loss = likelihood.loss(likelihood.terms(mode.estimate.prediction, estimate.noise))
        if mode.converged and loss - likelihood.loss(estimate.terms) < REJECTED:
            return mode
    return None


def _say_what_it_rests_on(fit: Fit, first_stage: FirstStage, constraints: Constraints, from_play: bool) -> None:
    basis, warnings = first_stage.verdict(from_play)
    fit.statistics["instrument_strength"] = {"slope": first_stage.strength} if first_stage.names else {}
    if fit.game.split(constraints.fixed)["slope"].all():
        fit.statistics["rests_on"] = GIVEN
    else:
        fit.statistics["rests_on"] = basis or fit.statistics["rests_on"]
        fit.warnings += warnings


def constrained_mode(
    likelihood: Likelihood, start: Tensor, constraints: Constraints, on_step: Hook, vague: bool = False
) -> Mode:
    """Forcing values on a rough estimate would wreck its predictions, so a free fit first shows how to make up."""
    game, source, modes = likelihood.game, scale_source(likelihood.whole, constraints), list[Mode]()
    if constraints.fixed.any() or (constraints.tie.bincount() > 1).any():
        modes.append(constrained_mode(likelihood, start, Constraints.of(game), on_step, vague))
        start = modes[0].estimate.point.coefficients

    def minimise(start: Tensor, held: Tensor) -> Tensor:
        prior = Prior(game, constraints.holding(held, start), source, vague)
        point = _made_up(modes[-1].estimate.linearised[0], prior, prior.locate(start)) if modes else prior.locate(start)
        mode = maximise(Estimate.at(likelihood, prior, point), on_step=on_step)
        modes[:] = [mode._replace(iterations=mode.iterations + sum(earlier.iterations for earlier in modes))]
        return mode.estimate.point.coefficients

    def descent() -> Tensor:
        return constraints.average(modes[0].estimate.linearised[0].score)

    within_bounds(minimise, descent, start, torch.zeros_like(game.positive), constraints.lower, constraints.upper)
    (mode,) = modes
    mode.previous.release()
    if torch.equal(mode.estimate.prior.constraints.fixed, constraints.fixed):
        return mode
    # Pressing on a bound does not make a coefficient certain.
    return mode._replace(estimate=replace(mode.estimate, prior=Prior(game, constraints, source, vague)))


def _made_up(loss: Quadratic, prior: Prior, point: Point) -> Point:
    """Move the coefficients that are still free until predictions are again those that `loss` was taken at."""
    for _ in range(MAKE_UP_STEPS):
        near = prior.linearised(point)
        direction = descent_direction(loss.score_at(point.coefficients), near)
        prior, point = near.prior, prior.advance(point, NormalEquations(loss.information, near, 1e-9).solve(direction))
    return point
