"""The link flows that can carry a demand, as a feasible set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.games.routing.roads import Roads


def per_period(function: Callable[..., np.ndarray | float], shape: tuple[int, ...], *tensors: Tensor) -> Tensor:
    """Apply a NumPy function, whose result has `shape`, to the last dimensions of tensors that broadcast.

    Each period has a graph of its own to search, so this loop cannot be batched.
    """
    leading = torch.broadcast_shapes(*(tensor.shape[:-1] for tensor in tensors))
    exact = (tensor.double() if tensor.is_floating_point() else tensor for tensor in tensors)
    arrays = [tensor.detach().cpu().expand(*leading, -1).numpy() for tensor in exact]
    results = [function(*(array[index] for array in arrays)) for index in np.ndindex(*leading)]
    return torch.from_numpy(np.array(results, dtype=float)).reshape(*leading, *shape).to(tensors[0])


@dataclass(frozen=True)
class Flows:
    """The link flows that take `demand` [..., pairs] to its destinations, avoiding the links `closed` [..., links]."""

    roads: Roads
    demand: Tensor
    closed: Tensor

    @property
    def lower(self) -> Tensor:
        return self.demand.new_zeros(self.closed.shape)

    @property
    def upper(self) -> Tensor:
        return self.lower.masked_fill(~self.closed, torch.inf)

    def maximise(self, direction: Tensor) -> Tensor:
        """Everyone takes a shortest route, with −direction as the link costs."""
        cost = torch.where(self.closed, torch.inf, -direction)
        return per_period(self.roads.load, cost.shape[-1:], cost, self.demand)

    def project(self, point: Tensor) -> Tensor:
        """A conic program in the flow from each origin on each link, so it suits small networks."""
        return per_period(self._project, point.shape[-1:], point, self.demand, self.closed)

    def _project(self, point: np.ndarray, demand: np.ndarray, closed: np.ndarray) -> np.ndarray:
        import cvxpy as cp

        roads, unit = self.roads, demand.sum() or 1.0
        supply = np.zeros((roads.vertices, len(roads.origins)))
        np.add.at(supply, (roads.source, roads.tree), demand / unit)
        np.add.at(supply, (roads.sink, roads.tree), -demand / unit)
        identity = sparse.eye_array(roads.vertices, format="csc")
        flows = cp.Variable((len(point), len(roads.origins)), nonneg=True)
        total = cp.multiply(~closed[:, None], flows)
        conserved = (identity[:, roads.tail] - identity[:, roads.head]) @ total == supply
        problem = cp.Problem(cp.Minimize(cp.norm(cp.sum(total, axis=1) - point / unit)), [conserved])
        problem.solve(cp.CLARABEL)
        if problem.status != cp.OPTIMAL:
            raise SolverError(f"the nearest flows that carry the trips were not found: the problem is {problem.status}")
        return unit * total.value.sum(1).clip(min=0)
