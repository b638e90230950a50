"""The time that periods' labels stand for. Numbers and dates have one; other labels have only their order."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchgames.data import calendars, dates
from torchgames.data.dates import Moment, Order
from torchgames.data.table_format import quoted

_NUMBER = re.compile(r"[+-]?(\d{1,30}(\.\d{0,30})?|\.\d{1,30})(e[+-]?\d\d?)?|[1-9]\d{0,2}(,\d{3}){1,9}", re.I | re.A)
_DOTTED_MONTH = re.compile(r"(19|20)\d\d\.(0?[1-9]|1[0-2])|(0?[1-9]|1[0-2])\.(19|20)\d\d")
_MONTH_AND_NUMBER = re.compile(r"([A-Za-z]{3,9})\W*([0-3]\d)")


class Times(NamedTuple):
    """`values` are the labels' own numbers or, if `dated`, the seconds from 1970 to the start of each, in float64."""

    values: np.ndarray
    dated: bool


class Timeline(NamedTuple):
    """A reading of labels.

    Attributes:
        moments: the time of each, None where it has none.
        labels: as given, but in ISO form where it took the other labels or a flag to read them.
        order: that of day, month and year, if the labels needed one.
        rival: another order that reads them all too.
    """

    moments: list[Moment | None]
    labels: list[str]
    dated: bool = False
    order: Order | None = None
    rival: Order | None = None

    def doubt(self, given: Sequence[str]) -> str:
        """What to tell the user if there is a `rival`."""
        label = next(label for label in given if dates.seconds(label, self.order) != dates.seconds(label, self.rival))
        both = (dates.seconds(label, order) for order in (self.order, self.rival))
        taken, other = ("no date" if moment is None else dates.iso(moment) for moment in both)
        return (
            f"the period {quoted(label)} is ambiguous: {taken} with --dates {self.order}, "
            f"or {other} with --dates {self.rival}"
        )


def times(labels: Sequence[str]) -> Times | None:
    """The times of `Observations.periods`, or of some of them. None unless all are numbers, or all are dates."""
    labels = list(map(str, labels))
    line = timeline(calendars.compact_days(labels, "year-first") or labels)
    if not line.moments or line.rival or None in line.moments:
        return None
    return Times(np.array(line.moments, dtype=np.float64), line.dated)


def timeline(labels: list[str], order: Order | None = None, usual: Order | None = None) -> Timeline:
    """Read distinct labels, in their order of appearance. `usual` is the order to take if they allow several."""
    if order and order != "year-first":
        labels = calendars.compact_days(labels, order) or labels
    if all(map(str.isdecimal, labels)) and max(map(len, labels), default=0) <= 30:
        return Timeline(list(map(int, labels)), labels)
    labels = calendars.respelled(labels) or labels
    if all(map(_NUMBER.fullmatch, labels)):
        return _numbered(labels, list(map(_number, labels)))
    if None not in (dated := _dated(labels, order, usual)).moments:
        return dated
    numbers = list(map(_number, labels))
    return dated if dated.moments.count(None) <= numbers.count(None) else Timeline(numbers, labels)


def is_in_order(moments: Sequence[Moment | None]) -> bool:
    """Whether those that are known never go back."""
    return all(before <= after for before, after in pairwise(moment for moment in moments if moment is not None))


def _number(label: str) -> Moment | None:
    if not _NUMBER.fullmatch(label):
        return None
    return int(plain) if (plain := label.replace(",", "")).isdecimal() else float(plain)


def _numbered(labels: list[str], numbers: list[Moment | None]) -> Timeline:
    """A point need not be a decimal one: 2020.10 may be October, 3.10 a session's tenth round, and 1.000 a thousand."""
    tails = {tail for label in labels if (tail := label.partition(".")[2]).strip("0")}
    counts_on = len(set(map(len, tails))) > 1 and any(tail.endswith("0") for tail in tails)
    if all(map(_DOTTED_MONTH.fullmatch, labels)) and (counts_on or min(map(len, tails)) > 1):
        moments = [dates.seconds(label) for label in labels]
        return Timeline(moments, [dates.iso(moment or 0)[:7] for moment in moments], dated=True)
    grouped = "999" in labels and "1.000" in labels
    return Timeline([None] * len(labels) if counts_on or grouped else numbers, labels)


def _dated(labels: list[str], order: Order | None, usual: Order | None) -> Timeline:
    unsettled = list(map(dates.needs_order, labels))
    if not any(unsettled):
        return Timeline([None] * len(labels) if _lack_years(labels) else list(map(dates.seconds, labels)), labels, True)
    if usual and not order and all(dates.seconds(label, usual) is not None for label in labels):
        order = usual  # which spares the other readings
    orders: list[Order] = [order] if order else ["day-first", "month-first", "year-first"]
    readings = {each: [dates.seconds(label, each) for label in labels] for each in orders}
    oddness = {each: _oddness(readings[each], each, usual) for each in orders}
    ranked = sorted(orders, key=oddness.__getitem__)
    best = readings[ranked[0]]
    rivals = [
        each
        for each in ranked[1:]
        if readings[each] != best
        and readings[each].count(None) == best.count(None)
        and (each != "year-first" or oddness[each].unevenness < oddness[ranked[0]].unevenness)
    ]
    spelled = [
        dates.iso(moment) if needed and moment is not None else label
        for label, moment, needed in zip(labels, best, unsettled, strict=True)
    ]
    if not order and readings["day-first"] == best == readings["month-first"]:  # as for 01/01/2020, which shows nothing
        return Timeline(best, spelled, True)
    return Timeline(best, spelled, True, ranked[0], rivals[0] if rivals and ranked[0] != usual else None)


class _Oddness(NamedTuple):
    """The likeliest reading makes dates of the most labels, has them in order either way, and spaces them evenly."""

    unread: int
    is_unusual: bool
    is_disordered: bool
    is_rare: bool
    unevenness: int
    longest: float


def _oddness(moments: list[Moment | None], order: Order, usual: Order | None) -> _Oddness:
    steps = np.diff(np.unique(np.array([moment for moment in moments if moment is not None], dtype=float)))
    disordered = not (is_in_order(moments) or is_in_order(moments[::-1]))
    unevenness, longest = (round(steps.max() / steps.min()), steps.max()) if len(steps) else (0, 0)
    return _Oddness(moments.count(None), order != usual, disordered, order == "year-first", unevenness, longest)


def _lack_years(labels: list[str]) -> bool:
    """Whether labels such as Jan-20 name days, and not months of 2020: then most follow one of the same month."""
    months = [found[1] for found in map(_MONTH_AND_NUMBER.fullmatch, labels) if found]
    return len(months) == len(labels) > 1 and 2 * sum(a == b for a, b in pairwise(months)) >= len(months)
