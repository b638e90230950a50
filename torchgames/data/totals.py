"""Finds the rows that sum others. A name alone never makes a firm a total: the sums must hold too."""

import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from torchgames.data.cells import Names, combinations
from torchgames.data.table_format import quoted
from torchgames.errors import FitWarning

LABELS = ("firm", "player", "market")
EVIDENCE = 5  # sums that must hold, for a name that does not suggest a total
_TOTAL = re.compile(
    r"(?i)\b((sub|grand)?-?totals?|^sum$|summe|(ins)?gesamt(ergebnis|summe)?|totaa?le?|razem|итого|всего)\b|合计|合計|总计"
)
_EVERYONE = re.compile(r"(?i)(all|alle|sum|overall|industry|whole|entire|aggregate|combined|average|mean)\b.*|market|")
_PLAIN_TOTAL = re.compile(r"(?i)(grand |market |industry )?totals?|sum|summe|gesamt|all( firms| markets)?")
_MEAN = re.compile(r"(?i)(market |industry )?(average|mean)( of .*)?")
_ALL_PERIODS = re.compile(r"(?i)all( (period|year|quarter|month|week|day)s)?|overall|average|mean")
_WORD = re.compile(r"[^\W\d]{2}")  # few labels have one, and it is far quicker to look for
UNLISTED = 0.5  # a total may exceed the listed parts by this share of them, for the firms that are not listed

Known = Mapping[str, Collection[str]]


class Total(NamedTuple):
    """The `rows`, as a mask, that have this `name` in this `column`."""

    column: str
    name: str
    rows: np.ndarray

    def __str__(self) -> str:
        rows = f"{self.rows.sum():,} row(s)"
        which = f"of the {self.column} {quoted(self.name)}" if self.name else f"without a {self.column}"
        return f"left out {rows} {which}, as {'the mean' if _MEAN.fullmatch(self.name) else 'a total'} of the others"


def is_total(name: str) -> bool:
    return _TOTAL.search(name) is not None


def is_of_all_periods(label: str) -> bool:
    return _WORD.search(label) is not None and (is_total(label) or _ALL_PERIODS.fullmatch(label) is not None)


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
    for code in np.flatnonzero(list(map(is_of_all_periods, names))):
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
    found, is_above = np.zeros((2, len(names)), dtype=bool)
    is_mean = np.array([_MEAN.fullmatch(name) is not None for name in names])
    for group in groups:
        for is_part in [np.ones(len(codes), bool), *[~suggestive[codes]] * int(suggestive.sum() > 1)]:
            sums = _sums(values, codes, is_mean, group, is_part)
            found |= suggestive & (sums.near > 0) & (sums.near >= 0.8 * sums.checked)
            found |= (sums.exact >= 0.95 * sums.checked) & (sums.exact >= EVIDENCE) & sums.varies
            is_above |= (sums.above >= 0.95 * sums.checked) & (sums.above >= EVIDENCE)
    is_plain = np.array([_PLAIN_TOTAL.fullmatch(name) is not None for name in names])
    if known is not None:
        has_values = np.bincount(codes, ~np.isnan(values), len(names)) > 0
        is_new = ~np.isin(names, list(known))
        found, is_above = (found | (is_plain & ~has_values)) & is_new, is_above & is_new
    for name in names[is_plain & is_above & ~found]:
        notice = (
            f"{quoted(name)} is always somewhat more than the sum of the others, and counts as a {column}. If it is a "
            "total that covers unlisted ones too, remove it."
        )
        warnings.warn(notice, FitWarning, stacklevel=2)
    return np.flatnonzero(found).tolist()


class _Sums(NamedTuple):
    """For each name: in how many groups it could be the sum of the other parts, nearly is, is up to rounding, and is
    somewhat more. Last, whether the parts' shares vary, which tells a total from a leader who matches the rest."""

    checked: np.ndarray
    near: np.ndarray
    exact: np.ndarray
    above: np.ndarray
    varies: np.ndarray


def _sums(values: np.ndarray, codes: np.ndarray, is_mean: np.ndarray, group: np.ndarray, is_part: np.ndarray) -> _Sums:
    """A name that `is_mean` is compared with the others' mean."""
    amounts, count = np.nan_to_num(values, posinf=0.0, neginf=0.0), len(is_mean)

    def of_others(each: np.ndarray) -> np.ndarray:
        return np.bincount(group, each * is_part)[group] - each * is_part

    rest, parts, gaps = of_others(amounts), of_others(amounts != 0), of_others(np.isnan(values))
    if is_mean.any():
        rest = np.where(is_mean[codes], rest / of_others(~np.isnan(values)).clip(min=1), rest)
    size, miss = np.abs(amounts), np.abs(amounts - rest)
    rounding = _unit(amounts) * (parts + 1) / 2
    is_whole = np.bincount(codes, amounts % 1, count) == 0  # a total may be shown with fewer decimals than its parts
    near = (parts > 0) & (miss <= np.clip(rounding + is_whole[codes] / 2, 0.005 * size, 0.1 * size))
    exact = (parts > 1) & (miss <= np.clip(rounding, 1e-9 * size, 0.01 * size))
    above = (parts > 1) & (amounts >= rest - rounding) & (miss <= UNLISTED * rest)
    checked = (size > 0) & (near | (gaps == 0) | (amounts < rest))  # a part that is withheld may explain an excess
    tallies = [np.bincount(codes, checked & mask, count) for mask in (checked, near, exact, above)]
    varies = np.zeros(count, dtype=bool)
    for code in np.flatnonzero(tallies[2] >= np.maximum(0.95 * tallies[0], 1)):
        rows = exact & checked & (codes == code)
        varies[code] = np.ptp(np.sqrt(of_others(amounts**2)[rows].clip(min=0)) / size[rows]) > 1e-5
    return _Sums._make([*tallies, varies])


def _unit(amounts: np.ndarray) -> float:
    """The last decimal place that the numbers use."""
    sample = amounts[:: len(amounts) // 1000 + 1].clip(-1e15, 1e15)
    return next((10.0**-places for places in range(7) if (sample.round(places) == sample).all()), 0.0)
