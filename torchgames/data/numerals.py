"""Numbers as people write them: decimal commas, thousands separators, currencies, percentages and words for "missing".

Every function takes a whole Arrow array of text. A null is an empty cell.
"""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MISSING = pa.array(
    [
        *("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "missing"),
        *("-", "--", "–", "—", ".", "..", "...", "…", ":", "?", r"\n"),
        *("*", "**", "***", "(:)", "n/d", "n.d.", "k.a.", "not available"),
        *("confidential", "[confidential]", "suppressed", "withheld"),
    ]
)
_SPACERS = r" '’\x{a0}\x{2009}\x{202f}"  # these group digits whichever the decimal mark is
_EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3} ?%?$"
_GLANCE = 1000
_FLAGGED = r"(?i)^((:|\.\.) *@?[a-z]{1,3}|\( ?([cdswx]|n/?a) ?\)|\[([cxzuw]|n/?a)\]|\.[a-z])$"  # withheld, or unknown
# Statistics offices mark a break, another definition, an estimate, and what is provisional, revised or unreliable.
_FLAG = r"([\d)%])(?: [bdeprsu]{1,3}| ?\([bdeprsu]\)| ?\[[bdeprsu]\]| ?[*†]{1,3})$"
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|TRY|BRL|MXN|ARS|CLP|ZAR|"
    "AED|BDT|BGN|COP|EGP|GHS|IDR|ILS|ISK|KES|KWD|KZT|LKR|MAD|MYR|NGN|PEN|PHP|PKR|QAR|RSD|SAR|THB|TWD|UAH|UYU|VND|XOF"
)
_WORDS = r"(?i:euros?|eur|usd|gbp|chf)|[kK]r\.?|zł|Kč|Ft|S?Fr\.|Rs\.?|Rp\.?|RM|R|TL|lei|руб\.?|грн|лв\.?|円|元|원"
_CURRENCY = rf"(?:[A-Z]{{0,2}}\p{{Sc}}|{_CODES}|{_WORDS})"
_SAME_CURRENCY = {"€": "EUR", "£": "GBP", "$": "USD", "US$": "USD", "Fr.": "CHF", "zł": "PLN", "Kč": "CZK", "₹": "INR"}
_SAME_CURRENCY |= {"eur": "EUR", "Euro": "EUR", "euro": "EUR", "euros": "EUR", "usd": "USD", "gbp": "GBP"}
_GAP = r"[ \x{a0}\x{2009}\x{202f}]*"
_UNDRESSING = (  # in this order
    (_FLAG, r"\1"),
    (rf"^([(+–-]?)\$(.*\d\)?){_GAP}(?:USD|CAD|AUD|NZD|HKD|SGD|MXN)$", r"\1\2"),
    (r"^([+-]?)%([+-]?[\d.,]+)$", r"\1\2%"),  # as Turkish has it
    (rf"^{_CURRENCY}{_GAP}[-–]$|^[-–]{_GAP}{_CURRENCY}$", "0"),  # the accounting format's zero
    (rf"^([^%\pL\p{{Sc}}]*\d(?:{_GAP}[)-])?){_GAP}{_CURRENCY}{_GAP}([)-]?)$", r"\1\2"),
    (rf"^([(+–-]?){_GAP}{_CURRENCY}{_GAP}([(+–-]?{_GAP}[.,]?\d[^%]*)$", r"\1\2"),
    (rf"^\({_GAP}([\d.,].*?){_GAP}\){_GAP}(%?)$", r"-\1\2"),
    (rf"^([\d.,].*?[\d%]|\d){_GAP}([+-]){_GAP}(%?)$", r"\2\1\3"),
    (rf"^[–-]{_GAP}([.,]?\d)", r"-\1"),
)


def plain_numbers(cells: pa.Array) -> np.ndarray | None:
    """The values of a column that is written as programs write numbers, and so needs no patterns; else None."""
    with suppress(pa.ArrowInvalid):
        _to_float(cells[:_GLANCE])  # a failing cast is slow, so try a few first
        return _to_float(cells)
    return None


def parse_numbers(cells: pa.Array, decimal: str = ".") -> tuple[np.ndarray, np.ndarray]:
    """The float64 values, NaN where missing or bad, and a mask of the bad cells."""
    if decimal == "." and (values := plain_numbers(cells)) is not None:
        return values, np.zeros(len(cells), dtype=bool)
    cells = _tidy(cells)
    valid = _matches(cells, _number_pattern(decimal))
    plain = pc.if_else(valid, cells, None)
    plain = pc.replace_substring_regex(plain, f"[{_other(decimal)}{_SPACERS}]", "")
    values = _to_float(pc.replace_substring(pc.replace_substring(plain, ",", "."), "%", "e-2"))
    missing = pc.is_in(pc.utf8_lower(cells), _MISSING).to_numpy(zero_copy_only=False)
    bad = ~(valid | missing)
    bad[bad] = ~_matches(cells.filter(bad), _FLAGGED)
    return values, bad


def currencies(cells: pa.Array) -> pa.Array | None:
    """Each cell's currency, under one name for each, and null where it has none. None if no cell has one."""
    if not pc.any(pc.match_substring_regex(cells, r"[^\d.,e+-]")).as_py():
        return None
    cells = pc.replace_substring_regex(cells, rf"\$(.*(?:{_CODES}))", r"\1")  # in "$5 CAD", the code tells which dollar
    found = pc.struct_field(pc.extract_regex(cells, rf"(?P<sign>{_CURRENCY})"), "sign").dictionary_encode()
    names = [_SAME_CURRENCY.get(sign, sign) for sign in found.dictionary.to_pylist()]
    return pa.array(names).take(found.indices) if names else None


def has_flags(cells: pa.Array) -> bool:
    """Whether any number is marked, as a provisional one is in "12.5 p"."""
    return bool(_matches(pc.utf8_rtrim_whitespace(cells.fill_null("")), _FLAG).any())


def decimal_mark(cells: pa.Array) -> str | None:
    """The decimal mark of most of the first cells that can be read in only one way, such as 0,5 or 1,234,567."""
    for part in (cells[:_GLANCE], cells[_GLANCE:]):
        part = _tidy(part.filter(_has_mark(part)))
        point, comma = (_matches(part, _number_pattern(mark)) for mark in ".,")
        if (telling := np.flatnonzero(point != comma)).size:
            return "." if (point.sum(), point[telling[0]]) > (comma.sum(), comma[telling[0]]) else ","
    return None


def ambiguous(cells: pa.Array) -> np.ndarray:
    """A mask of the cells, such as 1,234, whose value depends on the decimal mark."""
    marked = _has_mark(cells)
    marked[marked] = _matches(_tidy(cells.filter(marked)), _EITHER_WAY)
    return marked


def looks_grouped(cells: pa.Array) -> bool:
    """Whether ambiguous cells would be dwarfed by the whole numbers beside them, as 1.234 is by 987."""
    sizes, marked = np.abs(parse_numbers(cells)[0]), ambiguous(cells)
    whole, fractional = sizes[~marked & (sizes > 0)], sizes[marked]
    return bool(len(whole) and len(fractional) and np.median(whole) > 10 * np.median(fractional))


def _number_pattern(decimal: str) -> str:
    group = f"[{_other(decimal)}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"  # 1,234,567 or India's 12,34,567
    plain = rf"(\d+([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+|{_GAP}%)?"
    return rf"(?i)^[+-]?({plain}|({grouped})([{decimal}]\d*)?({_GAP}%)?|inf|infinity)$"


def _other(decimal: str) -> str:
    return "," if decimal == "." else "."


def _has_mark(cells: pa.Array) -> np.ndarray:
    """A cheap test that spares a column of whole numbers the patterns."""
    marked = pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ","))
    return marked.fill_null(False).to_numpy(zero_copy_only=False, writable=True)


def _tidy(cells: pa.Array) -> pa.Array:
    """Drop padding, a spreadsheet's leading apostrophe, a currency and a flag, and put any kind of minus in front."""
    cells = pc.utf8_ltrim(pc.utf8_trim_whitespace(cells.fill_null("")), "'")
    if pc.string_is_ascii(cells).false_count:
        cells = pc.replace_substring(pc.replace_substring_regex(cells, "[−‐‑‒－]", "-"), "％", "%")
    if (dressed := _matches(cells, r"[^\d.,e+% -]|[ \d%][+-] ?%?$|^- |^[+-]?%")).any():
        plain = cells.filter(dressed)
        for pattern, replacement in _UNDRESSING:
            plain = pc.replace_substring_regex(plain, pattern, replacement)
        cells = pc.replace_with_mask(cells, dressed, plain)
    return cells


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _to_float(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
