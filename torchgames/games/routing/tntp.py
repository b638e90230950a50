"""Readers for the files of Transportation Networks for Research: networks, trips and flows."""

from __future__ import annotations

import math
import re
import warnings
from array import array
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchgames.data.archives import unpacked
from torchgames.data.encoding import to_utf8
from torchgames.data.sources import read_up_to
from torchgames.data.table_format import quoted
from torchgames.errors import FitWarning, InputError

File = str | PathLike[str]

MAX_BYTES = 2**28
MAX_NODE = 10**15  # floats hold whole numbers up to here

SPELLINGS = {
    "from": ("from", "init_node", "tail", "from_node", "init"),
    "to": ("to", "term_node", "head", "to_node", "term"),
    "flow": ("flow", "volume", "count"),
    "capacity": ("capacity",),
    "length": ("length",),
    "free_flow_time": ("free_flow_time", "fftt", "fft", "ftime"),
    "toll": ("toll",),
}
_OUR_NAME = {spelling: name for name, spellings in SPELLINGS.items() for spelling in spellings}
_NETWORK_ORDER = ("from", "to", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "type")
_FLOW_ORDER = ("from", "to", "flow")
_NODES = ("from", "to", "origin", "destination")
_USUAL_B, _FOLDED_B = 0.15, 1e-3  # the delay at capacity in the BPR curve, and a b too small to be one
_UNCOUNTED = ("", "na", "n/a", "nan", "-", "?")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_TAG = re.compile(r"<([^<>]*)>(.*)")
_PHRASE = re.compile(
    r"(?<=init|term|from|link|free|peed) (?=node|type|flow|limit)|(?<=\bto) (?=node)|(?<=flow) (?=time)"
)


class Rows(NamedTuple):
    """Columns of numbers under our names, and the line that each row came from."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray


class Network(NamedTuple):
    """A network file. The weights are None unless it states them."""

    links: Rows
    first_thru_node: int
    length_weight: float | None
    toll_weight: float | None


def read_network(path: File, encoding: str | None = None) -> Network:
    """The links' from, to, capacity, length, free_flow_time, and any toll."""
    file = _Text.open(path, encoding)
    links = file.table("network", _NETWORK_ORDER, _NETWORK_ORDER[:5], optional=("toll",))
    if (stated := file.tag("NUMBER OF LINKS")) not in (None, len(links.lines)):
        raise file.error(
            file.tags["NUMBER OF LINKS"][0],
            f"it states {stated:.0f} links, but the file has {len(links.lines)}. Restore it, or correct the number",
        )
    if (links.columns["capacity"] == 1).any():
        _unfold_capacities(file, links.columns["capacity"])
    if closed := int(np.isinf(links.columns["free_flow_time"]).sum()):
        notice = f"{file.name}: {closed:,} link(s) have an infinite free-flow time, and count as closed."
        warnings.warn(notice, FitWarning, stacklevel=2)
    first_thru_node = min(int(file.tag("FIRST THRU NODE") or 0), MAX_NODE)
    return Network(links, first_thru_node, file.tag("DISTANCE FACTOR"), file.tag("TOLL FACTOR"))


def _unfold_capacities(file: _Text, capacity: np.ndarray) -> None:
    """Some networks give a capacity of 1, and a `b` of 0.15 / capacity^power. Nothing else reads `b` and `power`."""
    try:
        *_, b, power = file.table("network", _NETWORK_ORDER, _NETWORK_ORDER[:7]).columns.values()
    except InputError:  # the file does without them
        return
    if set(_NETWORK_ORDER[:5]) <= set(file.header) and not {"b", "power"} <= set(file.header):
        return
    congests = (b > 0) & (power > 0)
    if (capacity[congests] == 1).all():
        folded = (capacity == 1) & (len({*zip(b, power, strict=True)}) > 1 or b[0] < _FOLDED_B)
    else:
        folded = (capacity == 1) & congests & (b < _FOLDED_B)
    if (folded & congests).any():
        with np.errstate(all="ignore"):
            capacity[folded] = np.where(congests, (_USUAL_B / b) ** (1 / power), 0.0)[folded]
        notice = (
            f"{file.name}: {folded.sum():,} links have a capacity of 1, with the real one folded into b. It was taken "
            f"from the file's b and power, as ({_USUAL_B} / b)^(1 / power); a link with b = 0 has a constant cost. The "
            "curve itself is still learned from the flows."
        )
        warnings.warn(notice, FitWarning, stacklevel=3)


def read_flows(path: File, encoding: str | None = None) -> Rows:
    """A flow file's from, to and flow, which is NaN where not counted. A network file gives its links alone."""
    file = _Text.open(path, encoding)
    if "flow" not in file.header and ("free_flow_time" in file.header or file.rows_reach(len(_NETWORK_ORDER) - 3)):
        return file.table("network", _NETWORK_ORDER, _FLOW_ORDER[:2])
    return file.table("flow", _FLOW_ORDER, _FLOW_ORDER)


def read_trips(path: File, encoding: str | None = None, nodes: Collection[float] | None = None) -> np.ndarray:
    """The rows (origin, destination, trips) that have any trips, [pairs, 3]. `nodes` are those of the network."""
    file = _Text.open(path, encoding)
    rows, origin = array("d"), None
    for line, text in file.body:
        if heading := re.match(r"origin\s*([^\s:;]*)[:;]?", text, re.IGNORECASE):
            origin, text = file.number(line, "origin", heading[1]), text[heading.end() :]
        for entry in filter(None, map(str.strip, text.split(";"))):
            if origin is None or entry.count(":") != 1:
                expected = "'Origin 1'" if origin is None else "'destination : trips;'"
                raise file.error(line, f"expected {expected} in a trips file, but found {quoted(entry)}")
            node, trips = map(str.strip, entry.split(":"))
            destination, demand = file.number(line, "destination", node), file.number(line, "trips", trips)
            if demand and nodes is not None and not (origin in nodes and destination in nodes):
                unknown = destination if origin in nodes else origin
                raise file.error(line, f"node {unknown:.0f} has trips, but no link. Is this the network's trips file?")
            if demand:
                rows.extend((origin, destination, demand, line))
    table = np.array(rows).reshape(-1, 4)
    if not len(table):
        raise InputError(f"{file.name} has no trips. It needs 'Origin 1', then entries such as '2 : 100.0;'.")
    ordered = table[np.lexsort(table[:, 1::-1].T)]
    if len(repeats := ordered[1:][(ordered[1:, :2] == ordered[:-1, :2]).all(1)]):
        origin, destination, _, line = repeats[0]
        raise file.error(int(line), f"the trips from {origin:.0f} to {destination:.0f} are given twice. Keep one entry")
    total, stated = math.fsum(table[:, 2]), file.tag("TOTAL OD FLOW")
    if stated and abs(total - stated) > 1e-3 * stated:
        notice = f"{file.name} states {stated:,.6g} trips, but lists {total:,.6g}. Is it cut short? The list is used."
        warnings.warn(notice, FitWarning, stacklevel=2)
    return table[:, :3]


def is_tntp(path: File) -> bool:
    """Whether a file is in TNTP's layout, rather than an ordinary table: by its name, or else by its first line."""
    path = Path(path).expanduser()
    if (named := path.name.lower().endswith((".tntp", ".tntp.txt", ".tntp.gz", ".tntp.zip"))) or not path.is_file():
        return named
    start = read_up_to(path, 4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return re.match(rb"(?i)[<~]|(from|tail) +(to|head) +\w+|\d+\s+\d+[\s:]+\d", start) is not None


@dataclass
class _Text:
    """A file's lines, sorted into metadata, the last header above the data, and the data."""

    name: str
    tags: dict[str, tuple[int, str]] = field(default_factory=dict)
    header: list[str] = field(default_factory=list)
    body: list[tuple[int, str]] = field(default_factory=list)

    @classmethod
    def open(cls, path: File, encoding: str | None) -> _Text:
        file = cls((path := Path(path).expanduser()).name)
        if (
            len(data := read_up_to(path, MAX_BYTES + 1)) > MAX_BYTES
            or len(data := unpacked(data, file.name)) > MAX_BYTES
        ):
            raise InputError(f"{file.name} is larger than the limit of {MAX_BYTES:,} bytes for a TNTP file.")
        for line, text in enumerate(to_utf8(data, file.name, encoding).decode().split("\n"), 1):
            text = text.strip().strip("\x1a\ufeff")  # DOS ends a file with Ctrl-Z
            if tag := _TAG.match(text):
                file.tags[" ".join(tag[1].upper().split())] = line, tag[2].partition("~")[0].strip(" \t;")
            elif not file.body and ("from", "to") in _neighbours(names := _column_names(text)):
                file.header = names
            elif text := text.partition("~")[0].partition("#")[0].rstrip("; \t"):
                file.body.append((line, text))
        return file

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {problem}{'' if problem.endswith('?') else '.'}")

    def tag(self, name: str) -> float | None:
        line, text = self.tags.get(name, (0, ""))
        return self.number(line, f"<{name}>", text) if text else None

    def number(self, line: int, name: str, text: str) -> float:
        if name == "flow" and text.lower() in _UNCOUNTED:
            return math.nan
        if name in ("capacity", "free_flow_time", "length") and text.lower().lstrip("+") in ("inf", "infinity"):
            return math.inf
        value = float(text) if _NUMBER.fullmatch(text) else math.nan
        if name in _NODES and not (0 <= value <= MAX_NODE and value.is_integer()):
            raise self.error(line, f"'{name}' is {quoted(text)}, which is not a node. Nodes are whole numbers")
        if not 0 <= value < 1e100:
            raise self.error(line, f"{name} is {quoted(text)}. Write a number that is at least 0, such as 1234.5")
        return value

    def rows_reach(self, width: int) -> bool:
        return bool(self.body) and len(self._cells(self.body[0][1])) >= width

    def table(self, kind: str, order: Sequence[str], required: Sequence[str], optional: Sequence[str] = ()) -> Rows:
        """Columns are found by the header where it names all that are required, and otherwise by `order`."""
        if not self.body:
            raise InputError(f"{self.name} has no links. A {kind} file needs a line for each: {' '.join(required)}.")
        if set(required) <= set(self.header):
            order = self.header
        rows = list(self._rows(kind, required, max(map(order.index, required)) + 1))
        if set(optional) & set(order) and _NETWORK_ORDER.index("speed") < len(rows[0][1]) < len(order) - 1:
            raise self.error(
                rows[0][0], f"found {len(rows[0][1])} values, not {len(order)}, so the toll cannot be told"
            )
        wanted = {name: order.index(name) for name in (*required, *optional) if name in order[: len(rows[0][1])]}
        values = [[self.number(line, name, cells[at]) for name, at in wanted.items()] for line, cells in rows]
        return Rows(dict(zip(wanted, np.array(values).T, strict=True)), np.array([line for line, _ in rows]))

    def _rows(self, kind: str, required: Sequence[str], least: int) -> Iterator[tuple[int, list[str]]]:
        width = len(self._cells(self.body[0][1]))
        for line, text in self.body:
            cells = self._cells(text)
            if len(cells) < least or text[:6].lower() == "origin":
                raise self.error(line, f"a {kind} file's rows hold {', '.join(required)}, but found {quoted(text)}")
            if len(cells) != width:
                problem = f"found {len(cells)} values, but line {self.body[0][0]} has {width}. Give every row as many"
                raise self.error(line, problem)
            yield line, cells

    def _cells(self, row: str) -> list[str]:
        """A row's values. Two tabs enclose an empty one only if that makes the row as wide as the header."""
        words, cells = row.replace(":", " ").split(), [cell.strip() for cell in row.split("\t")]
        return cells if len(words) < len(cells) == len(self.header) and ":" not in row else words


def _column_names(text: str) -> list[str]:
    """A header's words, without units such as (ft), under our names."""
    words = _PHRASE.sub("_", re.sub(r"\([^()]*\)|[~:;]", " ", text.lower())).split()
    return [_OUR_NAME.get(word, word) for word in words]


def _neighbours(names: Sequence[str]) -> set[tuple[str, str]]:
    """Adjacent names in either order, which tell a header from a comment such as "from 1 to 2"."""
    return {*pairwise(names), *pairwise(names[::-1])}
