"""From bytes to text: which encoding a file is in."""

import codecs
import io
import re
from itertools import islice

from torchgames.data.table_format import quoted
from torchgames.errors import InputError

_BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}

_UTF8_LETTER = re.compile(rb"[A-Za-z]\xc3[\x80-\xbf]|\xc3[\x80-\xbf][a-z]")  # an accented letter inside a word

# Nearly any bytes decode as cp1252, but another code page's text comes out as words that no Western language spells.
_WESTERN_ALPHABETS = ("àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúüºª", "áàâãçéêíóôõúºª", "àçèéìíïòóùú", "åäæéöø")
_WORD = re.compile(r"[A-Za-z\x80-\U0010ffff]+")
_PUNCTUATION = re.compile(r"[\xa0–—]|(?<=[A-Za-z])[’´](?=\w)")
_OPENING, _CLOSING = "€«“‘¿¡", "€»”’®™…°"
_SYMBOLS = re.compile(r"[€£¥§©®°±×·•½²³]|°[CF]|[kc]?m[²³]|µ[gml]")
_LINES_JUDGED = 200_000


def is_utf8(data: bytes) -> bool:
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        return False
    return True


def detect_encoding(head: bytes, name: str, declared: str | None = None) -> str:
    """The encoding of a file that starts with `head`, which may end in the middle of a character.

    A byte-order mark outranks `declared`, and decodes to U+FEFF for the caller to drop.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if declared:
        return declared
    start = head[:1024]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:  # digits and delimiters have one zero byte in UTF-16
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x00-\x08]", start)) > 4 + len(start) / 100:
        raise InputError(f"{name} is not text. Save the table as CSV, TSV, JSON Lines, Parquet, Stata or xlsx.")
    try:
        if not head.isascii():
            codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        if _UTF8_LETTER.search(head):
            return "utf-8"  # with a damaged or foreign part, which decoding will point at
        _require_western(head.decode("cp1252", errors="replace"), name)
        return "cp1252"
    return "utf-8"


def to_utf8(data: bytes, name: str, declared: str | None = None) -> bytes:
    """A whole file as valid UTF-8, with no byte-order mark and with \\n for every line end."""
    encoding = detect_encoding(data, name, declared)
    if encoding != "utf-8" or not data.isascii():
        try:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeError as error:
            before = data[: getattr(error, "start", 0)].decode("latin-1" if encoding == "utf-8" else encoding, "ignore")
            raise InputError(
                f"{name}, line {_last_line(before)}: the text is not valid {encoding}. "
                "Retype that line, or if the whole file is in another encoding, name it with --encoding."
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (zero := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, zero) + 1
        raise InputError(f"{name}, line {line}: found a zero byte. Remove it, or name the right --encoding.")
    return data


def _require_western(text: str, name: str) -> None:
    lines = ((number, line) for number, line in enumerate(io.StringIO(text, newline=None), 1) if not line.isascii())
    seen: set[str] = set()
    for number, line in islice(lines, _LINES_JUDGED):
        for word in _WORD.findall(line):
            if word not in seen and not all(map(_is_western, _PUNCTUATION.split(word))):
                raise InputError(
                    f"{name}, line {number}: the file is not UTF-8, and as Western text it would read {quoted(word)}. "
                    "Name its encoding, such as --encoding cp1250 (Central European), cp1251 (Cyrillic) or "
                    "cp1252 (Western), or save it as UTF-8."
                )
            seen.add(word)


def _is_western(word: str) -> bool:
    letters = word.lstrip(_OPENING).rstrip(_CLOSING)
    if letters.isascii() or _SYMBOLS.fullmatch(word):
        return True
    accented = {letter for letter in letters.lower() if not letter.isascii()}
    return (
        any(accented <= set(alphabet) for alphabet in _WESTERN_ALPHABETS)
        and not re.search(r"[^A-Za-z]{3}|^[^A-Za-z]{2}$|[a-z][À-ÞŒŸ]", letters)  # another script, or a stray capital
    )


def _last_line(text: str) -> int:
    return len(re.findall(r"\r\n?|\n", text)) + 1
