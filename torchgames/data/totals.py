"""Finds the rows that sum others. A name alone never makes a firm a total: the sums must hold too."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from torchgames.data.cells import Names, combinations
from torchgames.data.table_format import quoted

LABELS = ("firm", "player", "market")
EVIDENCE = 5  # sums that must hold, for a name that does not suggest a total
_TOTAL = re.compile(
    r"(?i)\b((sub|grand)?-?totals?|^sum$|summe|(ins)?gesamt(ergebnis|summe)?|totaa?le?|razem|итого|всего)\b|合计|合計|总计"
)
_EVERYONE = re.compile(r"(?i)(all|alle|sum|overall|industry|whole|entire|aggregate|combined)\b.*|market|")
_PLAIN_TOTAL = re.compile(r"(?i)(grand |market |industry )?totals?|sum|summe|gesamt|all( firms| markets)?")

Known = Mapping[str, Collection[str]]


class Total(NamedTuple):
    """The `rows`, as a mask, that have this `name` in this `column`."""

    column: str
    name: str
    rows: np.ndarray

    def __str__(self) -> str:
        rows = f"{self.rows.sum():,} row(s)"
        which = f"of the {self.column} {quoted(self.name)}" if self.name else f"without a {self.column}"
        return f"left out {rows} {which}, as a total of the others"


def is_total(name: str) -> bool:
    return _TOTAL.search(name) is not None


def find_totals(labels: Mapping[str, Names], amounts: Callable[[], np.ndarray], known: Known) -> list[Total]:
    """The totals among rows that have a period, and any of the `LABELS`.

    Args:
        amounts: gives what adds up, for each row; NaN where there is nothing.
        known: by column, the names that a fitted game has. None of these is a total. A row plainly called
            one then is, even if it has no amount.
    """
    periods = len(labels["period"].names)
    if periods < EVIDENCE and not any(map(_suggests_total, _all_names(labels))):
        return []
    values = amounts()
    totals = list(_grand_totals(labels, values))
    left = ~np.logical_or.reduce([np.zeros(len(values), bool), *(total.rows for total in totals)])
    for column in (column for column in LABELS if column in labels):
        names, codes = labels[column]
        for code in _summing(labels, column, values, left, known.get(column)):
            totals.append(Total(column, names[code], left & (codes == code)))
            left &= codes != code
    return totals if left.any() else []


def _all_names(labels: Mapping[str, Names]) -> Iterator[str]:
    return (name for names, _ in labels.values() for name in names)


def _suggests_total(name: str) -> bool:
    return is_total(name) or _EVERYONE.fullmatch(name) is not None


def _grand_totals(labels: Mapping[str, Names], values: np.ndarray) -> Iterator[Total]:
    """Rows whose period is called a total; and those without a period that sum all the rest, or one firm's."""
    names, codes = labels["period"]
    for code in np.flatnonzero([not name.isdecimal() and is_total(name) for name in names]):
        yield Total("period", names[code], codes == code)
    if (blank := (names == "")[codes]).any():
        named = np.zeros(len(codes), dtype=bool)
        for others, their_codes in labels.values():
            named |= np.array(list(map(is_total, others)))[their_codes]
        whole = np.isclose(values, np.nansum(values[~blank]), rtol=1e-3)
        summed = np.isclose(np.nansum(values[blank]), np.nansum(values[~blank]), rtol=1e-3) and np.nansum(values) > 0
        if (rows := blank & (whole | summed | (named & (blank.sum() == 1)))).any():
            yield Total("period", "", rows)


def _summing(
    labels: Mapping[str, Names], column: str, values: np.ndarray, left: np.ndarray, known: Collection[str] | None
) -> list[int]:
    """The names in this column whose rows, among those that are `left`, sum the others of their period."""
    names, codes = labels[column]
    if len(names) < 2:
        return []
    suggestive, values, codes = np.array(list(map(_suggests_total, names))), values[left], codes[left]
    beside = [part for key, part in labels.items() if key != column]
    groups = [combinations(beside)[0][left]]
    if len(beside) > 1 and suggestive.any():  # one row may sum all markets and all firms
        groups.append(labels["period"].codes[left])
    found = np.zeros(len(names), dtype=bool)
    for group in groups:
        for is_part in [np.ones(len(codes), bool), *[~suggestive[codes]] * int(suggestive.sum() > 1)]:
            checked, near, exact, varies = _sums(values, codes, len(names), group, is_part)
            found |= suggestive & (near > 0) & (near >= 0.8 * checked)
            found |= (exact >= 0.95 * checked) & (exact >= EVIDENCE) & varies
    if known is not None:
        has_values = np.bincount(codes, ~np.isnan(values), len(names)) > 0
        is_plain = np.array([_PLAIN_TOTAL.fullmatch(name) is not None for name in names])
        found = (found | (is_plain & ~has_values)) & ~np.isin(names, list(known))
    return np.flatnonzero(found).tolist()


def _sums(
    values: np.ndarray, codes: np.ndarray, count: int, group: np.ndarray, is_part: np.ndarray
) -> list[np.ndarray]:
    """For each name: in how many groups it could be the sum of the other parts, nearly is, and is up to rounding.

    Last, whether the parts' shares vary, which tells a total from a leader who always sells as much as the rest.
    """
    amounts = np.nan_to_num(values, posinf=0.0, neginf=0.0)

    def of_others(each: np.ndarray) -> np.ndarray:
        return np.bincount(group, each * is_part)[group] - each * is_part

    rest, parts, gaps = of_others(amounts), of_others(amounts != 0), of_others(np.isnan(values))
    size, miss = np.abs(amounts), np.abs(amounts - rest)
    rounding = _unit(amounts) * (parts + 1) / 2
    near = (parts > 0) & (miss <= np.clip(rounding, 0.005 * size, 0.1 * size))
    exact = (parts > 1) & (miss <= np.clip(rounding, 1e-9 * size, 0.01 * size))
    checked = (size > 0) & (near | (gaps == 0) | (amounts < rest))  # a part that is withheld may explain an excess
    tallies = [np.bincount(codes, checked & mask, count) for mask in (checked, near, exact)]
    varies = np.zeros(count, dtype=bool)
    for code in np.flatnonzero(tallies[2] >= np.maximum(0.95 * tallies[0], 1)):
        rows = exact & checked & (codes == code)
        varies[code] = np.ptp(np.sqrt(of_others(amounts**2)[rows].clip(min=0)) / size[rows]) > 1e-5
    return [*tallies, varies]


def _unit(amounts: np.ndarray) -> float:
    """The last decimal place that the numbers use."""
    sample = amounts[:: len(amounts) // 1000 + 1].clip(-1e15, 1e15)
    return next((10.0**-places for places in range(7) if (sample.round(places) == sample).all()), 0.0)
