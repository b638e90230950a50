"""Firms' best responses through cvxpylayers, which can respect a capacity that spans a firm's markets."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import cvxpy as cp
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.solvers.conic import Program, Unsolved
from torchgames.solvers.jacobian import sum_by
from torchgames.solvers.result import first_period


@torch.no_grad()
def solve_firms(
    margin: Tensor,
    curvature: Tensor,
    upper: Tensor,
    firm_capacity: Tensor | None,
    owner: Tensor,
    players: Sequence[str],
) -> Tensor:
    """Maximise Σ margin · x − curvature · x² / 2 over 0 ≤ x ≤ upper, with each firm's total within its capacity.

    `firm_capacity` is [..., firms], and the other tensors are [..., links]. The solver sees each quantity as a
    fraction of its `reach`, and each profit as a fraction of its greatest, so that no unit of either matters.
    """
    dtype = margin.dtype
    cap = margin.new_tensor(torch.inf) if firm_capacity is None else firm_capacity[..., owner]
    margin, curvature, upper, cap = (part.double() for part in torch.broadcast_tensors(margin, curvature, upper, cap))
    wanted = torch.where(margin > 0, margin / curvature.abs(), 0.0).minimum(upper)
    reach = (2 * wanted.minimum(cap)).minimum(upper)
    for bad, reason in (
        (~(margin.isfinite() & curvature.isfinite()), "its coefficients or context are not finite"),
        (curvature < 0, "its profit is not concave, as its slope or quadratic cost is negative"),
        (~((upper >= 0) & (cap >= 0)), "its capacity is negative or not a number"),
        (reach.isinf(), "its profit is unbounded, with no curvature and no capacity"),
    ):
        if bad.any():
            raise _failure(players[int(owner[bad.nonzero()[0, -1]])], first_period(bad.any(-1)), reason)

    # Only a capacity that binds ties a firm's links to one unit of profit.
    tied = sum_by(wanted, owner, len(players))[..., owner] > cap
    revenue = margin * reach
    greatest = revenue.new_zeros(*revenue.shape[:-1], len(players))
    greatest.scatter_reduce_(-1, owner.expand_as(revenue), revenue, "amax")
    unit, idle = torch.where(tied, greatest[..., owner], revenue), reach == 0
    gain, load = (revenue / unit).masked_fill(idle, 0.0), (reach / cap).masked_fill(idle, 0.0)
    root = (reach * (curvature / unit / 2).sqrt()).masked_fill(idle, 1.0)
    program = _program(tuple(owner.tolist()))
    try:
        fraction = program(gain, root, load)
    except Unsolved as error:
        for firm, name in enumerate(players):
            try:
                program(*(part[error.where] * (owner == firm) for part in (gain, root, load)))
            except Unsolved:
                raise _failure(name, error.period, f"its problem {error.reason}") from None
        raise
    return (reach * fraction.clamp(0, 1)).to(dtype)


@lru_cache(maxsize=16)
def _program(owner: tuple[int, ...]) -> Program:
    links = len(owner)
    fraction, (gain, root, load) = cp.Variable(links), (cp.Parameter(links) for _ in range(3))
    by_firm = csr_array(([1.0] * links, (owner, range(links))))
    profit = gain @ fraction - cp.sum(cp.square(cp.multiply(root, fraction)))
    constraints = [fraction >= 0, fraction <= 1, by_firm @ cp.multiply(load, fraction) <= 1]
    return Program(cp.Problem(cp.Maximize(profit), constraints), [gain, root, load], [fraction])


def _failure(firm: str, period: int, reason: str) -> SolverError:
    return SolverError(f"no best response for firm '{firm}' in period {period} of the batch: {reason}")
