"""Gathers rows into periods. A period is complete when the next one begins, and a row that comes after that is late."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchgames.data.table_format import quoted
from torchgames.errors import InputError
from training.streaming.parsing import Reject
from training.streaming.screening import rejected

LABELS_KEPT = 20_000
IN_ORDER = 20  # periods whose labels must count up before that is relied on
MAX_PERIOD_ROWS = 1_000_000
LATE = "late"
_COUNTING = re.compile(r"(\D*)(\d{1,30})(\D*)|\d{4}\D.{0,60}", re.DOTALL)  # one number, or a date with its year first


@dataclass
class Periods:
    """Knows a late row by the last labels, and by the range of all labels if these count up.

    Attributes:
        open: the rows of the period that is not yet complete.
        usual_rows: how many the period before it had.
        closed: the labels of the last complete periods, in order.
        first, forgotten: the first label of all, and the last one that has left `closed`.
        counting: whether every label so far came after the one before, as a number or a date.
    """

    open: pa.Table | None = None
    usual_rows: int = 0
    closed: dict[str, None] = field(default_factory=dict)
    first: str | None = None
    forgotten: str | None = None
    counting: bool = True

    def add(self, rows: pa.Table, names: Sequence[str]) -> tuple[pa.Table, list[Reject]]:
        """The rows of the periods that are now complete, and those that are late or come twice."""
        if self.open is not None:
            rows = pa.concat_tables([self.open, rows], promote_options="default")
        if not len(rows):
            return rows, []
        period, labels = _numbered(rows["period"])
        late = np.array(self._are_past(labels))[period]
        late |= period < np.maximum.accumulate(np.where(late, 0, period))
        action = np.zeros_like(period)
        for name in set(names[1:]).intersection(rows.column_names):
            codes, distinct = _numbered(rows[name])
            action = pd.factorize(action * len(distinct) + codes)[0]
        twice = pd.Index(np.where(late, -1, period * len(rows) + action)).duplicated() & ~late
        rejects = []
        if (bad := late | twice).any():
            reasons = [
                f"{LATE}: period {quoted(labels[number])} is over" if overdue else "its period has this row already"
                for number, overdue in zip(period[bad], late[bad], strict=True)
            ]
            rejects, rows, period = rejected(rows.filter(bad), reasons), rows.filter(~bad), period[~bad]
        if not len(rows):
            return rows, rejects
        numbers, starts = np.unique(period, return_index=True)
        self.open = rows.take(np.arange(starts[-1], len(rows)))
        if len(self.open) > MAX_PERIOD_ROWS:
            raise InputError(f"period {quoted(labels[numbers[-1]])} has more than {MAX_PERIOD_ROWS:,} rows")
        if len(starts) > 1:
            self.usual_rows = int(starts[-1] - starts[-2])
            self._close([labels[number] for number in numbers[:-1]])
        return rows[: starts[-1]], rejects

    def _are_past(self, labels: list[str]) -> list[bool]:
        past = [label in self.closed for label in labels]
        if not self.counting:
            return past
        latest = _rank(next(reversed(self.closed), ""))
        first, last = (_rank(label or "") for label in (self.first, self.forgotten))
        seen: set[str] = set()
        for index, label in enumerate(labels):
            rank = _rank(label)
            past[index] |= bool(last and first <= rank <= last) or (rank < latest and self._was_skipped(label, seen))
            if past[index]:
                continue
            if rank <= latest:  # no longer counting, as when a clock is set back
                break
            latest = rank
            seen.add(label)
        return past

    def _was_skipped(self, label: str, seen: set[str]) -> bool:
        """Whether it is a whole number whose two neighbours have come, in a long run that counts up."""
        if not label.isdecimal() or len(label) > 30 or len(self.closed) + len(seen) < IN_ORDER:
            return False
        return all(other in self.closed or other in seen for other in (str(int(label) - 1), str(int(label) + 1)))

    def _close(self, labels: list[str]) -> None:
        if self.counting:
            ranks = [_rank(label) for label in (*islice(reversed(self.closed), 1), *labels)]
            self.counting = all(ranks) and all(map(tuple.__lt__, ranks, ranks[1:]))
        self.first = self.first or labels[0]
        self.closed.update(dict.fromkeys(labels))
        for label in list(islice(self.closed, max(len(self.closed) - LABELS_KEPT, 0))):
            del self.closed[label]
            self.forgotten = label


def _numbered(column: pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    """Each row's number, by first appearance, and the distinct values."""
    encoded = column.fill_null("").combine_chunks().dictionary_encode()
    return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary.to_pylist()


def _rank(label: str) -> tuple[Any, ...]:
    """A key that sorts the numbers in a label by value; empty if the label does not count."""
    if label.isdecimal() and len(label) <= 30:
        return "", int(label), ""
    if not _COUNTING.fullmatch(label):
        return ()
    return tuple(int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", label)))
