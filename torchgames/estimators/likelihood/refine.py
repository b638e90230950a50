"""Damped Gauss-Newton on the likelihood of observed play around the model's equilibrium."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import SolverError
from torchgames.estimators.likelihood.noise import Misfit, Responses, likeliest_leak, period_factors, response_levels
from torchgames.estimators.likelihood.prior import Point, Prior
from torchgames.estimators.likelihood.system import NormalEquations, descent_direction
from torchgames.estimators.outliers import pulled_in
from torchgames.estimators.shards import Shard
from torchgames.games.base import Game
from torchgames.solvers.jacobian import Jacobian

MAX_ITERATIONS = 100
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e-12, 1e3
OPENING_LEAK = 0.5  # for the first step, so that an action which starts stuck on a bound feels the data's pull
STUCK = 0.8  # the share of periods on a bound that counts as that
LEAK_UPDATES, NOISE_UPDATES = 8, 16  # after these iterations the objective holds still, so that descent cannot cycle
TOLERANCE = 3e-3  # nats per coefficient: far less than the data can tell apart


class Evidence(NamedTuple):
    """What some periods say, condensed: their loss is about d · gram · d / 2 − score · d, with d = p − origin.

    Attributes:
        squares, counts: for each response, the sum of its squared residuals and their number.
    """

    origin: Tensor
    gram: Tensor
    score: Tensor
    squares: Tensor
    counts: Tensor

    def score_at(self, coefficients: Tensor) -> Tensor:
        return self.score - self.gram @ (coefficients - self.origin)

    def loss_at(self, coefficients: Tensor) -> Tensor:
        return (self.origin - coefficients) @ (self.score + self.score_at(coefficients)) / 2


class Prediction(NamedTuple):
    """The equilibrium and its outcomes, and how far each would pass its bound, [periods, responses]."""

    values: Tensor
    overshoot: Tensor


@dataclass
class Progress:
    """How a refinement ended."""

    iterations: int = 0
    converged: bool = False


class Refinement:
    """One likelihood problem and the state of its solution.

    Args:
        batch: all the periods, in float64. A process works on its `shard` of them.
        earlier: the evidence of periods that are no longer at hand.
    """

    def __init__(
        self,
        game: Game,
        batch: Batch,
        prior: Prior,
        point: Point,
        earlier: Evidence | None = None,
        shard: Shard = Shard(),
    ) -> None:
        shard = shard.within(len(batch.action))
        self.game, self.prior, self.earlier, self.shard = game, prior, earlier, shard
        sizes = [game.action_scale, *map(_typical_size, batch.outcomes.values())]
        self.size, self.periods = torch.stack(sizes), len(batch.action)
        self.batch = batch = shard.of(batch)
        feasible = game.feasible_set(batch.context)
        unbounded = [torch.full_like(values, torch.inf) for values in batch.outcomes.values()]
        self.responses = Responses(
            torch.cat([batch.action, *batch.outcomes.values()], -1),
            torch.cat([feasible.lower.expand_as(batch.action), *(-bound for bound in unbounded)], -1),
            torch.cat([feasible.upper.expand_as(batch.action), *unbounded], -1),
        )
        self.counts = shard.sum(self.responses.interior.sum(0))
        self.squares = torch.zeros_like(self.counts)
        self.point, self.predicted = point, self._predict(point)
        self.leak = self.counts.new_zeros(2, len(self.counts))
        self.factor = torch.ones_like(batch.action[:, :1])
        self.level = self.size.flatten() if earlier is None else self._levels(earlier.squares, earlier.counts)
        self.damping, self.enough = FIRST_DAMPING, TOLERANCE * len(point.coefficients)
        self.progress = Progress()

    def run(self, iterations: int = MAX_ITERATIONS, on_step: Callable[[Tensor], None] | None = None) -> None:
        """Alternate between the noise levels and the coefficients, until a step gains next to nothing."""
        self.progress.converged = False
        self.update_noise()
        for iteration in range(iterations):
            if iteration < NOISE_UPDATES:
                self.update_noise()
            if iteration == 0 and self.earlier is None:
                self.leak = self.leak.maximum(OPENING_LEAK * self._stuck())
            elif iteration < LEAK_UPDATES:
                self.update_leak()
            gain = self._step()
            self.progress.iterations += 1
            if on_step:
                on_step(self.point.coefficients)
            if gain < self.enough:
                self.progress.converged = True
                return

    def update_noise(self) -> None:
        misfit = self.misfit()
        squares = misfit.square * self.factor.square()
        self.factor, self.counts = period_factors(squares, misfit.exposure), self.shard.sum(misfit.exposure.sum(0))
        self.squares = self.shard.sum((squares / self.factor.square()).sum(0)) * self.level.square()
        squares, counts = self.squares, self.counts
        if self.earlier is not None:
            squares, counts = squares + self.earlier.squares, counts + self.earlier.counts
        self.level = self._levels(squares, counts)

    def update_leak(self) -> None:
        tally = self.responses.saturation(self.predicted.overshoot / (self.level * self.factor))
        self.leak = likeliest_leak(self.shard.sum(tally))

    def misfit(self, predicted: Prediction | None = None) -> Misfit:
        values, overshoot = predicted or self.predicted
        return self.responses.misfit(values.addcmul(overshoot, self._leak(overshoot)), self.level * self.factor)

    def linearise(self) -> tuple[Evidence, Jacobian, Misfit]:
        """All the evidence at the current point; and the Jacobian and misfit of this process's periods."""
        coefficients, misfit = self.point.coefficients, self.misfit()
        values, overshoot = self.predicted
        action, leak = (part[:, : len(self.game.owner)] for part in (values, self._leak(overshoot)))
        jacobian = self.game.leaky_jacobian(coefficients, action, self.batch.context, list(self.batch.outcomes), leak)
        gram = self.shard.sum(jacobian.gram(misfit.weight))
        score = self.shard.sum(jacobian.scores(misfit.score).sum(0))
        squares, counts = self.squares, self.counts
        if (earlier := self.earlier) is not None:
            gram, score = gram + earlier.gram, score + earlier.score_at(coefficients)
            squares, counts = squares + earlier.squares, counts + earlier.counts
        return Evidence(coefficients, gram, score, squares, counts), jacobian, misfit

    def _step(self) -> float:
        """Take one step that lowers the objective, and return by how much: zero if no damping finds one."""
        evidence, _, misfit = self.linearise()
        loss, pull = misfit.loss.sum(), self.prior.pull(self.point)
        before, direction = (
            self._objective(self.point, loss),
            descent_direction(evidence.score, self.prior, pull, self.point),
        )
        if not before.isfinite():
            raise SolverError("the likelihood is not finite")
        rejected = False
        while self.damping < MOST_DAMPING:
            try:
                step = NormalEquations(evidence.gram, self.prior, pull, self.damping).solve(direction)
                step = Point(step.coefficients[0], step.shared[0])
                if rejected and sum(along[0] @ part for along, part in zip(direction, step, strict=True)) < self.enough:
                    break  # shorter steps could gain even less
                point = self.prior.advance(self.point, step)
                predicted = self._predict(point)
                loss = self.misfit(predicted).loss.sum()
            except SolverError:  # a step too far, like any other that fails to help
                point, loss = self.point, loss.new_tensor(torch.inf)
            gain = float(before - self._objective(point, loss))
            if gain > 0:
                self.point, self.predicted = point, predicted
                self.damping = max(self.damping / 10, LEAST_DAMPING)
                return gain
            self.damping, rejected = max(10 * self.damping, FIRST_DAMPING / 10), True
        self.damping = FIRST_DAMPING
        return 0.0

    def _objective(self, point: Point, loss: Tensor) -> Tensor:
        total = self.shard.sum(loss) + self.prior.penalty(point)
        return total if self.earlier is None else total + self.earlier.loss_at(point.coefficients)

    def _predict(self, point: Point) -> Prediction:
        action = self.game.equilibrium(point.coefficients, self.batch.context).action.expand_as(self.batch.action)
        overshoot = self.game.overshoot(point.coefficients, action, self.batch.context)
        if not self.batch.outcomes:
            return Prediction(action, overshoot)
        outcomes = self.game.outcomes(point.coefficients, action, self.batch.context)
        values = torch.cat([action, *(outcomes[name] for name in self.batch.outcomes)], -1)
        return Prediction(values, torch.nn.functional.pad(overshoot, (0, values.shape[-1] - action.shape[-1])))

    def _stuck(self) -> Tensor:
        """Whether each response is predicted to be on a bound in nearly every period, [responses]."""
        return self.shard.sum((((self.predicted.overshoot != 0).double() - STUCK) * self.responses.known).sum(0)) > 0

    def _leak(self, overshoot: Tensor) -> Tensor:
        return torch.where(overshoot > 0, self.leak[1], self.leak[0])

    def _levels(self, squares: Tensor, counts: Tensor) -> Tensor:
        # Fitting shrinks residuals by about one observation's worth per coefficient that the data determine.
        total = counts.sum()
        inflation = total.clamp(min=1) / (total - len(self.game.centre) / 2).maximum(total / 4).clamp(min=1)
        return response_levels(inflation * squares.view_as(self.size), counts.view_as(self.size), self.size).flatten()


def _typical_size(values: Tensor) -> Tensor:
    """For an outcome [periods, actions], each column's usual distance from its median."""
    values = pulled_in(values)
    distance = (values - values.nanmedian(0).values).abs().nanmean(0).nan_to_num()
    fallback = distance.max() if distance.any() else values.abs().nanmean().clamp(min=1e-300)
    return torch.where(distance > 0, distance, fallback)
