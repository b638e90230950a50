"""The step control of Levenberg (1944) and Marquardt (1963): damp a Gauss-Newton step until it lowers the loss."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from torchgames.errors import SolverError

Step = TypeVar("Step")
Trial = TypeVar("Trial")

FIRST_DAMPING = 1e-3


@dataclass
class LevenbergMarquardt:
    """`tolerance` is the least gain worth seeking. The damping falls tenfold with a success, and rises so otherwise."""

    tolerance: float
    damping: float = FIRST_DAMPING

    def step(
        self, loss: float, propose: Callable[[float], tuple[Step, float]], take: Callable[[Step], tuple[Trial, float]]
    ) -> tuple[Trial | None, float]:
        """The first trial that lowers `loss`, and by how much; or None and zero if no damping finds one.

        Args:
            propose: from a damping to a step, and the gain that the gradient promises for it.
            take: from a step to whatever lies at its end, and the loss there. Either may raise `SolverError`.
        """
        rejected = False
        while self.damping < 1 / FIRST_DAMPING:
            with suppress(SolverError):  # a step too far, like any other that fails to help
                step, promised = propose(self.damping)
                if rejected and promised < self.tolerance:
                    break  # shorter steps would gain even less
                trial, reached = take(step)
                if reached < loss:
                    self.damping /= 10
                    return trial, loss - reached
            self.damping, rejected = max(10 * self.damping, FIRST_DAMPING / 10), True
        self.damping = FIRST_DAMPING
        return None, 0.0
