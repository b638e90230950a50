"""What a small suboptimality loss proves about prediction error."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.autograd.functional import jvp, vjp

from torchgames.data.batch import Batch
from torchgames.errors import SolverError
from torchgames.games.base import Game
from torchgames.losses import deviation_gains
from torchgames.model import InverseGame
from torchgames.solvers import spectrum
from torchgames.solvers.feasible import Polyhedron
from torchgames.solvers.standard import times

COLLAPSED = 0.01  # the positive coefficients' share of θ, relative to their share at the uniform point
ROUNDING, SLACK = 1e-13, 1e-6
MAX_ENTRIES = 2**17  # periods × actions, of the periods whose curvature is looked at


@dataclass(frozen=True)
class Certificate:
    """What `certify` proves: how far the observed play can lie from the model's equilibrium.

    In a quadratic game, λ_min(M) · predictability loss ≤ suboptimality loss.
    H is the Jacobian of the pseudo-gradient, and D holds each player's curvature in their own action. Where they
    change by period, each constant is its worst over the periods. None stands for what does not exist.

    Attributes:
        statement: the outcome in plain words.
        monotonicity: μ, the least eigenvalue of (H + Hᵀ) / 2.
        smoothness: L, the largest eigenvalue of D.
        calibration: λ_min(M), where M = (H + Hᵀ − D) / 2. It is at least μ − L / 2.
        bound: on the mean of ‖x − x*‖², from the observed play to the model's equilibrium.
    """

    statement: str
    monotonicity: float | None = None
    smoothness: float | None = None
    calibration: float | None = None
    bound: float | None = None


class Constants(NamedTuple):
    """μ, L and λ_min(M) in each period, [periods]."""

    monotonicity: Tensor
    smoothness: Tensor
    calibration: Tensor


@torch.inference_mode(False)
@torch.no_grad()
def certify(model: InverseGame, batch: Batch) -> Certificate:
    """The bound on prediction error that the model's suboptimality loss on `batch` proves, or why it proves none."""
    game = model.game if model.game.centre.dtype == torch.float64 else copy.deepcopy(model.game).double()
    coefficients, context = model.resolve(batch.context)
    leading = batch.action.shape[:-1]
    coefficients = coefficients.double().expand(*leading, -1).reshape(leading.numel(), -1)
    batch = Batch(context, batch.action).like(game.centre)
    batch = batch.map(lambda tensor: tensor.reshape(leading.numel(), *tensor.shape[len(leading) :]))

    stride = min(batch.action.numel() // MAX_ENTRIES + 1, len(batch.action))
    sample = Curvature(game, coefficients[::stride], batch.take(slice(None, None, stride)))
    if not sample.is_quadratic():
        return Certificate(_nothing("the utilities are not quadratic, so their constants are unknown"))
    scope = "these periods"
    if Curvature(game, coefficients, batch).is_steady():
        sample = Curvature(game, coefficients[:1], batch.take(slice(1)))
    elif stride > 1:
        coefficients, batch = coefficients[::stride], batch.take(slice(None, None, stride))
        scope = f"a sample of one period in {stride:,}"
    found = sample.constants()
    mu, smoothness, least = float(found[0].min()), float(found[1].max()), float(found[2].min())
    figures = f"mu = {mu:.3g}, L = {smoothness:.3g}, lambda_min(M) = {least:.3g}"

    zero = ROUNDING * float(sample.size())
    try:
        if getattr(model, "normalisation", None) == "simplex" and has_collapsed(game, coefficients).any():
            obstacle = "the fit has collapsed, and flat utilities make any play look like an equilibrium"
        elif not mu > zero:
            obstacle = "the game is not strongly monotone, so it may have several equilibria"
        elif not least > zero:
            obstacle = "the players' effects on each other outweigh their own curvature"
        elif not (obstacle := _constraint_obstacle(game, coefficients, batch)):
            loss = float(deviation_gains(game, coefficients, batch.action, batch.context).sum(-1).mean().clamp(min=0))
            statement = (
                f"The SUB loss certifies that, on {scope}, the root mean squared distance from the observed play to "
                f"the predicted equilibrium is at most {(loss / least) ** 0.5:.3g} ({figures})."
            )
            return Certificate(statement, mu, smoothness, least, loss / least)
    except SolverError as error:
        obstacle = f"it could not be computed: {error}"
    return Certificate(_nothing(f"{obstacle} ({figures})"), mu, smoothness, least)


def has_collapsed(game: Game, coefficients: Tensor) -> Tensor:
    """Whether coefficients [..., coefficients] on the plain simplex have flattened every utility, [...]."""
    share = coefficients[..., game.positive].sum(-1) / coefficients.abs().sum(-1)
    return ~(share >= COLLAPSED * game.positive.double().mean())


class Curvature:
    """H and D in each period of a batch [periods, ...], through their products with vectors [..., periods, actions]."""

    def __init__(self, game: Game, coefficients: Tensor, batch: Batch) -> None:
        self.game, self.coefficients, self.context = game, coefficients, batch.context
        self.action = batch.action.where(~batch.action.isnan(), game.action_scale)
        self.random = torch.Generator().manual_seed(0)

    def is_quadratic(self) -> bool:
        """Whether marginal utility is affine: at the middle of two random points, it is the mean of theirs."""
        feasible, reach = self.game.feasible_set(self.context), self.action.abs().amax(0) + self.game.action_scale
        low, high = (self.action - reach).maximum(feasible.lower), (self.action + reach).minimum(feasible.upper)
        first, second = low + (high - low) * self._uniform(2, 2, *self.action.shape)
        values = torch.stack([self._marginal(*point) for point in (first, second, (first + second) / 2)])
        bend = (values[0] + values[1] - 2 * values[2]).abs()
        return bool((bend <= 1e-9 * values.abs().amax((0, 1)) + ROUNDING * values.abs().max()).all())

    def is_steady(self) -> bool:
        """Whether all periods have the same matrices."""
        probe = self._uniform(self.action.shape[-1]).expand_as(self.action)
        images = (self._transposed(probe), self._own(probe))
        return all(torch.allclose(image, image[:1], rtol=1e-10, atol=0) for image in images)

    def size(self) -> Tensor:
        """Roughly, the largest entry of H."""
        return self._transposed(self._uniform(*self.action.shape)).abs().max()

    def constants(self) -> Constants:
        """Exact where actions fall into small blocks, such as markets; otherwise estimated from the safe side."""
        probe, owner = self._uniform(*self.action.shape) - 0.5, self.game.owner
        labelled = [torch.tensor(pd.factorize(pd.Series(labels))[0]) for labels in self.game.action_labels.values()]
        groupings = [group.to(owner) for group in (torch.arange(len(owner)), owner, 0 * owner, *labelled)]
        group = spectrum.find_blocks(lambda v: self._transposed(v).abs() + self._own(v).abs(), probe, groupings)
        if group is not None:
            joint, own = (spectrum.diagonal_blocks(part, probe, group) for part in (self._transposed, self._own))
            matrices = (joint, [-block for block in own], [h - d / 2 for h, d in zip(joint, own, strict=True)])
            mu, flattest, least = map(spectrum.least_of_blocks, matrices)
        else:
            products = (self._symmetric, lambda v: -self._own(v), lambda v: self._symmetric(v) - self._own(v) / 2)
            mu, flattest, least = (spectrum.least_by_lanczos(product, probe) for product in products)
        return Constants(mu, 0 - flattest, least)

    def _marginal(self, own: Tensor, rivals: Tensor) -> Tensor:
        return self.game._marginal_loss(self.coefficients, own, rivals, self.context)

    def _force(self, action: Tensor) -> Tensor:
        return self.game.pseudo_gradient(self.coefficients, action, self.context)

    def _transposed(self, vector: Tensor) -> Tensor:
        return vjp(self._force, self.action.expand_as(vector), vector)[1]

    def _symmetric(self, vector: Tensor) -> Tensor:
        return (self._transposed(vector) + jvp(self._force, self.action, vector)[1]) / 2

    def _own(self, vector: Tensor) -> Tensor:
        action = self.action.expand_as(vector)
        return vjp(lambda own: self._marginal(own, action), action, vector)[1]

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.random, dtype=self.action.dtype).to(self.action.device)


def _constraint_obstacle(game: Game, coefficients: Tensor, batch: Batch) -> str:
    """The proof needs feasible play, from which each player can move to their part of the equilibrium alone."""
    action, feasible = batch.action, game.feasible_set(batch.context)
    slack = SLACK * (action.nan_to_num().abs().amax(0) + action.nan_to_num().abs().mean())
    outside = ((action < feasible.lower - slack) | (action > feasible.upper + slack)).any()
    if not isinstance(feasible, Polyhedron):
        if len(game.players) > 1 and type(game).deviation_set is not Game.deviation_set:
            return "the constraints are not linear, so it cannot be told whether players share any"
    elif feasible.matrix is not None and feasible.limit is not None:
        touches = (feasible.matrix != 0).reshape(-1, *feasible.matrix.shape[-2:]).any(0)
        shared = game.owner.where(touches, -1).amax(-1) > game.owner.where(touches, len(game.players)).amin(-1)
        if (shared & feasible.limit.isfinite()).any():
            return "the players share a constraint, under which play far from the prediction can have no loss"
        excess = times(feasible.matrix, action) - feasible.limit
        excess = torch.where(torch.as_tensor(feasible.equal), excess.abs(), excess)
        outside |= (excess > times(feasible.matrix.abs(), slack.expand_as(action))).any()
    moved = (game.complete(coefficients, action, batch.context) - action).abs() > slack
    return "some of the observed play is not feasible" if outside or moved.any() else ""


def _nothing(reason: str) -> str:
    return f"The SUB loss certifies nothing about prediction error: {reason}."
