"""The mode of the posterior: Levenberg-Marquardt steps on the coefficients, in turn with updates of the noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.likelihood import continuation
from torchgames.likelihood.censored import Terms
from torchgames.likelihood.noise import Noise
from torchgames.likelihood.normal_equations import NormalEquations, descent_direction
from torchgames.likelihood.objective import Likelihood, Prediction, Quadratic, Residuals
from torchgames.likelihood.prior import LinearisedPrior, Point, Prior
from torchgames.solvers.jacobian import Jacobian, added
from torchgames.solvers.levenberg_marquardt import FIRST_DAMPING, LevenbergMarquardt

MAX_ITERATIONS = 100
SEARCH = 24  # the most iterations of continuation; after twice as many the noise holds still, so the fit cannot cycle
TOLERANCE = 3e-3  # nats per coefficient: far less than the data can tell apart


class Past(NamedTuple):
    """What is kept of periods that are no longer at hand."""

    loss: Quadratic
    residuals: Residuals


@dataclass(frozen=True)
class Estimate:
    """A point, with all that gives it a posterior density. `residuals` are those behind `noise`."""

    likelihood: Likelihood
    prior: Prior
    past: Past | None
    point: Point
    prediction: Prediction
    noise: Noise
    residuals: Residuals

    @classmethod
    def at(cls, likelihood: Likelihood, prior: Prior, point: Point, past: Past | None = None) -> Estimate:
        """With a first estimate of the noise."""
        scale, prediction = likelihood.size.flatten(), likelihood.predict(point.coefficients)
        if past is not None and past.residuals.counts.view_as(likelihood.size).any(-1).all():
            scale = likelihood.scale_of(past.residuals)
        noise = Noise.of_scale(scale)
        found = likelihood.rescaled(noise, likelihood.terms(prediction, noise), past and past.residuals)
        return cls(likelihood, prior, past, point, prediction, *found)

    @cached_property
    def terms(self) -> Terms:
        return self.likelihood.terms(self.prediction, self.noise)

    @cached_property
    def linearised(self) -> tuple[Quadratic, Jacobian]:
        """The loss of all periods, past ones too; and the Jacobian of those at hand."""
        loss, jacobian = self.likelihood.approximate(self.prediction, self.noise, self.terms)
        return loss if self.past is None else loss.plus(self.past.loss), jacobian

    def release(self) -> None:
        """Free the terms and the Jacobian, a dozen arrays as large as the data, until they are asked for again."""
        for name in ("terms", "linearised"):
            vars(self).pop(name, None)

    def loss(self, deviation: Tensor | None = None) -> float:
        """The negative log-posterior, up to what depends on the noise alone. `deviation` is as for the prior."""
        total = self.likelihood.loss(self.terms) + self.prior.penalty(self.point, deviation)
        return float(total if self.past is None else total + self.past.loss.loss_at(self.point.coefficients))

    def moved(self, step: Point) -> Estimate:
        point = self.prior.advance(self.point, step)
        return replace(self, point=point, prediction=self.likelihood.predict(point.coefficients))

    def rescaled(self) -> Estimate:
        noise, residuals = self.likelihood.rescaled(self.noise, self.terms, self.past and self.past.residuals)
        return replace(self, noise=noise, residuals=residuals)


class Mode(NamedTuple):
    """Where a search ended, and where its last step began."""

    estimate: Estimate
    previous: Estimate
    iterations: int
    converged: bool


def maximise(
    estimate: Estimate,
    iterations: int = MAX_ITERATIONS,
    damping: float = FIRST_DAMPING,
    on_step: Callable[[Tensor], None] | None = None,
) -> Mode:
    """Step until a step on the true noise model gains next to nothing. The first steps are on easier ones."""
    likelihood, search = estimate.likelihood, min(SEARCH, 3 * iterations // 4)
    stepper = _Stepper(TOLERANCE * len(estimate.point.coefficients), damping)
    for iteration in range(iterations):
        opening = iteration == 0 and estimate.past is None
        if iteration < 2 * SEARCH:
            estimate = estimate.rescaled()
        noise = estimate.noise
        if not opening and iteration < SEARCH:
            noise = likelihood.recensored(noise, estimate.prediction)
        eased = floored = continuation.with_variance_floor(likelihood, noise) if iteration < search else noise
        if opening or iteration < search:
            find = continuation.stuck if opening else continuation.wrongly_stuck
            eased = continuation.loosened(floored, find(likelihood, estimate.prediction))
        near = estimate.prior.linearised(estimate.point)
        previous = replace(estimate, noise=eased, prior=near.prior)
        estimate, gain = stepper.improve(previous, near)
        if eased is not floored:
            estimate = replace(estimate, noise=floored)
        if on_step:
            on_step(estimate.point.coefficients)
        if gain < stepper.tolerance:
            if (floored if opening else eased) is noise:
                return Mode(estimate, previous, iteration + 1, True)
            search = 0
    return Mode(estimate, previous, iterations, False)


class _Stepper(LevenbergMarquardt):
    """Once a well damped step has failed, the trust region also keeps held actions from leaving their bounds."""

    cautious = False

    def improve(self, estimate: Estimate, prior: LinearisedPrior) -> tuple[Estimate, float]:
        data, loss = estimate.linearised[0], estimate.loss(prior.deviation)
        if not abs(loss) < torch.inf:
            raise SolverError("the likelihood is not finite")
        direction, metric = descent_direction(data.score, prior), list[Tensor]()

        def propose(damping: float) -> tuple[Point, float]:
            information, self.cautious = data.information, self.cautious or damping > FIRST_DAMPING
            if self.cautious:
                metric[:] = metric or [_trust_region_metric(estimate)]
                information = added(information, metric[0], min(damping / FIRST_DAMPING, 1))
            step = NormalEquations(information, prior, damping).solve(direction)
            return step, float(sum(along @ part for along, part in zip(direction, step, strict=True)))

        def take(step: Point) -> tuple[Estimate, float]:
            trial = estimate.moved(step)
            return trial, trial.loss()

        better, gain = self.step(loss, propose, take)
        return better or estimate, gain


def _trust_region_metric(estimate: Estimate) -> Tensor:
    """It resists moving a held action as far as the edge of its bound, a cliff that no linearisation foresees."""
    likelihood, excess = estimate.likelihood, estimate.prediction.excess
    held = (excess != 0) & likelihood.responses.known
    if not likelihood.shard.sum(held.sum()):
        return 0 * estimate.linearised[0].information
    jacobian = likelihood.jacobian(estimate.prediction, torch.ones_like(excess))
    return likelihood.shard.sum(jacobian.gram(held / (estimate.noise.deviation.square() + excess.square())))
