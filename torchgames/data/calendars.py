"""Labels of two numbers, whose calendar only the whole column shows: 2020-05 is a week if 2020-45 is there too."""

import re
from collections.abc import Sequence

from torchgames.data import dates

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_NUMBERED = [re.compile(form, re.A) for form in (_YEAR + r"[-/:_ ](?P<part>\d{1,4})", r"(?P<part>\d\d?)[-/ ]" + _YEAR)]
_SHORT_MONTH = re.compile(r"(?P<month>\d\d?)[-/](?P<year>\d\d)", re.A)
_YEAR_AND_NAME = re.compile(r"(?P<year>\d\d?)[- ](?P<month>[^\W\d]{3,})")
_COMPACT = {
    "day-first": re.compile(r"(?P<day>\d\d?)(?P<month>0[1-9]|1[0-2])" + _YEAR, re.A),
    "month-first": re.compile(r"(?P<month>0?[1-9]|1[0-2])(?P<day>\d\d)" + _YEAR, re.A),
    "year-first": re.compile(_YEAR + r"(?P<month>0[1-9]|1[0-2])(?P<day>\d\d)", re.A),
}


def respelled(labels: Sequence[str]) -> list[str] | None:
    """The labels in a form that can be read one by one; None if they show no such calendar."""
    if len(labels) < 2:
        return None
    for pattern in _NUMBERED:
        if found := _all_like(pattern, labels):
            return _parts_of_years(found)
    found = _all_like(_SHORT_MONTH, labels) or _all_like(_YEAR_AND_NAME, labels)
    return _run_of_months([dates.joined(each.groupdict()) for each in found]) if found else None


def compact_days(labels: Sequence[str], order: dates.Order) -> list[str] | None:
    """Labels such as 31012020 in ISO form; None unless all are days. A spreadsheet may have dropped a leading zero."""
    found = _all_like(_COMPACT[order], labels) if labels else []
    days = [f"{each['year']}-{int(each['month']):02}-{int(each['day']):02}" for each in found]
    return days if days and all(dates.seconds(day) is not None for day in days) else None


def _all_like(pattern: re.Pattern[str], labels: Sequence[str]) -> list[re.Match[str]]:
    found = list(filter(None, map(pattern.fullmatch, labels))) if pattern.fullmatch(labels[0]) else []
    return found if len(found) == len(labels) else []


def _parts_of_years(found: list[re.Match[str]]) -> list[str] | None:
    """Years such as 2019/20, quarters, weeks, or days of the year. One number above 12 may be a mistyped month."""
    pairs = [(int(each["year"]), int(each["part"])) for each in found]
    parts = {part for _, part in pairs}
    if all(part in (year + 1, (year + 1) % 100) for year, part in pairs):
        return [f"{year}/{year + 1}" for year, _ in pairs]
    if parts == {1, 2, 3, 4} and len(pairs) > 4 and len(found[0]["part"]) == 1:
        return [f"{year}Q{part}" for year, part in pairs]
    if sum(part > 12 for part in parts) < 2 or max(parts) > 366:
        return None
    if max(parts) <= 53:
        return [f"{year}-W{part:02}" for year, part in pairs]
    return [dates.iso((dates.seconds(f"{year}-01-01") or 0) + (day - 1) * 86_400) for year, day in pairs]


def _run_of_months(months: list[str]) -> list[str] | None:
    """03/19 or 19-Mar might be a day without a year, unless the labels make an unbroken run over several years."""
    if (
        len(months) < 3
        or len({month[:4] for month in months}) < 2
        or any(dates.seconds(month) is None for month in months)
    ):
        return None
    counted = {12 * int(month[:4]) + int(month[5:]) for month in months}
    return months if max(counted) - min(counted) < len(counted) else None
