"""An input as pieces of a table, and the place in it that a checkpoint records."""

from __future__ import annotations

import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchgames.data.archives import unpacked
from torchgames.data.cells import TEXT, count_lines
from torchgames.data.header import Dialect
from torchgames.data.json_lines import is_json_lines
from torchgames.data.reshape import drop_empty
from torchgames.data.sources import is_text, read_bytes
from torchgames.data.table_format import TableFormat, check_size
from torchgames.errors import FitWarning, InputError
from training.streaming.feed import Decoder, Feed, repaired
from training.streaming.parsing import Piece, Reject, detect, parse

HEAD_BYTES, LEAST_HEAD = 2**18, 16
MAX_LINE = 2**24
BYTES_PER_ROW = 64  # of a table that is read whole, to take about as many rows at a time as of text


@dataclass
class Place:
    """How far an input has been read. Its text is counted as `Decoder` gives it, and stored as Latin-1.

    Attributes:
        opening: its text up to the end of its first row, by which it is known again.
        offset, checksum, lines: of all that is used up. A table that is read whole counts rows, and has no dialect.
        tail: what was read beyond that; `ended` tells whether the input stopped there.
    """

    name: str = ""
    opening: str = ""
    dialect: Dialect | None = None
    offset: int = 0
    checksum: int = 0
    lines: int = 0
    tail: str = ""
    ended: bool = False


class Source:
    """Goes on from `place` if the input opens as the earlier one did. Any other input follows that one."""

    def __init__(self, path: Path, format: TableFormat, follow: bool, place: Place) -> None:
        self.path, self.format, self.follow, self.place = path, format, follow, place
        self._opens = False
        self._open()

    def _open(self) -> None:
        self.feed = Feed(self.path, self.follow)
        self._buffer, self._placed = b"", False
        self._decoder: Decoder | None = None
        self._whole: Piece | None = None
        self._skipped: tuple[int, int] | None = None  # the size and checksum of what was passed over so far

    @property
    def ended(self) -> bool:
        if self._whole is not None:
            return self.place.offset == len(self._whole.text)
        return self.feed.ended and not self.feed.replaced

    def read(self, limit: int) -> list[Piece] | None:
        """The next pieces, of about `limit` bytes; None if nothing has arrived."""
        if self._whole is not None:
            return [self._next_rows(self._whole, limit // BYTES_PER_ROW + 1)]
        if self.feed.replaced:
            self.feed.close()
            self._open()
        data = self.feed.read(limit if self._placed else HEAD_BYTES * (1 if self._skipped is None else 16))
        if not data and not self.feed.ended:
            return None
        self._buffer += self._decoder.decode(data) if self._decoder else data
        if self._decoder is None:
            if len(self._buffer) < LEAST_HEAD and not self.feed.ended:
                return []
            if self._needs_whole():
                return self._read_whole()
            self._decoder = Decoder(self._buffer, self.feed.name, self.format.encoding)
            self._buffer = self._decoder.decode(self._buffer)
        pieces = [] if self._placed else self._find_place()
        if self._placed:
            pieces += self._next_lines()
        if len(self._buffer) > MAX_LINE:
            raise InputError(f"{self.feed.name}: found no header, or no end of a row, within {MAX_LINE:,} bytes")
        return pieces

    def tail(self) -> list[Piece]:
        """What lies beyond the last complete row of the input, read as if nothing more will come."""
        place = self.place
        if not place.tail.strip() or place.dialect is None:
            return []
        data, cut = place.tail.encode("latin-1"), b""
        if not place.ended:
            data, _, cut = data.rpartition(b"\n")
        piece, used = parse(repaired(data + b"\n"), place.lines, place.name, place.dialect, final=True)
        if cut.strip():
            line = place.lines + 1 + (used if data else 0)
            piece.rejects.append(Reject(line, "the line was cut off", repaired(cut).decode()))
        return [piece]

    def close(self) -> None:
        self.feed.close()

    def _find_place(self) -> list[Piece]:
        opening = self.place.opening.encode("latin-1")
        if self._skipped is None and opening and opening.startswith(self._buffer[: len(opening)]):
            if len(self._buffer) < len(opening):
                return []
            self._skipped = (0, 0)
        if self._skipped is None:
            return self._begin_text()
        size, checksum = self._skipped
        known, self._buffer = self._buffer[: self.place.offset - size], self._buffer[self.place.offset - size :]
        self._skipped = size, checksum = size + len(known), zlib.crc32(known, checksum)
        self._placed = size == self.place.offset
        if (self._placed and checksum != self.place.checksum) or (not self._placed and self.ended):
            raise self._changed(shorter=not self._placed)
        return []

    def _begin_text(self) -> list[Piece]:
        text, ended = self._buffer, self.feed.ended
        head = repaired(text + b"\n" if ended else text[: text.rfind(b"\n") + 1])
        if (found := detect(head, self.feed.name, self.format, ended, self.place.dialect)) is None:
            return []
        dialect, above = found
        self._buffer = text.split(b"\n", above)[-1]
        offset = len(text) - len(self._buffer)
        first_row = self._buffer.lstrip().partition(b"\n")[0]
        opening = text[: text.index(first_row, offset) + len(first_row)].decode("latin-1")
        return self._begin(Place(self.feed.name, opening, dialect, offset, zlib.crc32(text[:offset]), above))

    def _begin(self, place: Place) -> list[Piece]:
        left = self.tail()
        if self.place.opening:
            warnings.warn(f"{place.name} is a new input, taken to follow the earlier one.", FitWarning, stacklevel=1)
        self.place, self._placed, self._opens = place, True, True
        return left

    def _next_lines(self) -> list[Piece]:
        place, pieces = self.place, []
        if lines := self._buffer[: self._buffer.rfind(b"\n") + 1]:
            assert place.dialect is not None
            piece, used = parse(repaired(lines), place.lines, place.name, place.dialect)
            if used < count_lines(lines):
                lines = lines[: len(lines) - len(lines.split(b"\n", used)[-1])]
            self._buffer, pieces = self._buffer[len(lines) :], [self._marked(piece)]
            place.offset, place.lines = place.offset + len(lines), place.lines + used
            place.checksum = zlib.crc32(lines, place.checksum)
        place.tail, place.ended = self._buffer.decode("latin-1"), self.feed.ended
        return pieces

    def _needs_whole(self) -> bool:
        """Wide JSON Lines too, as only all of its lines tell which firms there are."""
        plain = self._buffer[:256].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
        return not is_text(self._buffer) or (self.format.wide and is_json_lines(plain, self.feed.name))

    def _read_whole(self) -> list[Piece]:
        if self.feed.follow:
            raise InputError(
                f"{self.feed.name} can only be read whole; --follow needs plain CSV, or JSON Lines in long form"
            )
        data = bytearray(self._buffer)
        while not self.feed.ended:
            data += self.feed.read(MAX_LINE)
            check_size(self.feed.name, size=len(data))
        content = unpacked(bytes(data), self.feed.name, self.format.sheet)
        self._buffer = content[:HEAD_BYTES]
        if not self._needs_whole():
            self._buffer = b""
            self.feed.replay(content)
            return []
        cells = drop_empty(read_bytes(content, self.feed.name, self.format))
        spelled = [pc.coalesce(column.text, column.floats.cast(TEXT)).fill_null("") for column in cells.columns]
        text = pc.binary_join_element_wise(*spelled, pa.scalar(",", TEXT)) if spelled else pa.array([], TEXT)
        self._whole = Piece(cells, text, cells.headers, [])
        opening = ascii([cells.headers, text[:1].to_pylist()])
        if opening != self.place.opening:
            return self._begin(Place(cells.name, opening))
        if _checksum(text[: self.place.offset], 0) != self.place.checksum:
            raise self._changed(shorter=len(text) < self.place.offset)
        return []

    def _next_rows(self, whole: Piece, count: int) -> Piece:
        place = self.place
        rows = np.arange(place.offset, min(place.offset + count, len(whole.text)))
        piece = whole._replace(cells=whole.cells.take(rows), text=whole.text.take(rows))
        place.offset, place.checksum = place.offset + len(rows), _checksum(piece.text, place.checksum)
        return self._marked(piece)

    def _marked(self, piece: Piece) -> Piece:
        opens, self._opens = self._opens, False
        return piece._replace(
            opens=opens, whole=self._whole is not None or (self.feed.is_file and not self.feed.follow)
        )

    def _changed(self, shorter: bool) -> InputError:
        how = "is shorter than" if shorter else "differs from"
        return InputError(
            f"{self.feed.name} starts like the input of this run, but {how} what was already learned from it. "
            "Restore it, give only the new periods, or choose another --out to start over."
        )


def _checksum(rows: pa.Array, earlier: int) -> int:
    for row in rows.cast(pa.large_binary()).to_pylist():
        earlier = zlib.crc32(row, earlier)
    return earlier
