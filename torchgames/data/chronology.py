"""Puts a table's periods in order."""

import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchgames.data.calendars import compact_days
from torchgames.data.dates import Order
from torchgames.data.periods import is_in_order, timeline
from torchgames.data.table_format import quoted
from torchgames.errors import FitWarning, InputError

_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


class Chronology(NamedTuple):
    """Periods from the earliest to the latest.

    Attributes:
        period: the period of each row, or of each label that was given.
        labels: each period's, in a form that `times` can read alone.
        given: each period's, as the user first wrote it.
        order: that of day, month and year, if it mattered.
    """

    period: np.ndarray
    labels: list[str]
    given: list[str]
    order: Order | None = None

    def of(self, codes: np.ndarray) -> "Chronology":
        """For rows that hold these labels, by position. Periods without a row are left out."""
        period = self.period[codes]
        present = np.bincount(period, minlength=len(self.labels)) > 0
        if present.all():
            return self._replace(period=period)
        labels, given = ([names[index] for index in np.flatnonzero(present)] for names in (self.labels, self.given))
        return Chronology((present.cumsum() - 1)[period], labels, given, self.order)


def arrange(labels: list[str], order: Order | None, usual: Order | None, where: Callable[[int], str]) -> Chronology:
    """Numbers and dates go by their value, and equal ones are one period. Other labels keep their order.

    Args:
        labels: distinct, in order of appearance.
        where: the place of a label's first row, for messages.
    """
    line = timeline(labels, order, usual)
    moments = line.moments
    if None in moments:
        if 2 * moments.count(None) >= len(moments):
            doubt_years(labels, where)
        elif not is_in_order(moments):
            odd, kind = moments.index(None), "date" if line.dated else "number"
            notice = (
                f"{where(odd)}: the period {quoted(labels[odd])} is not a {kind} like the others, so periods keep the "
                "order of their rows, which is not that of time. Correct it to have them sorted."
            )
            warnings.warn(notice, FitWarning, stacklevel=2)
        return Chronology(np.arange(len(labels)), labels, labels)
    _, first, period = np.unique(np.array(moments, dtype=object), return_index=True, return_inverse=True)
    if not line.dated:
        _doubt_numbers(labels, where)
    if line.rival:
        other = np.unique(np.array(timeline(labels, line.rival).moments, dtype=object), return_inverse=True)[1]
        if (other != period).any() and not (is_in_order(moments) or is_in_order(moments[::-1])):
            raise InputError(f"{where(0)}: {line.doubt(labels)}. The order of periods depends on it, so pass one.")
        warnings.warn(f"{where(0)}: {line.doubt(labels)}. Dates are read {line.order}.", FitWarning, stacklevel=2)
    return Chronology(period, [line.labels[at] for at in first], [labels[at] for at in first], line.order)


def _doubt_numbers(labels: list[str], where: Callable[[int], str]) -> None:
    """Numbers such as 31012020 may be days, which sort differently."""
    orders: list[Order] = ["day-first", "month-first"]
    readings = {order: days for order in orders if (days := compact_days(labels, order))}
    if readings and not compact_days(labels, "year-first"):
        ranks = np.argsort(list(map(int, labels)))
        if any((np.argsort(days) != ranks).any() for days in readings.values()):
            flags = " or ".join(f"--dates {order}" for order in readings)
            notice = f"periods such as {quoted(labels[0])} are sorted as numbers. If they are dates, pass {flags}."
            warnings.warn(f"{where(0)}: {notice}", FitWarning, stacklevel=3)


def doubt_years(labels: list[str], where: Callable[[int], str]) -> None:
    """Labels such as "Spring 2020" cannot be sorted, but their years may show that they are out of order."""
    years = [int(found[0]) for found in map(_YEAR.search, labels) if found]
    if len(years) == len(labels) and not is_in_order(years):
        back = int((np.diff(years) < 0).argmax()) + 1
        notice = (
            f"{where(back)}: the period {quoted(labels[back])} follows {quoted(labels[back - 1])}. These labels cannot "
            "be read as dates, so periods keep the order of their rows. Sort the rows, oldest first, or write dates."
        )
        warnings.warn(notice, FitWarning, stacklevel=3)
