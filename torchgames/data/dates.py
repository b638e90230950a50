"""Dates as people write them. Each is read as the second at which it starts, counted from 1970 in UTC."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Literal

Order = Literal["day-first", "month-first", "year-first"]
Moment = int | float | Decimal  # exact where it can be, so that only equal times compare equal

PARTS = ("year", "quarter", "month", "week", "day", "hour")  # columns that may stand for `period` together
_MONTHS = (  # in English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTH = {
    name: number
    for number, names in enumerate(_MONTHS, 1)
    for full in names.split()
    for name in (full, full[:3], full[:4], full[:5])
    if name != "jui"  # juin or juillet
}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_EPOCH, _DAY = datetime(1970, 1, 1, tzinfo=UTC), 86_400
_LAST_SHORT_YEAR = 2049
_LABELS_KEPT = 2**14  # a learner asks about the same recent labels again and again
_NUMERIC = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)", re.ASCII)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d)?(Z|[+-]\d\d:\d\d)?)?)?|\d{8}T\d{4}(\d\d)?Z?", re.ASCII)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_RESPELLINGS = [
    (re.compile(pattern), plain)
    for pattern, plain in (
        (_WEEKDAY.pattern, ""),
        (r"^(\d{4}-\d\d-\d\d)(/| - | to )\d{4}-\d\d-\d\d$", r"\1"),  # a span, as pandas writes a week
        (r"^(\w+ \d\d?) (\d\d:[\d:]+(?: [a-z]+)?) (\d{4})$", r"\1 \3 \2"),  # as C's ctime writes
        (r"^(?:[fc]y ?(\d{4})(?:[-/]\d\d)?|((?:19|20)\d\d)[-/](?:19|20)\d\d)$", r"\1\2-01"),
        (r"(?<![a-z])[fc]y ?(?=\d)|(?<=\d) ?[月日월일]$|\.$", ""),  # a fiscal year counts as a calendar year
        (r"(?<=\d) ?[年月년월] ?(?=\d)", "-"),
    )
]
_CLOCK = re.compile(
    r"(?:t|,? |:|_)(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d{1,12})?))?|h|(?= ?[ap]m))"
    rf" ?(?P<half>[ap]m)? ?(?P<zone>{'|'.join(_ZONES)})?(?:(?P<east>[+-]\d\d):?(?P<past>\d\d)?)?$",
    re.ASCII,
)
_FIELDS = {
    "year": r"(?P<year>[12]\d{3})",
    "any_year": r"'?(?P<year>[12]\d{3}|\d\d)",
    "month": r"(?P<month>\d\d?)",
    "name": rf"(?P<month>{'|'.join(_MONTH)})\.?",
    "day": r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?",
    "quarter": r"0?(?P<quarter>[1-4])",
    "q": r"(?:[qtk]|qtr|quarter|quartal|trimestre)\.? ?",
    "half": r"(?P<half>[12])",
    "week": r"(?:[kc]?w|wk|week|woche|semaine|semana)\.? ?(?P<week>\d\d?)",
    "_": r"(?:[-/._ ]|[,.] )",
    "__": r"(?:[-/._: ]|, )?",  # the same, but optional
}
_SPELLINGS = [
    re.compile(form.format(**_FIELDS), re.ASCII)
    for form in (
        "{year}{_}{month}{_}{day}",
        r"{year}(?=\d\d\d\d$){month}{day}",
        "{year}{_}{name}{_}{day}",
        "{day}{__}{name}{__}{any_year}",
        "{name}{_}{day}{_}{any_year}",
        "{year}(?:{_}|:|{__}m){month}",
        "m?{month}{_}{year}",
        "{name}{__}{any_year}",
        "{year}{__}{name}",
        "{any_year}{__}{q}{quarter}",
        "{q}{quarter}{__}{any_year}",
        "{quarter}(?:st|nd|rd|th|\\.)? ?{q}{__}{any_year}",
        "{year}{__}[hs]{half}",
        "h{half}{__}{any_year}",
        r"{year}{__}{week}(?:-(?P<weekday>\d))?",
        "{week}{_}{year}",
    )
]


@lru_cache(maxsize=_LABELS_KEPT)
def seconds(label: str, order: Order | None = None) -> Moment | None:
    """None if the label is no date. One such as 01/02/2020 is a date only in a given `order`."""
    with suppress(ValueError, OverflowError):
        if _ISO.fullmatch(label) and not label.startswith("24", 11):
            moment = datetime.fromisoformat(label)
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(seconds=1)
        if (found := _moment(text := " ".join(label.lower().split()), order)) is not None:
            return found
        for pattern, plain in _RESPELLINGS:
            text = pattern.sub(plain, text)
        return _moment(text, order)
    return None


@lru_cache(maxsize=_LABELS_KEPT)
def needs_order(label: str) -> bool:
    """Whether it is three numbers of which the first is not plainly a year."""
    return _NUMERIC.match(label if label[:1].isdigit() else _WEEKDAY.sub("", label.lower())) is not None


@lru_cache(maxsize=_LABELS_KEPT)
def iso(moment: Moment) -> str:
    return (_EPOCH + timedelta(seconds=float(moment))).replace(tzinfo=None).isoformat().removesuffix("T00:00:00")


def joined(parts: Mapping[str, str]) -> str:
    """One label from the cells of some of the `PARTS`; empty if any of them is."""
    if not all(parts.values()):
        return ""
    number = {name: re.sub(r"^[qmw]0?(?=\d)|\.0$", "", text.lower()) for name, text in parts.items()}
    if re.fullmatch(r"\d\d?", number["year"], re.ASCII):
        number["year"] = str(_year(number["year"]))
    if "month" in parts:
        number["month"] = str(_MONTH.get(number["month"].rstrip("."), number["month"]))
    forms = {"quarter": "Q{}", "month": "-{:0>2}", "week": "-W{:0>2}", "day": "-{:0>2}", "hour": " {:0>2}:00"}
    return "".join(forms.get(name, "{}").format(number[name]) for name in PARTS if name in parts)


def _moment(text: str, order: Order | None) -> Moment | None:
    clock = _CLOCK.search(text)
    if day := _day(text[: clock.start()] if clock else text, order):
        return (day - _EPOCH.date()).days * _DAY + (_time_of_day(clock) if clock else 0)
    return None


def _day(text: str, order: Order | None) -> date | None:
    if numeric := _NUMERIC.fullmatch(text):
        if order is None or (order == "year-first" and len(numeric[4]) > 2):
            return None
        places = {"day-first": (4, 3, 1), "month-first": (4, 1, 3), "year-first": (1, 3, 4)}[order]
        year, month, day = numeric.group(*places)
        return date(_year(year), int(month), int(day))
    found = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if found is None:
        return None
    part = {name: value for name, value in found.groupdict().items() if value}
    if "week" in part:
        return _week(_year(part["year"]), int(part["week"]), int(part.get("weekday", 1)))
    first_month = 3 * int(part.get("quarter", 1)) + 6 * int(part.get("half", 1)) - 8
    number = _MONTH.get(part.get("month", "")) or int(part.get("month", first_month))
    return date(_year(part["year"]), number, int(part.get("day", 1)))


def _year(text: str) -> int:
    return int(text) if len(text) == 4 else _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - int(text)) % 100


def _week(year: int, week: int, weekday: int) -> date:
    """Other calendars have a week 0, or a week 53 where ISO has none. Those fall just before ISO's week 1."""
    if week == 0:
        return date.fromisocalendar(year, 1, 1) - timedelta(days=1)
    if week == 53 and date(year, 12, 28).isocalendar().week == 52:
        return date.fromisocalendar(year, 52, 6)
    return date.fromisocalendar(year, week, weekday)


def _time_of_day(clock: re.Match[str]) -> Moment:
    hour = int(clock["hour"])
    if hour > (12 if clock["half"] else 24):
        raise ValueError("no such hour")
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    east = clock["east"] or f"{_ZONES.get(clock['zone'], 0):+}"
    minutes = 60 * (hour - int(east)) + int(clock["minute"] or 0) - int(east[0] + (clock["past"] or "0"))
    return 60 * minutes + (Decimal if "." in (second := clock["second"] or "0") else int)(second)
