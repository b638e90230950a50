"""The likelihood of observed play around the model's equilibrium: its loss, score and information.

Nothing here has state. A batch fit minimises the loss, a stream adds the approximations of earlier periods, processes
sum theirs, and a network differentiates it.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.games.base import CompiledPlay, Game
from torchgames.kernels import noise as kernels
from torchgames.kernels.compiling import as_array, kernels_suit
from torchgames.likelihood import noise as estimates
from torchgames.likelihood.censored import FAR, HUBER, Responses, Terms
from torchgames.likelihood.coupling import Coupling, Dependence
from torchgames.likelihood.noise import Noise
from torchgames.likelihood.outliers import typical_size
from torchgames.likelihood.shards import Shard
from torchgames.solvers.jacobian import Jacobian, added, clustered_scores


class Prediction(NamedTuple):
    """A game as it is played; its equilibrium and outcomes, and the latent excess of each, [periods, responses].

    Kernels leave no `context`, as they carry shocks from period to period themselves.
    """

    coefficients: Tensor
    context: Context | None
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
        return Quadratic(
            self.origin, added(self.information, other.information), self.score + other.score_at(self.origin)
        )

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

    Attributes:
        weights: of this process's periods, [periods, 1], if they are not all one.
    """

    weights: Tensor | None = None

    def __init__(self, game: Game, batch: Batch, shard: Shard = Shard(), coupling: Coupling | None = None) -> None:
        self.game, self.whole, self.shard = game, batch, shard.within(len(batch.action))
        self.batch = context, action, outcomes = self.shard.of(batch)
        self.dependence = coupling.dependence if coupling else Dependence()
        coupled = coupling is not None and any(self.dependence) and game.carries_shocks(context)
        self.coupling = coupling.take(self.shard.periods) if coupling and coupled else None
        self.inflation = self.coupling.inflation(len(outcomes)) if self.coupling else None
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

    @cached_property
    def _compiled(self) -> CompiledPlay | None:
        context, action, outcomes = self.batch
        if (
            any(values.shape[:2] != action.shape for values in context.values())
            or action.shape[1:] != self.size.shape[1:]
        ):
            return None
        return self.game.compiled(context, list(outcomes), self.coupling)

    def predict(self, coefficients: Tensor) -> Prediction:
        plain = coefficients.shape == self.game.centre.shape and kernels_suit(
            coefficients, *self.batch.context.values()
        )
        if plain and self._compiled and (quick := self._compiled.predict(coefficients)):
            return Prediction(coefficients, None, *quick)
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
        terms = self._unweighted(prediction, noise)
        return terms if self.weights is None else Terms(*(self.weights * part for part in terms))

    def _unweighted(self, prediction: Prediction, noise: Noise) -> Terms:
        responses, deviation = self.responses, self.deviation(noise)
        if kernels_suit(prediction.values, deviation) and self._covers(prediction, noise):
            latent = (prediction.values, prediction.excess, noise.censoring, deviation)
            found = np.zeros((len(Terms._fields), *responses.values.shape))
            arrays = map(as_array, (*latent, responses.values, responses.known, responses.sides))
            kernels.terms.in_parts(found.shape[1], found[0].size, *arrays, HUBER, FAR, found)
            return Terms(*map(torch.from_numpy, found))
        mean = prediction.values.addcmul(prediction.excess, noise.censoring_at(prediction.excess))
        terms = responses.terms(mean.detach(), deviation)
        return terms._replace(loss=terms.loss - terms.score * (mean - mean.detach())) if mean.requires_grad else terms

    def loss(self, terms: Terms) -> Tensor:
        return self.shard.sum(terms.loss.sum())

    def jacobian(self, prediction: Prediction, censoring: Tensor) -> Jacobian:
        """Of the latent mean under these censoring weights [periods, responses]."""
        if prediction.context is None:
            assert self._compiled is not None
            return self._compiled.jacobian(prediction.coefficients, prediction.values, prediction.excess, censoring)
        action, censoring = (part[:, : len(self.game.owner)] for part in (prediction.values, censoring))
        arguments = (prediction.coefficients, action, prediction.context, list(self.batch.outcomes), censoring)
        if self.coupling:
            return self.game.carried_jacobian(*arguments, self.coupling)
        return self.game.leaky_jacobian(*arguments)

    def approximate(self, prediction: Prediction, noise: Noise, terms: Terms) -> tuple[Quadratic, Jacobian]:
        """The Gauss-Newton approximation of the loss, and the Jacobian of this process's periods."""
        jacobian = self.jacobian(prediction, noise.censoring_at(prediction.excess))
        together = self.game.owner.new_zeros(len(terms.score))
        information, score = (
            jacobian.gram(terms.weight),
            clustered_scores(jacobian, terms.score[None], together, 1)[0, 0],
        )
        return Quadratic(prediction.coefficients, self.shard.sum(information), self.shard.sum(score)), jacobian

    def rescaled(self, noise: Noise, terms: Terms, earlier: Residuals | None = None) -> tuple[Noise, Residuals]:
        """One step toward the likeliest σ and τ; and the residuals behind σ, with any `earlier` ones."""
        factor, squares, counts = estimates.residual_sums(terms.square, terms.exposure, noise.period_factor)
        residuals = Residuals(self.shard.sum(squares) * noise.scale.square(), self.shard.sum(counts))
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

    def _covers(self, prediction: Prediction, noise: Noise) -> bool:
        """Whether there is one value for each observation, and one scale for each response."""
        shape = self.responses.values.shape
        return prediction.values.shape == prediction.excess.shape == shape and noise.scale.shape == shape[1:]
