"""Exact Bertrand equilibria: each market is one root in the sum of its prices."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.games.cournot.clearing import fixed_point
from torchgames.solvers.jacobian import sum_by
from torchgames.solvers.result import Equilibrium, require_converged


def settle_prices(
    reach: Tensor, push: Tensor, lower: Tensor, upper: Tensor, market: Tensor, names: Sequence[str]
) -> Equilibrium:
    """Solve p = clip(reach + push · P, lower, upper), where P sums p over each market. All are [..., links].

    While a market's positive pushes sum to less than one, the root is unique. The last step is taken with gradients.
    """

    def respond(total: Tensor) -> tuple[Tensor, Tensor]:
        wanted = torch.addcmul(reach, push, total[..., market])
        price = wanted.clamp(lower, upper)
        return price, push * ((price == wanted) & (lower < upper))

    def summed(total: Tensor) -> tuple[Tensor, Tensor]:
        price, slope = respond(total)
        return sum_by(price, market, len(names)), sum_by(slope, market, len(names))

    with torch.no_grad():
        feedback = sum_by(push.clamp(min=0) * (lower < upper), market, len(names))
        if (feedback >= 1).any():
            name = names[int((feedback >= 1).nonzero()[0, -1])]
            raise SolverError(
                f"prices in market '{name}' have no stable equilibrium, as rivals' prices matter too much beside a "
                "firm's own; fix or bound 'cross' with a restriction"
            )
        most = sum_by(reach.clamp(lower, upper), market, len(names)) / (1 - feedback)
        total = fixed_point(summed, most, 2 * most)
    value, slope = summed(total)
    total = total + (value - total) / (1 - slope.detach())
    with torch.no_grad():
        residual = ((summed(total)[0] - total).abs() / most.clamp(min=torch.finfo(most.dtype).tiny)).amax(-1)
    require_converged(residual, torch.finfo(most.dtype).eps ** 0.5, "Coefficients must be finite, and slopes positive.")
    return Equilibrium(respond(total)[0], residual)
