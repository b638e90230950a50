"""Feasible sets of joint actions, batched over observations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class FeasibleSet(Protocol):
    """A closed convex set of joint actions for each observation, inside the box [lower, upper], both [..., actions]."""

    @property
    def lower(self) -> Tensor: ...

    @property
    def upper(self) -> Tensor: ...

    def project(self, point: Tensor) -> Tensor:
        """The nearest feasible point, [..., actions]."""

    def maximise(self, direction: Tensor) -> Tensor:
        """A feasible x that maximises direction · x, [..., actions]."""


@dataclass(frozen=True)
class Polyhedron:
    """{x : lower ≤ x ≤ upper, matrix x ≤ limit}. Bounds and limits may be infinite.

    Attributes:
        lower, upper: [..., actions].
        matrix: [constraints, actions], or None for a box.
        limit: [..., constraints].
    """

    lower: Tensor
    upper: Tensor
    matrix: Tensor | None = None
    limit: Tensor | None = None

    def project(self, point: Tensor) -> Tensor:
        if self.matrix is not None:
            raise NotImplementedError
        return point.clamp(self.lower, self.upper)

    def maximise(self, direction: Tensor) -> Tensor:
        if self.matrix is not None:
            raise NotImplementedError
        return torch.where(direction > 0, self.upper, self.lower)
