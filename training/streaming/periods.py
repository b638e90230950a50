"""Gathers rows into periods. A period is complete when the next one begins, and a row that comes after that is late."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchgames.data.cells import TEXT, Names, combinations
from torchgames.data.chronology import doubt_years
from torchgames.data.dates import Moment, Order
from torchgames.data.panel import Link
from torchgames.data.periods import timeline
from torchgames.data.table_format import quoted
from torchgames.errors import InputError
from training.streaming.parsing import Reject
from training.streaming.screening import LINE, packed, rejected, unpacked

LABELS_KEPT = 20_000
CONTEXT = 64  # earlier labels that help to read the new ones
STRAY, FAR = 2, 5  # so many periods in a row may be mistyped, if they lie this many steps ahead
LOST_SHARE = 0.1
MAX_PERIOD_ROWS = 1_000_000
LATE = "late"
_DIGITS = re.compile(r"(\d+)")
_COUNTING = re.compile(r"(\D*)(\d{1,30})(\D*)|\d{4}\D.{0,60}", re.DOTALL)  # one number, or a date with its year first


class OutOfOrder(InputError):
    """The message begins with a line, and lacks the input's name."""


@dataclass
class Periods:
    """Knows a late row by its time, by the last labels, and by the range of all labels if these count up.

    Attributes:
        open: the rows of the period that is not yet complete.
        usual_rows: how many the period before it had.
        closed: the labels of the last complete periods, in order.
        first, forgotten: the first label of all, and the last one that has left `closed`.
        counting: whether every label so far came after the one before, as a number or a date.
        dates, dates_shown: the order of day and month that is in use, and whether it is more than a guess.
    """

    open: pa.Table | None = None
    usual_rows: int = 0
    closed: dict[str, None] = field(default_factory=dict)
    first: str | None = None
    forgotten: str | None = None
    counting: bool = True
    dates: Order | None = None
    dates_shown: bool = False

    def add(
        self,
        rows: pa.Table,
        names: Sequence[str],
        order: Order | None = None,
        whole: bool = False,
        links: Collection[Link] = (),
    ) -> tuple[pa.Table, list[Reject]]:
        """The rows of the periods that are now complete, and those that are late or come twice.

        Args:
            order: that of --dates.
            whole: whether the rows are of a finished file, which is refused if it is out of order.
            links: the (firm, market) pairs so far. A late row of another one cannot be a mere repeat.
        """
        if self.open is not None:
            rows = pa.concat_tables([_typed_like(self.open, rows), rows], promote_options="default")
        if not len(rows):
            return rows, []
        spellings, period = unpacked(rows["period"])
        labels: list[str] = spellings.tolist()
        earlier, moments = self._moments(labels, order)
        if not self.closed and moments.count(None) == len(moments):
            doubt_years(labels, lambda label: f"line {rows[LINE][int((period == label).argmax())]}")
        alike = _first_spellings(labels, moments)
        if (respelled := alike != np.arange(len(labels))).any():
            period = alike[period]
            rows = rows.set_column(rows.column_names.index("period"), "period", packed(Names(spellings, period)))
        known = np.array(self._are_known(labels))
        late = (known | _are_behind(earlier, moments, known | respelled))[period]
        late |= period < np.maximum.accumulate(np.where(late, 0, period))
        twice = _are_repeated(period, [unpacked(rows[name]) for name in names[1:] if name in rows.column_names])
        rejects = []
        if (bad := late | twice).any():
            self._require_order(rows, period, late & ~twice & (~known[period] | _are_strangers(rows, links)), whole)
            reasons = [
                f"{LATE}: period {quoted(labels[number])} is over" if overdue else "its period has this row already"
                for number, overdue in zip(period[bad], late[bad], strict=True)
            ]
            rejects, rows, period = rejected(rows.filter(bad), reasons), rows.filter(~bad), period[~bad]
        if not len(rows):
            return rows, rejects
        starts = np.flatnonzero(np.diff(period, prepend=-1))
        numbers, self.open = period[starts], _detached(rows[starts[-1] :])
        if len(self.open) > MAX_PERIOD_ROWS:
            raise InputError(f"period {quoted(labels[numbers[-1]])} has more than {MAX_PERIOD_ROWS:,} rows")
        if len(starts) > 1:
            self.usual_rows = int(starts[-1] - starts[-2])
            self._close([labels[number] for number in numbers[:-1]])
        return rows[: starts[-1]], rejects

    def doubts(self) -> list[str]:
        notice = f"The dates are ambiguous, and are read {self.dates}. Pass --dates to settle it."
        return [notice] if self.dates and not self.dates_shown else []

    def _moments(self, labels: list[str], order: Order | None) -> tuple[list[Moment | None], list[Moment | None]]:
        """The times of the last complete periods, and of these labels."""
        earlier = list(islice(reversed(self.closed), CONTEXT))[::-1]
        line = timeline([*earlier, *labels], order, self.dates if self.dates_shown else None)
        if line.order:
            self.dates, self.dates_shown = line.order, not line.rival
        return line.moments[: len(earlier)], line.moments[len(earlier) :]

    def _are_known(self, labels: list[str]) -> list[bool]:
        if not (self.counting and self.first and self.forgotten):
            return [label in self.closed for label in labels]
        first, last = _rank(self.first), _rank(self.forgotten)
        return [label in self.closed or first <= _rank(label) <= last for label in labels]

    def _require_order(self, rows: pa.Table, period: np.ndarray, lost: np.ndarray, whole: bool) -> None:
        """A few `lost` rows are stragglers. Many, in a finished file or at the very start, show it unsorted."""
        many = len(set(period[lost])) > STRAY + 1 and lost.mean() > LOST_SHARE
        if (many and (whole or not self.closed)) or (not self.closed and lost.mean() > 1 / 3):
            row = int(lost.argmax())
            before = rows["period"][row - 1].as_py() if row else next(reversed(self.closed))
            raise OutOfOrder(
                f"line {rows[LINE][row]}: period {quoted(rows['period'][row].as_py())} comes after {quoted(before)}, "
                "so the rows are out of order. Sort them by period, oldest first, and stream them into a new --out; "
                "or use train, which takes any order." + "".join(f" {doubt}" for doubt in self.doubts())
            )

    def _close(self, labels: list[str]) -> None:
        if self.counting:
            ranks = [_rank(label) for label in (*islice(reversed(self.closed), 1), *labels)]
            self.counting = all(ranks) and all(map(tuple.__lt__, ranks, ranks[1:]))
        self.first = self.first or labels[0]
        self.closed.update(dict.fromkeys(labels))
        for label in list(islice(self.closed, max(len(self.closed) - LABELS_KEPT, 0))):
            del self.closed[label]
            self.forgotten = label


def _first_spellings(labels: list[str], moments: list[Moment | None]) -> np.ndarray:
    """For each label, the position of the first that stands for the same time."""
    first: dict[object, int] = {}
    keys = (label if moment is None else moment for label, moment in zip(labels, moments, strict=True))
    return np.array([first.setdefault(key, position) for position, key in enumerate(keys)])


def _are_behind(earlier: list[Moment | None], moments: list[Moment | None], skipped: np.ndarray) -> np.ndarray:
    """Which of these new periods do not come after the one before them, unless that one is far off, as a typo is."""
    recent = deque((moment for moment in earlier[-STRAY - 1 :] if moment is not None), STRAY + 1)
    behind = np.zeros(len(moments), dtype=bool)
    for index, moment in enumerate(moments):
        if moment is None or skipped[index]:
            continue
        if recent and moment <= recent[-1]:
            gaps = [float(other) - float(moment) for other in recent]
            back, ahead = [-gap for gap in gaps if gap < 0], [gap for gap in gaps if gap >= 0]
            behind[index] = not back or min(ahead) <= FAR * min(back)
        if not behind[index]:
            recent.append(moment)
    return behind


def _are_repeated(period: np.ndarray, names: list[Names]) -> np.ndarray:
    cell = period * len(period) + (combinations(names)[0] if names else 0)
    is_rising = (cell[1:] > cell[:-1]).all()  # as when every period lists its rows alike
    return np.zeros(len(cell), dtype=bool) if is_rising else pd.Index(cell).duplicated()


def _are_strangers(rows: pa.Table, links: Collection[Link]) -> np.ndarray:
    """Which rows are of none of these links, if there are any."""
    if not links or not (columns := [unpacked(rows[x]) for x in ("firm", "market") if x in rows.column_names]):
        return np.zeros(len(rows), dtype=bool)
    (code, names), known = combinations(columns), {link[: len(columns)] for link in links}
    return np.array([link not in known for link in zip(*names, strict=True)])[code]


def _detached(rows: pa.Table) -> pa.Table:
    """A copy with its names written out, which holds on to nothing of the rows around it."""
    plain = [field.with_type(TEXT) if pa.types.is_dictionary(field.type) else field for field in rows.schema]
    return rows.take(np.arange(len(rows))).cast(pa.schema(plain))


def _typed_like(rows: pa.Table, later: pa.Table) -> pa.Table:
    """With the columns of names encoded, where those of the `later` rows are."""
    encoded = {field.name for field in later.schema if pa.types.is_dictionary(field.type)}
    return pa.table(
        {name: packed(unpacked(rows[name])) if name in encoded else rows[name] for name in rows.column_names}
    )


def _rank(label: str) -> tuple[Any, ...]:
    """A key that sorts the numbers in a label by value; empty if the label does not count."""
    if label.isdecimal() and len(label) <= 30:
        return "", int(label), ""
    if not _COUNTING.fullmatch(label):
        return ()
    parts: list[Any] = _DIGITS.split(label)
    parts[1::2] = map(int, parts[1::2])
    return tuple(parts)
