"""Variational inequalities on polyhedra: an interior-point method finds the active set, and Newton lands on it.

Everything is a flat batch [rows, ...] in float64. The conditions are F(x) + Gᵀλ = 0 and 0 ≤ λ ⊥ slack ≥ 0, where G
stacks the lower bounds, the upper bounds and the matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.solvers.standard import Standard, largest, times

Operator = Callable[[Tensor], Tensor]

GAPS = (1e-7, 1e-11, 1e-16, 1e-22)  # the points of the central path from which to try landing
FIRST_STEPS, LATER_STEPS = 200, 30  # along the path, in the first attempt and in each of the others
LANDING_STEPS, HALVINGS = 6, 30
STALLS, SHORT = 10, 1e-3  # a row is given up after this many steps of this share of Newton's
TO_BOUNDARY = 0.99
BEND = 0.4  # how far the operator may leave its tangent in a step, relative to the forces at work
RIDGE = 1e-11  # lets Newton pass over redundant constraints, and solutions that are not isolated
AT_ONCE = 2**17  # entries of a Jacobian that are found in one backward pass
TINY = 1e-300


class Solution(NamedTuple):
    """A point [rows, actions], its distance from the conditions relative to its size [rows], and F's Jacobian."""

    point: Tensor
    residual: Tensor
    jacobian: Tensor


def linearise(operator: Operator, point: Tensor) -> tuple[Tensor, Tensor]:
    """F and its Jacobian [..., actions, actions], for an operator that treats each row alone."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        force = operator(point)
        if not force.requires_grad:
            return force, point.new_zeros(*point.shape, point.shape[-1])
        totals = force.reshape(-1, force.shape[-1]).sum(0)
        if point.numel() * len(totals) <= AT_ONCE:
            basis = torch.eye(len(totals), dtype=totals.dtype, device=totals.device)
            found = torch.autograd.grad(totals, point, basis, is_grads_batched=True, allow_unused=True)[0]
            return force.detach(), point[..., None] * basis * 0 if found is None else found.movedim(0, -2)
        rows = [torch.autograd.grad(total, point, retain_graph=True, materialize_grads=True)[0] for total in totals]
    return force.detach(), torch.stack(rows, -2)


def solve_on_polyhedra(operator: Operator, sets: Standard, precision: float, attempts: int = 1) -> Solution:
    """Solve each row's inequality, as nearly as an operator with the relative rounding error `precision` allows.

    An operator that is not monotone can lead the path astray, so further `attempts` start it from elsewhere.
    """
    start = sets.inside()
    force, jacobian = linearise(operator, start)
    reach = (force - times(jacobian, start)).abs() / jacobian.abs().sum(-1)
    unit = sets.unit(reach.masked_fill(reach < 100 * precision * largest(start), 0.0))
    best = Solution(start, torch.full_like(unit[:, 0], torch.inf), torch.zeros_like(jacobian))
    sets, goal, generator = sets.in_units(unit), max(1e-12, 10 * precision), torch.Generator().manual_seed(0)
    for attempt in range(attempts):
        nudge = (-4 * torch.rand(start.shape[1], generator=generator, dtype=start.dtype, device="cpu")).exp().to(start)
        path = _Path(
            lambda point: operator(point * unit), sets, sets.inside(share=nudge if attempt else 1.0), precision
        )
        wanted, steps = best.residual > 100 * goal, iter(range(LATER_STEPS if attempt else FIRST_STEPS))
        for gap in GAPS:
            arrived = path.follow(gap, wanted, steps)
            path.land(best, goal)
            if not (wanted := arrived & (best.residual > goal)).any():
                break
        if (best.residual <= 100 * goal).all():
            break
    return best._replace(point=best.point * unit)


class _Path:
    """Mehrotra's predictor and corrector. Points stay strictly within the bounds, where a logarithm is defined."""

    def __init__(self, operator: Operator, sets: Standard, start: Tensor, precision: float) -> None:
        self.sets, self.precision = sets, precision
        self.free, self.point = sets.lower < sets.upper, start
        force, jacobian = linearise(operator, self.point)
        force, jacobian = self._freed(force, jacobian)
        strength = largest(force, jacobian.flatten(1)).clamp(min=TINY)
        self.operator = lambda point: torch.where(self.free, operator(point) / strength, 0.0)
        self.force, self.jacobian, self.curved = force / strength, jacobian / strength[..., None], False
        self.usual = self.jacobian.abs().sum(-1)  # a cap, as near a logarithm's pole every force looks small
        slack = torch.cat(
            [self.point - sets.lower, sets.upper - self.point, (-sets.excess(self.point)).clamp(min=1)], 1
        )
        self.live = slack.isfinite() & torch.cat([self.free, self.free, ~sets.equal], 1)
        self.slack = torch.where(self.live, slack, 1.0)
        self.price = self.live / self.slack
        self.stalls = torch.zeros_like(strength)
        self.sizes = [force.shape[1], force.shape[1], sets.limit.shape[1]]

    def follow(self, gap: float, wanted: Tensor, steps: Iterator[int]) -> Tensor:
        """Move the `wanted` rows along the central path until slack · λ is about `gap`. Returns which got there."""
        while True:
            at_lower, at_upper, price = self.price.split(self.sizes, 1)
            dual = (self.force - at_lower + at_upper + times(self.sets.matrix.mT, price)) * self.free
            primal = self.sets.excess(self.point) + (self.slack * self.live).split(self.sizes, 1)[2]
            error = largest(dual / (1 + self.force.abs()), primal) / largest(self.point).clamp(min=1)
            near = (self._gap(self.slack, self.price) <= gap) & (error <= max(gap**0.5, 10 * self.precision))
            moving = wanted & (~near & (self.stalls < STALLS))[:, 0]
            if not moving.any() or next(steps, None) is None:
                return wanted & near[:, 0]
            self._step(dual, primal, error, moving)

    def land(self, best: Solution, goal: float) -> None:
        """Semismooth Newton from the path's current point. Rows of `best` are overwritten where it does better."""
        sets, point, force, jacobian = self.sets, self.point, self.force, self.jacobian
        price = self.price.split(self.sizes, 1)[2]
        for step in range(LANDING_STEPS + 1):
            # Dividing by these turns forces and prices into distances, whatever each player's unit of utility.
            size = largest(point) + 1e-3
            terms = force.abs() + times(jacobian.abs(), point.abs()) + times(sets.matrix.abs().mT, price.abs())
            stiffness = jacobian.abs().sum(-1).minimum(self.usual) + (terms + RIDGE) / size
            give = times(sets.matrix.square(), self.free / stiffness).clamp(min=RIDGE)
            dual, excess = force + times(sets.matrix.mT, price), sets.excess(point)
            wish = point - dual / stiffness
            target = wish.clamp(sets.lower, sets.upper)
            loose, tight = self.free & (wish == target), sets.equal | (excess + give * price > 0)
            misses = torch.where(tight, excess, give * price)
            residual = (largest(point - target, misses) / size)[:, 0].nan_to_num(torch.inf, torch.inf)
            if step:  # only a Newton step puts a point exactly on its bounds
                better = residual < best.residual
                for kept, new in zip(best, (point, residual, jacobian), strict=True):
                    kept[better] = new[better]
            moving = best.residual > goal
            if step == LANDING_STEPS or not moving.any():
                break
            snap, price = torch.where(loose, 0.0, target - point), price * tight
            dual = force + times(sets.matrix.mT, price) + times(jacobian, snap)
            corner = torch.where(tight, RIDGE * give, 1.0)
            solve = _newton(jacobian, RIDGE * stiffness, sets.matrix * tight[..., None], corner, loose, moving)
            move, rise = solve(-dual, -sets.excess(point + snap) * tight)
            point, price = torch.where(loose, point + move, target).clamp(sets.lower, sets.upper), price + rise
            force, jacobian = (
                self._freed(*linearise(self.operator, point)) if self.curved else (self.operator(point), jacobian)
            )

    def _step(self, dual: Tensor, primal: Tensor, error: Tensor, moving: Tensor) -> None:
        slack, price, live = self.slack, self.price, self.live
        divisor = torch.where(live, price, 1.0).split(self.sizes, 1)[2]
        below, above, _ = (price / slack).split(self.sizes, 1)
        room = (slack * live).split(self.sizes, 1)[2]
        solve = _newton(
            self.jacobian, below + above + RIDGE / 1000, self.sets.matrix, room / divisor + RIDGE, self.free, moving
        )

        def direction(centring: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            low, high, rest = (centring * live * moving[:, None]).split(self.sizes, 1)
            low, high = (part / gap for part, gap in zip((low, high), slack.split(self.sizes, 1), strict=False))
            move, rise = solve(low - high - dual, -primal - rest / divisor)
            slack_move = torch.cat([move, -move, (rest - room * rise) / divisor], 1) * live
            price_move = torch.cat([low - below * move, high + above * move, rise], 1)
            shrink = torch.cat([-slack_move / slack, torch.where(live, -price_move / price, 0.0)], 1)
            return move, slack_move, price_move, (TO_BOUNDARY / shrink.amax(1, keepdim=True).clamp(min=TO_BOUNDARY))

        gap = self._gap(slack, price)
        _, slack_move, price_move, length = direction(-slack * price)
        centre = gap * (self._gap(slack + length * slack_move, price + length * price_move) / gap.clamp(min=TINY)) ** 3
        if self.curved:  # a gap that closes ahead of the other errors would pin the point to the wrong bounds
            centre = centre.maximum(gap.minimum(error / 10))
        move, slack_move, price_move, length = direction(centre - slack * price - length * slack_move * price_move)
        length = self._advance(move, length, self._terms())
        self.stalls = self.stalls + ~(length > SHORT)
        self.slack, self.price = slack + length * slack_move, price + length * price_move

    def _advance(self, move: Tensor, length: Tensor, allowance: Tensor) -> Tensor:
        """Go as much of `length` as the operator stays near its tangent for, and return how much that was."""
        change = times(self.jacobian, move)
        rounding = 100 * self.precision * (largest(self.force, change) + largest(self.point))
        for _ in range(HALVINGS):
            point = (self.point + length * move).clamp(self.sets.lower, self.sets.upper)
            force = self.operator(point)
            bend = (force - self.force - length * change).abs()
            self.curved |= bool((bend > rounding).any())
            too_far = ~(bend <= rounding + BEND * (allowance + length * change.abs())).all(
                1, True
            ) & change.isfinite().all(1, keepdim=True)
            if not too_far.any():
                break
            length = torch.where(too_far, length / 2, length)
        self.point, self.force = point, force
        if self.curved:
            self.jacobian = self._freed(*linearise(self.operator, point))[1]
        return length

    def _terms(self) -> Tensor:
        """The size of the forces that must balance on each coordinate."""
        at_lower, at_upper, price = self.price.abs().split(self.sizes, 1)
        return self.force.abs() + at_lower + at_upper + times(self.sets.matrix.abs().mT, price)

    def _gap(self, slack: Tensor, price: Tensor) -> Tensor:
        return (slack * price * self.live).sum(1, keepdim=True) / self.live.sum(1, keepdim=True).clamp(min=1)

    def _freed(self, force: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        """Without the coordinates that cannot move, where the operator may well be infinite."""
        return force.where(self.free, 0.0), jacobian.where(self.free[:, :, None] & self.free[:, None], 0.0)


def _newton(
    jacobian: Tensor, diagonal: Tensor, matrix: Tensor, corner: Tensor, free: Tensor, moving: Tensor
) -> Callable[[Tensor, Tensor], tuple[Tensor, ...]]:
    """A solver for [[jacobian + diagonal, matrixᵀ], [matrix, −corner]] in the free coordinates of the moving rows."""
    size, count = jacobian.shape[-1], matrix.shape[-2]
    kept = torch.cat([free, free.new_ones(len(free), count)], 1)[moving]
    system = jacobian.new_zeros(len(kept), size + count, size + count)
    system[:, :size, :size], system[:, size:, :size] = jacobian[moving], matrix[moving]
    system[:, :size, size:] = system[:, size:, :size].mT
    system.mul_(kept[:, :, None] & kept[:, None])
    system.diagonal(dim1=1, dim2=2).add_(torch.cat([diagonal.where(free, 1.0), -corner], 1)[moving])
    factors, pivots, _ = torch.linalg.lu_factor_ex(system)

    def solve(top: Tensor, bottom: Tensor) -> tuple[Tensor, ...]:
        right = torch.cat([top.where(free, 0.0), bottom], 1)
        step = torch.zeros_like(right)
        step[moving] = torch.linalg.lu_solve(factors, pivots, right[moving, :, None])[..., 0]
        return step.split([size, count], 1)

    return solve
