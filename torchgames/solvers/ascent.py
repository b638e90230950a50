"""Local maximisation within bounds and limits, by SciPy's quasi-Newton methods with gradients from torch.

Few variables go to SLSQP, whose full BFGS matrix copes well with kinks (Lewis and Overton, 2013). Its steps take cubic
time, so many variables go to L-BFGS-B, with any limits in an augmented Lagrangian.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchgames.errors import SolverError

MOST_FOR_SLSQP = 60
MARGIN = 1e-8  # limits are aimed this far inside, so that the last iterates keep them
MAX_ITERATIONS, MAX_MULTIPLIER_UPDATES = 1_000, 30
FIRST_PENALTY, PENALTY_GROWTH = 10.0, 5.0

Values = Callable[[Tensor], Tensor]  # from [variables] to [1 + limits]: the objective, then each limit's excess


def ascend(function: Values, start: Tensor, lower: Tensor, upper: Tensor, tolerance: float) -> None:
    """Climb from `start` toward a peak at which no excess is positive. All should be of order one.

    At a kink the last iterate need not be the best, so nothing is returned: `function` keeps the best that it sees.
    """
    values, bounds = _Differentiated(function, start), torch.stack([lower, upper], -1).cpu().numpy()
    point = start.cpu().numpy()
    (_slsqp if len(point) <= MOST_FOR_SLSQP else _augmented_lagrangian)(values, point, bounds, tolerance)


class _Differentiated:
    """A torch function for SciPy, which asks for values and gradients apart, and for gradients less often."""

    def __init__(self, function: Values, like: Tensor) -> None:
        @lru_cache(maxsize=1)
        @torch.enable_grad()
        def traced(key: bytes) -> tuple[Tensor, Tensor]:
            point = torch.tensor(np.frombuffer(key)).to(like).requires_grad_()
            return point, _finite(function(point))

        self._traced = traced

    def __call__(self, point: np.ndarray) -> np.ndarray:
        return self._traced(point.astype(float).tobytes())[1].detach().cpu().double().numpy()

    def gradient(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of weights · values."""
        leaf, values = self._traced(point.astype(float).tobytes())
        (gradient,) = torch.autograd.grad(values, leaf, torch.tensor(weights).to(values), retain_graph=True)
        return _finite(gradient).cpu().double().numpy()


def _finite(values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise SolverError("the objective or its gradient is not finite")
    return values


def _slsqp(values: _Differentiated, start: np.ndarray, bounds: np.ndarray, tolerance: float) -> None:
    from scipy.optimize import minimize  # slow to import, and most commands never need it

    objective, *limits = -np.eye(len(values(start)))
    slack = {
        "type": "ineq",
        "fun": lambda point: -values(point)[1:] - MARGIN,
        "jac": lambda point: np.stack([values.gradient(point, limit) for limit in limits]),
    }
    minimize(
        lambda point: -values(point)[0],
        start,
        jac=lambda point: values.gradient(point, objective),
        method="SLSQP",
        bounds=bounds,
        constraints=[slack] if limits else [],
        options={"ftol": min(tolerance, MARGIN / 10) if limits else tolerance, "maxiter": MAX_ITERATIONS},
    )


def _augmented_lagrangian(values: _Differentiated, point: np.ndarray, bounds: np.ndarray, tolerance: float) -> None:
    """Minimise −objective + ‖max(0, multipliers + penalty · excess)‖² / (2 penalty), then update the multipliers."""
    from scipy.optimize import minimize

    multipliers, penalty, gap = np.zeros(len(values(point)) - 1), FIRST_PENALTY, np.inf
    margin = 100 * MARGIN  # this method comes from outside the limits, and more slowly

    def prices(point: np.ndarray) -> np.ndarray:
        return (multipliers + penalty * (values(point)[1:] + margin)).clip(min=0)

    def lagrangian(point: np.ndarray) -> tuple[float, np.ndarray]:
        price = prices(point)
        return price @ price / (2 * penalty) - values(point)[0], values.gradient(point, np.append(-1.0, price))

    options = {"ftol": tolerance, "gtol": 0.0, "maxiter": MAX_ITERATIONS, "maxcor": 30}
    for _ in range(MAX_MULTIPLIER_UPDATES):
        point = minimize(lagrangian, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        previous, gap = gap, np.abs(prices(point) - multipliers).max(initial=0.0) / penalty
        if gap < margin:
            return
        multipliers = prices(point)
        penalty *= PENALTY_GROWTH if gap > previous / 4 else 1.0
