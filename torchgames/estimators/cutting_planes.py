"""The exact minimiser of the VI loss for any game, by the level method of Lemaréchal, Nemirovskii and Nesterov."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import SolverError
from torchgames.losses import vi_loss
from torchgames.model import InverseGame

LEVEL = 0.5  # where each step aims, from the lower bound (0) to the best loss (1)
RELATIVE_GAP, ABSOLUTE_GAP = 1e-7, 1e-9  # of the best loss, and of the size of the first cut
CUTS_PER_WEIGHT = 100
REFILLS, SETTLED = 10, 1e-5  # rounds of guessing unobserved actions, and the relative change at which they end


def minimise_by_cuts(model: InverseGame, batch: Batch) -> None:
    """Set θ to the minimiser of the mean VI loss.

    The loss is convex in θ, so each evaluation gives a plane below it, and the planes bound its minimum from below.
    The search ends when the best loss meets that bound. Unobserved actions are filled in from the model and held,
    for several rounds.
    """
    batch = batch.like(model.gain)
    previous = torch.full_like(batch.action, torch.nan)
    for _ in range(REFILLS if batch.action.isnan().any() else 1):
        with torch.no_grad():
            coefficients, context = model.resolve(batch.context)
            action = model.game.complete(coefficients, batch.action, context)
        if (action - previous).norm() <= SETTLED * action.norm():
            return
        _minimise(model, batch._replace(action=action))
        previous = action


def _minimise(model: InverseGame, batch: Batch) -> None:
    curved, signed = model.curvature.shape[-1], model.signed.shape[-2]
    simplex = np.concatenate([np.zeros(curved, dtype=int), 1 + np.arange(signed).repeat(2)])
    parameters = [model.curvature, model.signed]
    search = _Search(_flat(parameters), simplex, 100 * torch.finfo(model.gain.dtype).eps)
    try:
        for _ in range(CUTS_PER_WEIGHT * (len(simplex) + 1)):
            _assign(parameters, search.point)
            with torch.enable_grad():
                loss = vi_loss(model, batch)
                gradient = _flat(torch.autograd.grad(loss, parameters, materialize_grads=True))
            if not (loss.isfinite() and np.isfinite(gradient).all()):
                raise SolverError("the VI loss is not finite; check the data, and that the feasible set is bounded")
            search.advance(loss.item(), gradient)
            if search.finished:
                return
    finally:
        _assign(parameters, search.best)
    raise SolverError(
        f"cutting planes did not converge: the least VI loss lies between {search.lower:.6g} and {search.upper:.6g}. "
        "Use the method 'sub', or fewer coefficients."
    )


def _flat(parts: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([part.flatten() for part in parts]).detach().cpu().double().numpy()


def _assign(parameters: Sequence[Tensor], point: np.ndarray) -> None:
    for part, values in zip(parameters, torch.from_numpy(point).tensor_split([parameters[0].numel()]), strict=True):
        part.detach().copy_(values.view_as(part))


class _Search:
    """Minimises a convex function over a product of simplices. `simplex` numbers the one that each weight is in.

    Attributes:
        point: where the function is wanted next.
        best, upper: the best point so far, and its value.
        lower: no point does better.
    """

    def __init__(self, start: np.ndarray, simplex: np.ndarray, precision: float) -> None:
        self.simplex, self.precision = simplex, precision
        self.members = (simplex == np.arange(simplex.max() + 1)[:, None]).astype(float)
        self.mass = self.members @ start
        self.point = self.best = start
        self.lower, self.upper, self.scale = -np.inf, np.inf, 0.0
        self.slopes, self.offsets, self.idle = np.empty((0, len(start))), np.empty(0), np.empty(0)

    def advance(self, value: float, gradient: np.ndarray) -> None:
        """Take in the value and a subgradient at `point`, and choose the next one."""
        if value < self.upper:
            self.best, self.upper = self.point, value
        self.scale = self.scale or float(np.abs(gradient) @ self.mass[self.simplex] / len(gradient)) or 1.0
        gradient = self._along_simplices(gradient)
        kept = self.idle < 2 * len(gradient) + 20
        self.slopes = np.vstack([self.slopes[kept], gradient / self.scale])
        self.offsets = np.append(self.offsets[kept], (value - gradient @ self.point) / self.scale)
        self.idle = np.append(self.idle[kept] + 1, 0)

        # The linear program is the costly part, so the bound is raised only once the level is out of reach.
        point = self._nearest_below_level()
        if point is None:
            lowest, bound = self._lowest()
            self.lower = max(self.lower, bound * self.scale)
            nearest = self._nearest_below_level()
            point = lowest if nearest is None else nearest
        point = point.clip(min=0)
        self.point = point * (self.mass / (self.members @ point))[self.simplex]

    @property
    def finished(self) -> bool:
        allowed = max(RELATIVE_GAP * abs(self.upper), max(ABSOLUTE_GAP, self.precision) * self.scale)
        return self.upper - self.lower <= allowed < np.inf

    def _along_simplices(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - (vectors @ self.members.T / self.members.sum(1))[..., self.simplex]

    def _lowest(self) -> tuple[np.ndarray, float]:
        """Where the highest of the planes is lowest, and how low."""
        from scipy.optimize import linprog

        size = len(self.best)
        for method in ("highs-ds", "highs-ipm"):  # nearly parallel planes can defeat either
            result = linprog(
                np.append(np.zeros(size), 1.0),
                A_ub=np.column_stack([self.slopes, -np.ones(len(self.slopes))]),
                b_ub=-self.offsets,
                A_eq=np.column_stack([self.members, 0 * self.mass]),
                b_eq=self.mass,
                bounds=[(0, None)] * size + [(None, None)],
                method=method,
                options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
            )
            if result.success:
                self.idle[result.ineqlin.marginals != 0] = 0
                return result.x[:-1], result.fun
        raise SolverError(f"the cutting planes' linear program failed: {result.message}")

    def _nearest_below_level(self) -> np.ndarray | None:
        """The point nearest to the best one at which no plane exceeds the level, if there is any.

        The least-distance problem, min ‖d‖ with normals · d ≥ margins, is dual to nonnegative least squares.
        """
        from scipy.optimize import nnls

        if self.lower == -np.inf or self.finished:
            return None
        level = (self.lower + LEVEL * (self.upper - self.lower)) / self.scale
        normals = np.vstack([-self.slopes, self._along_simplices(np.eye(len(self.best)))])
        margins = np.concatenate([self.slopes @ self.best + self.offsets - level, -self.best])
        lengths = np.linalg.norm(normals, axis=1).clip(min=1e-100)
        unit = (margins / lengths).max()
        system = np.column_stack([normals, margins / unit]).T / lengths
        try:
            weights, distance = nnls(system, np.append(0 * self.best, 1.0), maxiter=30 * len(margins))
        except RuntimeError:
            return None
        if distance < 1e-7:
            return None
        self.idle[weights[: len(self.idle)] > 0] = 0
        return self.best + unit * (system[:-1] @ weights) / distance**2
