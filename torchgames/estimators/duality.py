"""The VI loss on polyhedra, with each period's linear program replaced by its dual.

With z the deviation from the observed play, and F the pseudo-gradient there, which is affine in θ,

    max {−F · z : −down ≤ z ≤ up, G z ≤ spare} = min {up · p + down · q + spare · λ : p − q + Gᵀλ = −F; p, q, λ ≥ 0}.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchgames.data.batch import Context
from torchgames.errors import SolverError
from torchgames.games.base import Game
from torchgames.model import InverseGame
from torchgames.solvers.feasible import FeasibleSet, Polyhedron

ENTRIES_AT_ONCE = 2**17
SLACK = 1e-4
ACCURACY = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-9, "tol_feas": 1e-9, "static_regularization_constant": 1e-7}
ACCEPTED = {"reduced_tol_gap_abs": 1e-7, "reduced_tol_gap_rel": 1e-6, "reduced_tol_feas": 1e-6}


@dataclass(frozen=True)
class Room:
    """How far players can move from the observed play. The first three are [up and down, periods, actions].

    Attributes:
        reach: the distance to the bound. It is infinite where only `matrix` stops a player.
        open: where nothing does. There `reach` starts at zero, for the caller to raise.
        curved: the open sides on which a player may also go as far as the best response.
        matrix, spare, equal: matrix z ≤ spare, or = where `equal`, for all periods' deviations z end to end.
    """

    reach: Tensor
    open: Tensor
    curved: Tensor
    matrix: sparse.csr_array
    spare: np.ndarray
    equal: np.ndarray

    @classmethod
    def around(cls, action: Tensor, feasible: FeasibleSet, observed: Tensor) -> Room:
        """The room in a polyhedron around `action` [periods, actions]. What is not `observed` stays in place."""
        assert isinstance(feasible, Polyhedron)
        reach = _array(torch.stack([feasible.upper - action, action - feasible.lower])).reshape(2, -1)
        matrix, spare, equal = sparse.csr_array((0, action.numel())), np.empty(0), np.empty(0, dtype=bool)
        if feasible.matrix is not None and feasible.limit is not None:
            shape = (len(action), feasible.matrix.shape[-2])
            each = [sparse.coo_array(block) for block in _array(feasible.matrix).reshape(-1, shape[1], action.shape[1])]
            matrix = sparse.csr_array(sparse.block_diag(each * (len(action) // len(each))))
            matrix.eliminate_zeros()
            spare = _array(feasible.limit.expand(shape)).ravel() - matrix @ _array(action).ravel()
            equal = torch.as_tensor(feasible.equal).expand(shape).cpu().numpy().ravel()
            # A constraint on one action is a bound.
            counts = np.diff(matrix.indptr)
            single = (counts == 1) & ~equal
            entry, column = matrix[single].data, matrix[single].indices
            np.minimum.at(reach, ((entry < 0).astype(int), column), spare[single] / abs(entry))
            kept = (counts > 0) & ~single & np.isfinite(spare)
            matrix, spare, equal = matrix[kept], spare[kept], equal[kept]
        constrained = torch.from_numpy(abs(matrix).sum(0) > 0).to(observed).view_as(observed)
        distance = torch.from_numpy(reach).to(action).view(2, *action.shape).where(observed | constrained, 0.0)
        unbounded = distance.isinf() & ~constrained
        return cls(distance.masked_fill(unbounded, 0.0), unbounded, torch.zeros_like(unbounded), matrix, spare, equal)


def minimise_dual(model: InverseGame, action: Tensor, context: Context, room: Room, ridge: float) -> float:
    """Set θ to the minimiser of the mean VI loss in `room` + ridge / 2 · ‖weights‖². Returns a ceiling on that loss."""
    game, theta = model.game, _Theta(model)
    force = theta.affine(lambda coefficients: game.pseudo_gradient(coefficients, action, context), action.numel())
    # Each action has its own unit of marginal utility, and the loss is near one, so the data's units do not matter.
    unit = abs(force).max(axis=1).toarray().ravel()
    unit[unit == 0] = unit.max() or 1.0
    scale = float(unit @ np.abs(_array(action)).ravel()) / len(action) or 1.0
    balance = sparse.diags_array(1 / unit) @ force @ theta.point
    loss, constraints = cp.Constant(0), theta.constraints
    identity = sparse.eye_array(len(unit), format="csc")

    for sign, reach, curved in zip((1, -1), _array(room.reach.flatten(1)), room.curved.flatten(1).cpu(), strict=True):
        bounded, curved = np.isfinite(reach), curved.numpy()
        if not bounded.any():
            continue
        price = cp.Variable(int(bounded.sum()), nonneg=True)
        balance += sign * identity[:, bounded] @ price
        loss += np.where(curved, 0, unit * reach)[bounded] @ price
        if curved.any():
            # Going to the best response, a distance of p / h, pays p² / h.
            stiffness = theta.affine(_own_curvature(game, action, context), action.numel())[curved]
            size = abs(stiffness).max(axis=1).toarray().ravel().clip(min=1e-300)
            length = unit[curved] / size
            p, h = price[curved[bounded]], sparse.diags_array(1 / size) @ stiffness @ theta.point
            gain = cp.Variable(len(size))
            constraints += [
                gain >= cp.multiply(reach[curved] / length, p),
                cp.SOC(gain + h, cp.vstack([2 * p, gain - h])),
            ]
            loss += (unit[curved] * length) @ gain
    if len(room.spare):
        matrix = room.matrix @ sparse.diags_array(1 / unit)
        size = abs(matrix).max(axis=1).toarray().ravel()
        price = cp.Variable(len(size), bounds=[np.where(room.equal, -np.inf, 0), np.inf])
        balance += (sparse.diags_array(1 / size) @ matrix).T @ price
        loss += (room.spare / size) @ price

    objective = loss / len(action) + (ridge / 2 * theta.squared_norm() if ridge else 0)
    scale += ridge * float(theta.mean) ** 2
    _solve(cp.Problem(cp.Minimize(objective / scale), [balance == 0, *constraints]))
    theta.assign()
    return float(loss.value) / len(action) + SLACK * (scale + abs(float(loss.value)) / len(action))


class _Theta:
    """θ as variables of size one: each curvature weight over their mean, and (θ⁺ − θ⁻) / (θ⁺ + θ⁻) for each pair."""

    def __init__(self, model: InverseGame) -> None:
        self.model, self.count = model, len(model.curvature)
        self.mean, self.half = model.curvature.mean(), model.signed.mean(-1)
        self.free = cp.Variable(self.count + len(self.half))
        self.point = cp.hstack([self.free, 1.0])
        self.constraints = [self.free[: self.count] >= 0, cp.sum(self.free[: self.count]) == self.count]
        if len(self.half):
            self.constraints += [self.free[self.count :] >= -1, self.free[self.count :] <= 1]

        with torch.enable_grad():
            coefficients = model.coefficients()

        def derivative(rows: Tensor) -> Tensor:
            curvature, signed = torch.autograd.grad(
                coefficients,
                [model.curvature, model.signed],
                rows,
                retain_graph=True,
                is_grads_batched=True,
                allow_unused=True,
            )
            signed = rows.new_zeros(len(rows), 0, 2) if signed is None else signed
            return torch.cat([curvature * self.mean, (signed[..., 0] - signed[..., 1]) * self.half], -1)

        slopes = _rows_of(derivative, coefficients, self.free.size)
        now = torch.cat([model.curvature / self.mean, model.signed[:, 0] / self.half - 1])
        self.to_coefficients = sparse.hstack([slopes, (_array(coefficients) - slopes @ _array(now))[:, None]])

    def affine(self, function: Callable[[Tensor], Tensor], size: int) -> sparse.csr_array:
        """The matrix that takes `point` to a linear function of the coefficients, with `size` values."""
        matrix = _rows_of(lambda rows: function(rows[:, None]).flatten(1), self.model.game.centre, size).T
        if not np.isfinite(matrix.data).all():
            raise SolverError("marginal utility is not finite at the observed play; check the data")
        return sparse.csr_array(matrix @ self.to_coefficients)

    def squared_norm(self) -> cp.Expression:
        """‖weights‖², less a constant."""
        return np.append([float(self.mean) ** 2] * self.count, 2 * _array(self.half) ** 2) @ cp.square(self.free)

    def assign(self) -> None:
        found = torch.from_numpy(self.free.value).to(self.mean)
        shares, tilt = found[: self.count].clamp(min=0), found[self.count :].clamp(-1, 1)
        self.model.curvature.copy_(shares / shares.mean() * self.mean)
        self.model.signed.copy_(torch.stack([1 + tilt, 1 - tilt], -1) * self.half[:, None])


def _own_curvature(game: Game, action: Tensor, context: Context) -> Callable[[Tensor], Tensor]:
    """From coefficients to how fast marginal utility falls in each own action."""
    step = action.abs().amax(0) + game.action_scale

    def at(coefficients: Tensor) -> Tensor:
        further, here = (game._marginal_loss(coefficients, own, action, context) for own in (action + step, action))
        return (further - here) / step

    return at


def _rows_of(function: Callable[[Tensor], Tensor], like: Tensor, size: int) -> sparse.csr_array:
    """A linear map's images of the unit vectors, [len(like), size]. Few of them are ever held dense."""
    places = torch.arange(len(like), device=like.device)
    parts = places[:, None].split(max(ENTRIES_AT_ONCE // max(size, len(like)), 1))
    return sparse.vstack([sparse.csr_array(_array(function((part == places).to(like)))) for part in parts], "csr")


def _solve(problem: cp.Problem) -> None:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it then meets ACCEPTED
            problem.solve(cp.CLARABEL, **ACCURACY, **ACCEPTED)
    except cp.SolverError:
        raise SolverError("the solver failed on the VI program; rescale the data, or use another method") from None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(
            f"the VI program ended as '{problem.status}'; check that the observed play is feasible, and that every "
            "action is bounded"
        )


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
