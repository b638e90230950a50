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
RESCUE_LEAK = 0.5  # so that an action which is stuck on a bound feels the data's pull
STUCK = 0.8  # the share of periods on a bound that counts as that at the start
CLEAR = 0.01  # later it must also be seen off the bound, by this share of its size
TELLING = 0.4  # or its distance from the bound must have this correlation with what would free it
EVEN = 3.0  # while searching, no response counts as more than this much quieter than its kind, or the actions
EXACT_OUTCOME = 10.0  # nor, ever, does an outcome beside the actions, or exact prices would pin the wrong bounds
FREEZING = 0.04  # a response noisier than this share of its size freezes nothing, and is left as it is
HOLD = 1e3  # the weight of `_hold`, per unit of damping
LEAK_UPDATES, SEARCH, NOISE_UPDATES = 8, 24, 32  # after these iterations the objective holds still, and cannot cycle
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
        sizes = [game.action_scale, *map(typical_size, batch.outcomes.values())]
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
        self.rescued: Tensor | None = None  # the responses that feel the data's pull through their bounds, for now
        self.factor = torch.ones_like(batch.action[:, :1])
        self.level = self.size.flatten() if earlier is None else self._levels(earlier.squares, earlier.counts)
        self.damping, self.enough = FIRST_DAMPING, TOLERANCE * len(point.coefficients)
        self.cautious = False  # whether a well damped step has failed
        self.progress = Progress()

    def run(self, iterations: int = MAX_ITERATIONS, on_step: Callable[[Tensor], None] | None = None) -> None:
        """Alternate between the noise levels and the coefficients, until a step gains next to nothing.

        The first iterations search: they even out the levels, and pull on stuck actions. Both would bias the end.
        """
        self.progress.converged, search = False, min(SEARCH, 3 * iterations // 4)
        self.update_noise()
        misfit = None
        for iteration in range(iterations):
            if iteration < NOISE_UPDATES:
                self.update_noise(misfit)
            evened = iteration < search and self._even_out()
            if opening := iteration == 0 and self.earlier is None:
                self.rescued = self._stuck()
            else:
                if iteration < LEAK_UPDATES:
                    self.update_leak()
                self.rescued = self._wrongly_stuck() if iteration < search else None
            gain, misfit = self._step()
            self.progress.iterations += 1
            if on_step:
                on_step(self.point.coefficients)
            if gain < self.enough:
                if not evened and (opening or self.rescued is None):
                    self.progress.converged = True
                    break
                search = 0
        self.rescued = None

    def update_noise(self, misfit: Misfit | None = None) -> None:
        """Pass the present `misfit` if it is at hand."""
        misfit = misfit or self.misfit()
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

    def _step(self) -> tuple[float, Misfit]:
        """Take one step that lowers the objective. Return the gain, zero if no damping finds one, and the misfit."""
        evidence, _, misfit = self.linearise()
        loss, pull = misfit.loss.sum(), self.prior.pull(self.point)
        before = self._objective(self.point, loss, pull.deviation)
        direction = descent_direction(evidence.score, self.prior, pull, self.point)
        if not before.isfinite():
            raise SolverError("the likelihood is not finite")
        rejected, hold = False, self._hold() if self.cautious else None
        while self.damping < MOST_DAMPING:
            try:
                gram = evidence.gram if hold is None else evidence.gram + min(HOLD * self.damping, 1) * hold
                step = NormalEquations(gram, self.prior, pull, self.damping).solve(direction)
                step = Point(step.coefficients[0], step.shared[0])
                if rejected and sum(along[0] @ part for along, part in zip(direction, step, strict=True)) < self.enough:
                    break  # shorter steps could gain even less
                point = self.prior.advance(self.point, step)
                predicted = self._predict(point)
                loss = (trial := self.misfit(predicted)).loss.sum()
            except SolverError:  # a step too far, like any other that fails to help
                point, loss = self.point, loss.new_tensor(torch.inf)
            gain = float(before - self._objective(point, loss))
            if gain > 0:
                self.point, self.predicted = point, predicted
                self.damping = max(self.damping / 10, LEAST_DAMPING)
                return gain, trial
            self.damping, rejected = max(10 * self.damping, FIRST_DAMPING / 10), True
            if not self.cautious and self.damping > FIRST_DAMPING:
                self.cautious, hold = True, self._hold()
        self.damping = FIRST_DAMPING
        return 0.0, misfit

    def _hold(self) -> Tensor | None:
        """A metric that resists moving held actions as far as their bounds' edge, a cliff that no step foresees."""
        values, overshoot = self.predicted
        held = (overshoot != 0) & self.responses.known
        if not self.shard.sum(held.sum()):
            return None
        action = values[:, : len(self.game.owner)]
        jacobian = self.game.leaky_jacobian(
            self.point.coefficients, action, self.batch.context, list(self.batch.outcomes), torch.ones_like(action)
        )
        return self.shard.sum(jacobian.gram(held / ((self.level * self.factor).square() + overshoot.square())))

    def _objective(self, point: Point, loss: Tensor, deviation: Tensor | None = None) -> Tensor:
        total = self.shard.sum(loss) + self.prior.penalty(point, deviation)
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

    def _even_out(self) -> bool:
        """Raise the quietest levels, or what fits first would freeze what does not yet. Say whether any rose."""
        relative = self.level.view_as(self.size) / self.size
        usual = relative.square().mean(-1, keepdim=True).sqrt()
        usual = usual.maximum(usual[0])
        floor = (self.size * (usual / EVEN).clamp(max=FREEZING)).flatten()
        evened, self.level = bool((self.level < floor).any()), self.level.maximum(floor)
        return evened

    def _wrongly_stuck(self) -> Tensor | None:
        """Which responses, if any, leave a bound that they are predicted on in a way that noise does not explain."""
        (values, overshoot), responses = self.predicted, self.responses
        pressing, distance = (overshoot != 0) & responses.known, (responses.values - values).abs()
        far = pressing & (distance > CLEAR * self.size.flatten())
        off, count, known = self.shard.sum(torch.stack([far, pressing, responses.known]).sum(1))
        wrong = 2 * off - count > 3 * count.sqrt()  # too often: three standard errors above a half
        if (always := (count > STUCK * known) & (off > 0)).any():  # or just when they are pressed least
            x, y = distance * pressing, overshoot.abs() * pressing
            sx, sy, xx, yy, xy = self.shard.sum(torch.stack([x, y, x * x, y * y, x * y]).sum(1))
            correlation = (count * xy - sx * sy) / ((count * xx - sx**2) * (count * yy - sy**2)).sqrt()
            wrong |= always & (-correlation > (3 / count.sqrt()).clamp(min=TELLING))
        return wrong if wrong.any() else None

    def _leak(self, overshoot: Tensor) -> Tensor:
        leak = self.leak if self.rescued is None else self.leak.maximum(RESCUE_LEAK * self.rescued)
        return torch.where(overshoot > 0, leak[1], leak[0])

    def _levels(self, squares: Tensor, counts: Tensor) -> Tensor:
        # Fitting shrinks residuals by about one observation's worth per coefficient that the data determine.
        total = counts.sum()
        inflation = total.clamp(min=1) / (total - len(self.game.centre) / 2).maximum(total / 4).clamp(min=1)
        levels = response_levels(inflation * squares.view_as(self.size), counts.view_as(self.size), self.size)
        if len(levels) > 1:
            levels[1:] = levels[1:].maximum(self.size[1:] * (levels[0] / self.size[0]).median() / EXACT_OUTCOME)
        return levels.flatten()


def typical_size(values: Tensor) -> Tensor:
    """For an outcome [periods, actions], each column's usual distance from its median."""
    values = pulled_in(values)
    distance = (values - values.nanmedian(0).values).abs().nanmean(0).nan_to_num()
    fallback = distance.max() if distance.any() else values.abs().nanmean().clamp(min=1e-300)
    return torch.where(distance > 0, distance, fallback)
