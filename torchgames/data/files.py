"""Replacing a file whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path, partial_name: str | None = None) -> Iterator[Path]:
    """A file to write, which then takes the place of `path`, with its mode and its group. A link stays a link."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(partial_name or f".{target.name}.partial")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial.unlink(missing_ok=True)  # left by a kill
    try:
        if existed := target.is_file():
            partial.touch(mode=0o600)  # what is private must not be readable meanwhile
        yield partial
        if existed:
            with suppress(OSError, AttributeError):  # Windows has no groups, and one may not be ours to give
                os.chown(partial, -1, target.stat().st_gid)
            with suppress(OSError):  # not every file system has modes
                shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")
