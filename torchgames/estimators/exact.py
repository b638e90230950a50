"""The inverse variational inequality estimator of Bertsimas, Gupta and Paschalidis, as one convex program."""

import math

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.errors import InputError, SolverError
from torchgames.estimators.cutting_planes import minimise_by_cuts
from torchgames.estimators.duality import Room, minimise_dual
from torchgames.games.base import Game
from torchgames.losses import vi_loss
from torchgames.model import InverseGame
from torchgames.solvers.feasible import Polyhedron

MAX_ENTRIES, MAX_WORK = 200_000, 10**9  # periods × actions; and that, times the coefficients
REFILLS, SETTLED = 10, 1e-3  # rounds of guessing unobserved actions, and the relative gain at which they end
PROBES, ROUNDS = 30, 30


@torch.no_grad()
def solve_vi(model: InverseGame, batch: Batch, ridge: float = 0.0) -> None:
    """Set θ to the minimiser of the mean VI loss + ridge / 2 · ‖weights‖², for a batch [periods, ...].

    On polyhedra that is a convex program of at most 200,000 periods × actions; other sets take cutting planes.
    Unobserved actions make the loss nonconvex. They are filled in from the model, in rounds, while that lowers it.
    """
    if not 0 <= ridge < math.inf:
        raise InputError(f"ridge must be a finite number, at least 0, not {ridge}")
    if batch.action.ndim != 2 or model.curvature.ndim != 1:
        raise InputError("the method 'vi' takes one dataset [periods, ...] at a time; `fit_many` takes several")
    batch = batch.like(model.gain)
    if not isinstance(model.game.feasible_set(model.resolve(batch.context)[1]), Polyhedron):
        if ridge:
            raise InputError(f"ridge needs linear constraints, which {type(model.game).__name__} lacks; leave it out")
        minimise_by_cuts(model, batch)
        return
    (periods, actions), size = batch.action.shape, len(model.game.centre)
    if periods * actions > (limit := min(MAX_ENTRIES, MAX_WORK // size)):
        raise InputError(
            f"{periods:,} periods of {actions:,} actions are too many for the method 'vi', which takes {limit:,} "
            f"periods x actions with {size:,} coefficients; use fewer periods, or the method 'likelihood' or 'sub'"
        )

    least, best = math.inf, [weights.clone() for weights in model.parameters()]
    missing = bool(batch.action.isnan().any())
    try:
        for _ in range(REFILLS if missing else 1):
            ceiling, loss = _solve_once(model, batch, ridge), float(vi_loss(model, batch))
            if not (loss <= ceiling or missing):
                raise SolverError(
                    f"the VI loss is {loss:.3g}, though its program promised {ceiling:.3g}; the data span too "
                    "many magnitudes for it, as with players of very different size or capacities far beyond any "
                    "play; use another method"
                )
            value = loss + ridge / 2 * sum(float(weights.square().sum()) for weights in model.parameters())
            if value < least:
                best = [weights.clone() for weights in model.parameters()]
            if value >= least - SETTLED * abs(value):
                break
            least = value
    finally:
        for weights, found in zip(model.parameters(), best, strict=True):
            weights.copy_(found)


def _solve_once(model: InverseGame, batch: Batch, ridge: float) -> float:
    """`minimise_dual`, with the unobserved actions held at the model's guess. They move rivals, but bear no loss."""
    game, (coefficients, context) = model.game, model.resolve(batch.context)
    action = game.complete(coefficients, batch.action, context)
    room = Room.around(action, game.deviation_set(action, context), ~batch.action.isnan())
    if not room.open.any():
        return minimise_dual(model, action, context, room, ridge)

    # Each response that is seen adds a lower bound on the loss, so the first round that adds none is exact.
    random = torch.Generator().manual_seed(0)
    spread = game.spread.maximum(coefficients.abs()) * ~game.positive
    for scale in torch.logspace(-1, 1, PROBES).tolist():
        shock = torch.randn(len(spread), generator=random, dtype=spread.dtype).to(spread)
        _learn_reach(room, game, coefficients + scale * spread * shock, action, context)
    for _ in range(ROUNDS):
        ceiling = minimise_dual(model, action, context, room, ridge)
        if not _learn_reach(room, game, model.coefficients(), action, context):
            return ceiling
    raise SolverError("the VI loss did not settle on an unbounded feasible set; give each action finite bounds")


def _learn_reach(room: Room, game: Game, coefficients: Tensor, action: Tensor, context: Context) -> bool:
    """Note where `linear_response` stops on the open sides of `room`, and say whether any of that is news.

    A linear utility has no maximum there, so a game stops at a distance of its choosing, or at the best response.
    """
    response = game.linear_response(coefficients, action, context)
    distance = torch.stack([response - action, action - response])
    moved = room.open & (distance > 0)
    at_best = torch.isclose(response, game.best_response(coefficients, action, context), rtol=1e-9, atol=0)
    further = moved & ~at_best & (distance > room.reach * (1 + 1e-6))
    curved = moved & at_best & ~room.curved
    room.reach[further], room.curved[curved] = distance[further], True
    return bool((further | curved).any())
