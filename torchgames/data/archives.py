"""Unpacks a compressed file, within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO

from torchgames.data.table_format import check_size, listed
from torchgames.errors import InputError

ZIP = b"PK\x03\x04"
_PACKED = re.compile(rb"\x1f\x8b|BZh[1-9]1AY&SY|\xfd7zXZ\x00|PK\x03\x04")
_TABLES = (".csv", ".tsv", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".dta", ".tntp")
_CHUNK = 2**24


def is_packed(head: bytes) -> bool:
    """A workbook counts too: only the end of a zip file tells what it holds."""
    return _PACKED.match(head) is not None


def unpacked(data: bytes, name: str, member: str | None = None) -> bytes:
    """What gzip, bzip2, xz or zip has packed; any other data as it is. `member` picks among a zip file's tables."""
    if not is_packed(data):
        return data
    try:
        if not data.startswith(ZIP):
            opened = {b"\x1f": gzip.open, b"B": bz2.open, b"\xfd": lzma.open}[data[:1]]
            return _read(opened(io.BytesIO(data)), name)  # type: ignore[operator]
        if not zipfile.is_zipfile(io.BytesIO(data)):
            raise InputError(f"{name} is not a readable xlsx workbook or zip file: it is cut short. Save it again.")
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if any(entry.startswith("xl/") for entry in archive.namelist()):
                return data
            return _read(archive.open(_choose(archive.namelist(), name, member)), name)
    except (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error, UnicodeError) as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Pack it again, or unpack it yourself.") from error


def _read(file: IO[bytes], name: str) -> bytes:
    with file:
        while file.read(_CHUNK):  # measured first, so that a small file cannot fill the memory
            check_size(f"{name}, unpacked,", size=file.tell())
        file.seek(0)
        return file.read()


def _choose(entries: list[str], name: str, member: str | None) -> str:
    if "mimetype" in entries or "[Content_Types].xml" in entries:
        raise InputError(f"{name} is an office document, but not an xlsx workbook. Save the table as xlsx or CSV.")
    files = [entry for entry in entries if not entry.endswith("/") and not re.search(r"(^|/)(\.[^/]|__MACOSX)", entry)]
    tables = [file for file in files if file.lower().endswith(_TABLES)]
    tables = tables or [file for file in files if not re.search(r"(?i)readme|licen[cs]e|\.(pdf|md)$", file)] or files
    chosen = [file for file in files if member in (file, PurePosixPath(file).name)] or tables
    if len(chosen) != 1:
        raise InputError(
            f"{name} holds {listed(tables)}. Choose one with --sheet." if tables else f"{name} holds no file."
        )
    return chosen[0]
