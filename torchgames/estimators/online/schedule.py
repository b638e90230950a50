"""When a learner updates. It depends on counts of periods alone, never on how they were handed over."""

from __future__ import annotations

import math
from dataclasses import dataclass

MAX_WINDOW, MIN_WINDOW, WINDOW_CELLS = 512, 16, 500_000
REFIT_GROWTH = 4
BLOCKS = 4  # a block is at most this fraction of the learner's age, or of a half-life, so the model is never far behind
PATIENCE = 48  # the periods that a steady block may hold under a short half-life, if estimates can be had meanwhile
MAX_SPAN, MIN_SPAN = 16, 2


@dataclass
class Schedule:
    """A learner warms up after its start, a change or an entry: it keeps a window of periods, and refits on them.

    Once that window is full it is archived, and from then on each block of periods gets one update and is archived.

    Attributes:
        periods: all that were taken.
        pending: the last of those, which no update has seen.
        buffered: the last of those, which are not archived.
        age: those since the warm-up began.
        next_refit: the age at which the next refit is due; zero once the warm-up is over.
        archived: the weight of the archive, in periods.
        entered: the count of periods when a link last joined a warm-up that was under way; zero if none has.
    """

    half_life: float | None
    periods: int = 0
    pending: int = 0
    buffered: int = 0
    age: int = 0
    next_refit: int = 1
    archived: float = 0.0
    entered: int = 0

    @property
    def warming(self) -> bool:
        return self.next_refit > 0

    @property
    def span(self) -> int:
        """The periods over which residuals are summed, to look for a change."""
        return int(min(max((self.half_life or math.inf) / 8, MIN_SPAN), MAX_SPAN))

    @property
    def freshness(self) -> float:
        """The most periods by which an estimate may lag."""
        return (self.half_life or math.inf) / BLOCKS

    def window(self, actions: int) -> int:
        return int(max(min(MAX_WINDOW, WINDOW_CELLS / actions, self.half_life or math.inf), MIN_WINDOW))

    def room(self, actions: int, patient: bool = False) -> int:
        """How many more periods complete the block."""
        window = self.window(actions)
        age = self.age - self.pending
        longest = min(max(age / BLOCKS / 2, window / 2), 2 * window)  # long blocks are cheaper by the period
        block = min(age / BLOCKS, PATIENCE if patient else min(self.freshness, longest))
        if self.warming:
            block = min(block, window - (self.buffered - self.pending), self.periods - self.pending - self.entered)
        return max(int(block), 1) - self.pending

    def take(self, periods: int) -> None:
        self.periods += periods
        self.pending += periods
        self.buffered += periods
        self.age += periods

    def restart(self, age: int) -> None:
        """Warm up again, as if it had begun `age` periods ago."""
        self.age, self.next_refit = age, 1

    def admit(self) -> None:
        """Let a newcomer share this warm-up: blocks start short again, and one refit soon serves all who come."""
        self.entered, self.next_refit = self.periods, min(self.next_refit, self.age + MIN_WINDOW)

    def decay(self, periods: int) -> float:
        """What so many periods do to the weight of earlier ones."""
        return 0.5 ** (periods / self.half_life) if self.half_life else 1.0
