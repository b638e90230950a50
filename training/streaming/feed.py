"""Bytes as they arrive from a file, a growing file or a pipe, and their text."""

from __future__ import annotations

import codecs
import io
import os
import re
import select
import stat
import sys
import time
from collections import Counter
from pathlib import Path
from typing import BinaryIO

from torchgames.data.encoding import detect_encoding, is_utf8
from torchgames.errors import InputError

GATHER_SECONDS, PAUSE_SECONDS = 0.2, 0.02  # a pipe gives little at a time: read on this long, unless it pauses
OVERLAP = 64  # bytes that are read again, to see that a followed file was not rewritten
FOREIGN_SHARE = 0.001  # an undecodable word in more of the first lines is a name in another code page, and not damage
_ACCENTED = re.compile(rb"[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]*")

codecs.register_error("torchgames.zero", lambda error: ("\0", getattr(error, "end", 0)))


class Feed:
    """Reads without waiting.

    Attributes:
        ended: nothing more will come.
        replaced: it ended because the followed path now holds another file.
    """

    def __init__(self, path: Path, follow: bool) -> None:
        self.path, self.piped_in = path, str(path) == "-"
        self.name = "standard input" if self.piped_in else path.name
        try:
            self.file: BinaryIO = sys.stdin.buffer if self.piped_in else path.open("rb", buffering=0)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        self.is_file = not self.file.isatty() and self.file.seekable()
        self.follow = follow and self.is_file and not self.piped_in and stat.S_ISREG(path.stat().st_mode)
        self.ended = self.replaced = False
        self._last = b""

    def read(self, limit: int) -> bytes:
        """What there is now, up to `limit` bytes."""
        if self.ended:
            return b""
        if not self.is_file:
            return self._read_pipe(limit)
        if not self.follow:
            data = self.file.read(limit)
            self.ended = not data
            return data
        moved = self._moved()  # asked first, so that what was written before the move is still read
        self.file.seek(-len(self._last), os.SEEK_CUR)
        data = self.file.read(len(self._last) + limit)
        new = data[len(self._last) :] if data.startswith(self._last) else None
        self.ended = self.replaced = new is None or (moved and not new)
        self._last = data[-OVERLAP:]
        return new or b""

    def replay(self, data: bytes) -> None:
        """Go on with these bytes as the whole input, once it has been unpacked."""
        self.close()
        self.file, self.is_file, self.ended = io.BytesIO(data), True, False

    def close(self) -> None:
        if not self.piped_in:
            self.file.close()

    def _moved(self) -> bool:
        try:
            return not os.path.samestat(self.path.stat(), os.fstat(self.file.fileno()))
        except FileNotFoundError:  # its successor is yet to be made
            return False

    def _read_pipe(self, limit: int) -> bytes:
        data, deadline, descriptor = bytearray(), time.monotonic() + GATHER_SECONDS, self.file.fileno()
        while len(data) < limit and not self.ended and time.monotonic() < deadline:
            if os.name == "posix" and not select.select([descriptor], [], [], PAUSE_SECONDS)[0]:
                break
            data += (part := os.read(descriptor, limit - len(data)))
            self.ended = not part
            if os.name != "posix":  # where a pipe cannot be asked whether it has more
                break
        return bytes(data)


class Decoder:
    """From a file's bytes to UTF-8 with \\n for every line end, and a zero for what cannot be decoded.

    Without a byte-order mark or a declared encoding, 8-bit text passes as it is, for `repaired` to judge line by line:
    the first accent may come at any time.
    """

    def __init__(self, head: bytes, name: str, declared: str | None) -> None:
        encoding = _encoding(head, name, declared)
        self._text = codecs.getincrementaldecoder(encoding)("torchgames.zero") if encoding else None
        self._first, self._after_return = True, False

    def decode(self, data: bytes) -> bytes:
        if self._text:
            data = self._text.decode(data).encode(errors="torchgames.zero")
        if not data:
            return data
        if self._first:
            data, self._first = data.removeprefix(codecs.BOM_UTF8), False
        data, self._after_return = data.removeprefix(b"\n" * self._after_return), data.endswith(b"\r")
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def repaired(data: bytes) -> bytes:
    """Lines as valid UTF-8. One that is neither that nor plausible Windows-1252 gets zeros for its bad bytes."""
    if is_utf8(data):
        return data
    return b"\n".join(line if line.isascii() else _line_text(line).encode() for line in data.split(b"\n"))


def _line_text(line: bytes) -> str:
    try:
        return line.decode("cp1252" if detect_encoding(line + b"\n", "") == "cp1252" else "utf-8")
    except (InputError, UnicodeError):
        return line.decode(errors="torchgames.zero")


def _foreign(word: bytes) -> bool:
    return len(word) > 2 and "\0" in _line_text(word)


def _encoding(head: bytes, name: str, declared: str | None) -> str | None:
    try:
        encoding = detect_encoding(head, name, declared)
    except InputError:
        lines = head.splitlines()
        unreadable = [line for line in lines if "\0" in _line_text(line)]
        words = Counter(word for line in unreadable for word in set(_ACCENTED.findall(line)) if _foreign(word))
        recurring = max(words.values(), default=0) > max(FOREIGN_SHARE * len(lines), 1)
        if recurring or 2 * len(unreadable) >= len(lines):
            raise
        return None
    return encoding if declared or encoding not in ("utf-8", "cp1252") or head.startswith(codecs.BOM_UTF8) else None
