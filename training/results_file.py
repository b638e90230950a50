"""Writes a command's table where the user asks for it, and loses nothing that was there.

A user's own table can look just like a command's, and so can an output that they have edited. So each output's
checksum is noted in the user's cache folder, and only a file that still has it counts as an earlier output.
"""

from __future__ import annotations

import filecmp
import hashlib
import itertools
import os
import shutil
import warnings
from contextlib import suppress
from pathlib import Path

import pandas as pd

from torchgames.data.files import write_text
from torchgames.data.writing import write_table
from torchgames.errors import FitWarning, InputError
from training import folder


def require_writable(path: Path, *inputs: Path | None) -> None:
    """Refuse one of the command's `inputs` or a run's own file, before any work is done."""
    if path.is_file() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"--out would overwrite the input {path}; choose another name")
    if folder.is_run_file(target := Path(os.path.realpath(path))):
        raise InputError(f"--out would overwrite {target.name} of the run in {target.parent}; choose another name")


def write_result(table: pd.DataFrame, path: Path, command: str) -> None:
    """Replace an empty file or an earlier output of this command. Keep any other file under a backup name."""

    def keep(old: Path, new: Path) -> None:
        if old.stat().st_size and not _is_output(old, command) and not filecmp.cmp(old, new, shallow=False):
            notice = f"{path} was not written by {command}, or has been changed since; it is kept as {_back_up(old)}."
            warnings.warn(notice, FitWarning, stacklevel=1)

    write_table(table, path, before_replacing=keep)
    _note_output(path, command)


def write_beside(content: pd.DataFrame | str, out: Path, tail: str, command: str) -> Path:
    """Write a table or a page to OUT + `tail`, or under the next number if any but an earlier output is there."""
    out = out.resolve() if out.is_symlink() else out
    first = out.with_name(out.stem + tail)
    names = (first.with_stem(f"{first.stem}-{number}") if number > 1 else first for number in itertools.count(1))
    free = (name for name in names if not (name == out or name.is_symlink() or folder.is_run_file(name)))
    path = next(name for name in free if not name.exists() or (name.is_file() and _is_output(name, command)))
    if isinstance(content, str):
        write_text(path, content)
    else:
        write_table(content, path)
    _note_output(path, command)
    return path


def _note_output(path: Path, command: str) -> None:
    with suppress(OSError, RuntimeError):  # without a cache, the next time makes a backup
        if path.is_file():
            (receipt := _receipt(path)).parent.mkdir(parents=True, exist_ok=True)
            receipt.write_text(_fingerprint(path, command))


def _is_output(path: Path, command: str) -> bool:
    try:
        return _receipt(path).read_text() == _fingerprint(path, command)
    except (OSError, RuntimeError, UnicodeError):
        return False


def _receipt(path: Path) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "torchgames" / "outputs" / hashlib.sha256(os.fsencode(path.resolve())).hexdigest()


def _fingerprint(path: Path, command: str) -> str:
    with path.open("rb") as file:
        return f"{command} {hashlib.file_digest(file, 'sha256').hexdigest()}"


def _back_up(path: Path) -> Path:
    """Copy it to the first of NAME.backup.csv, NAME.backup-2.csv, ... that is free."""
    tags = ("backup" if number == 1 else f"backup-{number}" for number in itertools.count(1))
    backup = next(name for tag in tags if not os.path.lexists(name := path.with_stem(f"{path.stem}.{tag}")))
    backup.touch(mode=0o600, exist_ok=False)
    return Path(shutil.copy2(path, backup))
