"""The likelihood of observed play around the model's equilibrium: its loss, score and information.

Nothing here has state. A batch fit minimises the loss, a stream adds the approximations of earlier periods, processes
sum theirs, and a network differentiates it.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.games.base import Game
from torchgames.likelihood import noise as estimates
from torchgames.likelihood.censored import Responses, Terms
from torchgames.likelihood.coupling import Coupling, Dependence
from torchgames.likelihood.noise import Noise
from torchgames.likelihood.outliers import typical_size
from torchgames.likelihood.shards import Shard
from torchgames.solvers.jacobian import Jacobian


class Prediction(NamedTuple):
    """A game as it is played; its equilibrium and outcomes, and the latent excess of each, [periods, responses]."""

    coefficients: Tensor
    context: Context
    values: Tensor
    excess: Tensor


class Quadratic(NamedTuple):
    """A loss near `origin`, less its value there: d · information · d / 2 − score · d, with d = θ − origin."""

    origin: Tensor
    information: Tensor
    score: Tensor

    def score_at(self, coefficients: Tensor) -> Tensor:
        return self.score - self.information @ (coefficients - self.origin)

    def loss_at(self, coefficients: Tensor) -> Tensor:
        return (self.origin - coefficients) @ (self.score + self.score_at(coefficients)) / 2

    def plus(self, other: Quadratic) -> Quadratic:
        return Quadratic(self.origin, self.information + other.information, self.score + other.score_at(self.origin))

    def discounted(self, factor: float) -> Quadratic:
        return Quadratic(self.origin, factor * self.information, factor * self.score)


class Residuals(NamedTuple):
    """What the noise scales are estimated from: each response's sum of squared residuals and their number."""

    squares: Tensor
    counts: Tensor


class Likelihood:
    """Of a batch [periods, ...]. Its responses are the actions, then any outcomes.

    A process holds its `shard` of the periods. Whatever is summed over periods is summed over processes too.
    With a `coupling`, which covers the whole batch, each period is predicted from the one before.
    """

    def __init__(self, game: Game, batch: Batch, shard: Shard = Shard(), coupling: Coupling | None = None) -> None:
        self.game, self.whole, self.shard = game, batch, shard.within(len(batch.action))
        self.batch = context, action, outcomes = self.shard.of(batch)
        self.dependence = coupling.dependence if coupling else Dependence()
        coupled = coupling is not None and any(self.dependence) and game.carries_shocks(context)
        self.coupling = coupling.take(self.shard.periods) if coupling and coupled else None
        self.inflation = self.coupling.inflation().repeat(1, 1 + len(outcomes)) if self.coupling else None
        feasible, unbounded = game.feasible_set(context), [torch.full_like(x, torch.inf) for x in outcomes.values()]
        self.responses = Responses(
            torch.cat([action, *outcomes.values()], -1),
            torch.cat([feasible.lower.expand_as(action), *(-bound for bound in unbounded)], -1),
            torch.cat([feasible.upper.expand_as(action), *unbounded], -1),
        )

    @cached_property
    def size(self) -> Tensor:
        """Of each response, [kinds, actions]."""
        return torch.stack([self.game.action_scale, *map(typical_size, self.whole.outcomes.values())])

    def predict(self, coefficients: Tensor) -> Prediction:
        (context, observed, outcomes), game, coupling = self.batch, self.game, self.coupling
        context = coupling.context(game, coefficients, context) if coupling else context
        action = game.equilibrium(coefficients, context).action.expand_as(observed)
        values, excess = action, game.overshoot(coefficients, action, context)
        if outcomes:
            played = action.lerp(coupling.played, coupling.reliability) if coupling else action
            found = game.outcomes(coefficients, played, context)
            values = torch.cat([action, *(found[name] for name in outcomes)], -1)
            excess = torch.nn.functional.pad(excess, (0, len(outcomes) * action.shape[-1]))
        return Prediction(coefficients, context, values, excess)

    def deviation(self, noise: Noise) -> Tensor:
        """Of each response, [periods, responses]."""
        return noise.deviation if self.inflation is None else noise.deviation * self.inflation

    def terms(self, prediction: Prediction, noise: Noise) -> Terms:
        """This process's terms. The loss can be differentiated once, through a prediction that has gradients."""
        mean = prediction.values.addcmul(prediction.excess, noise.censoring_at(prediction.excess))
        terms = self.responses.terms(mean.detach(), self.deviation(noise))
        return terms._replace(loss=terms.loss - terms.score * (mean - mean.detach())) if mean.requires_grad else terms

    def loss(self, terms: Terms) -> Tensor:
        return self.shard.sum(terms.loss.sum())

    def jacobian(self, prediction: Prediction, censoring: Tensor) -> Jacobian:
        """Of the latent mean under these censoring weights [periods, responses]."""
        action, censoring = (part[:, : len(self.game.owner)] for part in (prediction.values, censoring))
        arguments = (prediction.coefficients, action, prediction.context, list(self.batch.outcomes), censoring)
        if self.coupling:
            return self.game.carried_jacobian(*arguments, self.coupling)
        return self.game.leaky_jacobian(*arguments)

    def approximate(self, prediction: Prediction, noise: Noise, terms: Terms) -> tuple[Quadratic, Jacobian]:
        """The Gauss-Newton approximation of the loss, and the Jacobian of this process's periods."""
        jacobian = self.jacobian(prediction, noise.censoring_at(prediction.excess))
        information, score = jacobian.gram(terms.weight), jacobian.scores(terms.score).sum(0)
        return Quadratic(prediction.coefficients, self.shard.sum(information), self.shard.sum(score)), jacobian

    def rescaled(self, noise: Noise, terms: Terms, earlier: Residuals | None = None) -> tuple[Noise, Residuals]:
        """One step toward the likeliest σ and τ; and the residuals behind σ, with any `earlier` ones."""
        squares = terms.square * noise.period_factor.square()
        factor = estimates.period_factors(squares, terms.exposure)
        squares = self.shard.sum((squares / factor.square()).sum(0)) * noise.scale.square()
        residuals = Residuals(squares, self.shard.sum(terms.exposure.sum(0)))
        residuals = residuals if earlier is None else Residuals(*map(torch.add, residuals, earlier))
        return noise._replace(scale=self.scale_of(residuals), period_factor=factor), residuals

    def scale_of(self, residuals: Residuals) -> Tensor:
        """σ, [responses]."""
        squares, counts = (part.view_as(self.size) for part in residuals)
        shrinkage = estimates.shrinkage_of_residuals(float(counts.sum()), len(self.game.centre))
        return estimates.response_scales(shrinkage * squares, counts, self.size).flatten()

    def recensored(self, noise: Noise, prediction: Prediction) -> Noise:
        """With the likeliest λ."""
        tally = estimates.bound_tally(self.responses, prediction.excess / self.deviation(noise))
        return noise._replace(censoring=estimates.censoring_weights(self.shard.sum(tally)))

    def noise_around(self, prediction: Prediction, steps: int = 4) -> tuple[Noise, Residuals]:
        """The noise that a fixed prediction leaves."""
        noise = Noise.of_scale(self.size.flatten())
        for _ in range(steps):
            noise, residuals = self.rescaled(noise, self.terms(prediction, noise))
        return noise, residuals
