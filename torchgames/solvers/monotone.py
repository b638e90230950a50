"""Equilibria of any monotone game, as the solution of its variational inequality."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torchgames.solvers.feasible import FeasibleSet
from torchgames.solvers.result import Equilibrium

Operator = Callable[[Tensor], Tensor]


def solve_monotone(operator: Operator, feasible: FeasibleSet, scale: Tensor) -> Equilibrium:
    """Find a feasible x with F(x) · (y − x) ≥ 0 for all feasible y. `scale` [actions] is the typical size of x."""
    raise NotImplementedError


def response_matrix(operator: Operator, feasible: FeasibleSet, action: Tensor, scale: Tensor) -> Tensor:
    """K [..., actions, actions] such that adding a small vector f to the operator moves its solution by −K f."""
    raise NotImplementedError
