"""Periods on a regular clock, whose tick is the usual distance between them."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchgames.data.periods import times

DAY = 86_400.0
CYCLES = (DAY, 7 * DAY, 365.25 * DAY)
LONGEST_GAP = 1024  # ticks; nothing is remembered across a longer one


@dataclass(frozen=True)
class Clock:
    """Labels that are neither numbers nor dates, and empty ones, follow each other without gaps.

    Attributes:
        tick: in the unit of the labels, or in seconds if they are `dated`. None if they tell no time.
    """

    tick: float | None = None
    dated: bool = False

    @classmethod
    def of(cls, labels: Sequence[str]) -> Clock:
        found = times([label for label in labels if label]) if any(labels) else None
        if found is None or not ((steps := np.diff(found.values)) > 0).any():
            return cls()
        return cls(statistics.median_low(steps[steps > 0].tolist()), found.dated)

    @property
    def cycles(self) -> list[int]:
        """The lengths in ticks of the day, the week and the year, where they span several."""
        return [length for cycle in CYCLES if self.dated and self.tick and (length := round(cycle / self.tick)) > 2]

    def gaps(self, labels: Sequence[str]) -> np.ndarray:
        """The ticks from each label to the next, at least one, [labels − 1]."""
        values = self._values(labels)
        return np.nan_to_num(self._between(values[:-1], values[1:]), nan=1.0).clip(1, LONGEST_GAP).astype(int)

    def ticks(self, labels: Sequence[str]) -> np.ndarray:
        """Of each label, counted from the first."""
        return np.append(0, self.gaps(labels).cumsum())

    def horizons(self, last: str, known: Sequence[str], labels: Sequence[str]) -> np.ndarray:
        """By how many ticks each label follows the `last` one; zero if it does not. If they tell no time, those
        that are not `known` follow it in their order."""
        if not np.isnan(values := self._values([last, *labels])).any():
            return self._between(values[0], values[1:]).clip(min=values[1:] > values[0]).astype(int)
        seen = set(known)
        new = np.array([label not in seen for label in labels])
        return new.cumsum() * new

    def _values(self, labels: Sequence[str]) -> np.ndarray:
        values, given = np.full(len(labels), np.nan), [label for label in labels if label]
        if self.tick and given and (found := times(given)) and found.dated == self.dated:
            values[[bool(label) for label in labels]] = found.values
        return values

    def _between(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        ticks = np.round((later - earlier) / (self.tick or 1.0))
        if self.dated:
            return ticks
        # Numbers such as 202012 and 202101, or 2020.4 and 2021.1, jump at the turn of a year.
        unit = 10.0 ** (np.floor(np.log10(np.abs(earlier).clip(min=1))) - 3)
        year, tick = earlier // unit, self.tick or 1.0
        turning = (year >= 1900) & (year < 2100) & (later // unit == year + 1) & (tick < unit / 4)
        return np.where(turning, np.round(later % unit / tick).clip(min=1), ticks)
