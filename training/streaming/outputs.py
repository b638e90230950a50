"""A stream's run folder: who may write it, and the files that grow as the stream goes on."""

from __future__ import annotations

import csv
import filecmp
import io
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from torchgames.data.formulas import escape
from torchgames.errors import InputError
from torchgames.results import checkpoint
from training.folder import CONFIG, DEVIATIONS, MARKUPS, METRICS, PARAMETERS, REPORT, SHOCKS
from training.streaming.parsing import Reject

LOCK, REJECTS, PREVIOUS, START = ".lock", "rejects.csv", "checkpoint.previous.pt", "start"
REJECTS_HEADER = "input,line,reason,row"
LONGEST_ROW = 2000  # characters of a rejected row that are kept


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Hold the folder, if it is new, a stream's, or that of a finished fit. The system frees the lock of the dead."""
    if out.exists() and not (out.is_dir() and _may_use(out)):
        raise InputError(f"{out} is not empty, and holds no fit to go on from; choose another --out")
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(out / LOCK, blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another stream is writing to {out}; stop it, or choose another --out") from None
    try:
        yield
    finally:
        if not (out / REJECTS).exists():  # the stream was refused before it began, so it leaves no trace
            with suppress(OSError):
                (out / LOCK).unlink()
        lock.release()


@contextmanager
def writing(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {out}: {error.strerror or error}. Any earlier checkpoint is intact, and the same "
            "command goes on from it."
        ) from error


def set_aside(out: Path) -> None:
    """Copy a finished fit's whole folder to `start`, before a stream goes on in its place."""
    if not (out / START).exists():
        shutil.rmtree(partial := out / f".{START}.partial", ignore_errors=True)
        shutil.copytree(out, partial, ignore=shutil.ignore_patterns(".*"))
        partial.rename(out / START)
    elif not _is_set_aside(out / checkpoint.FILE_NAME):
        raise InputError(f"{out / START} is in the way; move it, or go on elsewhere with --start {out} --out NEW")


def clear_set_aside(out: Path) -> None:
    """Remove the fit's results, which would pass for the stream's, and which a save does not replace."""
    for file in out.iterdir():
        of_the_fit = file.name in (DEVIATIONS, MARKUPS, REPORT, SHOCKS) or file.name.startswith("events.out.")
        if of_the_fit and _is_set_aside(file):
            file.unlink()


def write_checkpoint(out: Path, contents: Mapping[str, Any]) -> None:
    """Replace the checkpoint, and keep the one before it."""
    current, kept = out / checkpoint.FILE_NAME, out / f".{PREVIOUS}.partial"
    kept.unlink(missing_ok=True)
    if current.exists():
        try:
            kept.hardlink_to(current)
        except OSError:  # not every file system has links
            shutil.copyfile(current, kept)
    checkpoint.write(current, contents)
    with suppress(FileNotFoundError):
        kept.replace(out / PREVIOUS)


class Journal:
    """The rejects and the TensorBoard events. What either holds beyond the checkpoint is withdrawn on opening.

    Events are written here and not by a `SummaryWriter`, whose thread would die unheard on a full disk.

    Args:
        size, periods: the length of the rejects file, and the count of periods, at the checkpoint.
    """

    def __init__(self, out: Path, size: int, periods: int) -> None:
        from tensorboard.compat.proto.event_pb2 import SessionLog

        for leftover in out.glob(f".{'[0-9a-f]' * 32}.csv"):  # of a table that was being written at a kill
            leftover.unlink()
        self.rejects = out / REJECTS
        self.events = out / f"events.out.tfevents.{int(time.time())}.stream.{time.time_ns()}"
        with self.rejects.open("ab") as file:
            file.truncate(min(size, file.tell()))
        if not self.rejects.stat().st_size:
            self._append([REJECTS_HEADER.split(",")])
        self._record(
            [
                {"file_version": "brain.Event:2"},
                {"step": periods + 1, "session_log": SessionLog(status=SessionLog.START)},
            ]
        )

    def reject(self, rejects: Iterable[tuple[str, Reject]]) -> None:
        self._append((name, line, reason, row.rstrip("\n")[:LONGEST_ROW]) for name, (line, reason, row) in rejects)

    def log(self, points: Iterable[tuple[int, Mapping[str, float]]]) -> None:
        self._record(
            {"step": step, "summary": {"value": [{"tag": tag, "simple_value": x} for tag, x in scalars.items()]}}
            for step, scalars in points
        )

    def synced_size(self) -> int:
        """The length of the rejects file, once that much is surely on the disk."""
        with self.rejects.open("ab") as file:
            os.fsync(file.fileno())
            return file.tell()

    def _append(self, rows: Iterable[Iterable[object]]) -> None:
        text = io.StringIO()
        safe = ([escape(str(cell).replace("\0", "\ufffd").replace("\r", "\n")) for cell in row] for row in rows)
        csv.writer(text, lineterminator="\n").writerows(safe)
        with self.rejects.open("ab") as file:
            file.write(text.getvalue().encode(errors="replace"))

    def _record(self, events: Iterable[Mapping[str, Any]]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        with self.events.open("ab") as file:
            for event in events:
                RecordWriter(file).write(Event(wall_time=time.time(), **event).SerializeToString())


def _is_set_aside(file: Path) -> bool:
    copy = file.parent / START / file.name
    return copy.is_file() and filecmp.cmp(file, copy, shallow=False)


def _may_use(out: Path) -> bool:
    """A checkpoint is judged as it is opened. Before its first one, a stream has written only rejects and events."""
    names = {file.name for file in out.iterdir()} - {LOCK}
    if not names or names & {checkpoint.FILE_NAME, PREVIOUS}:
        return True
    if not (out / REJECTS).is_file() or names & {CONFIG, METRICS, PARAMETERS, REPORT}:
        return False
    with (out / REJECTS).open("rb") as file:
        first = file.readline(len(REJECTS_HEADER) + 1)
    return first == f"{REJECTS_HEADER}\n".encode() or (not first and names == {REJECTS})
