"""The checkpoint file: versioned plain data and tensors, written atomically and read without running any code."""

from __future__ import annotations

import io
import numbers
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchgames.data.files import replacing
from torchgames.errors import InputError

FORMAT, VERSION = "torchgames", 2
FILE_NAME = "checkpoint.pt"  # inside a run folder
MAX_BYTES = 8 * 2**30


def write(path: str | os.PathLike[str], contents: Mapping[str, Any]) -> None:
    """Replace the checkpoint at `path`. Whatever interrupts this, the earlier one stays whole."""
    path, buffer = _file(path), io.BytesIO()
    torch.save({"format": FORMAT, "version": VERSION, **_plain(contents)}, buffer)
    try:
        with replacing(path) as partial, partial.open("wb") as file:
            file.write(buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. Any earlier checkpoint is intact."
        ) from error


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """The contents of a checkpoint. If the block finds a part missing or misshapen, the error names the file."""
    path = _file(path)
    contents = _read(path)
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise InputError(f"{path} is not a torchgames checkpoint")
    if contents.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {contents.get('version')}, and this release reads 1 to {VERSION}; "
            "upgrade torchgames"
        )
    try:
        yield contents
    except InputError:
        raise
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: its contents do not fit together ({error!r})") from error


def _plain(value: Any) -> Any:
    """In the types that open without running any code. Users' arguments may be NumPy's or pandas', or subclasses."""
    if value is None or type(value) in (str, float, int, bool, bytes) or isinstance(value, torch.Tensor | torch.dtype):
        return value
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray | pd.Index | pd.Series | pd.api.extensions.ExtensionArray):
        return _plain(value.tolist())
    if isinstance(value, list | tuple | range | set | frozenset):
        return (tuple if isinstance(value, tuple) else list)(map(_plain, value))
    if isinstance(value, str | os.PathLike):
        return "".join(os.fspath(value))
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    raise InputError(f"cannot save {value!r}: a checkpoint holds only numbers, text, tensors, lists and dicts")


def _file(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def _read(path: Path) -> object:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than any checkpoint: the limit is {MAX_BYTES:,} bytes")
        data = io.BytesIO(path.read_bytes())  # one read, as a stream may replace the file at any moment
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}. Is this a run folder?") from error
    if data.getbuffer()[:2] != b"PK" and path.suffix != ".pt":
        raise InputError(f"{path} is not a torchgames checkpoint; give a run folder, or its {FILE_NAME}")
    try:
        with zipfile.ZipFile(data) as archive:  # torch.load does not look at the checksums
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES or archive.testzip():
                raise zipfile.BadZipFile
        data.seek(0)
        with torch.sparse.check_sparse_tensor_invariants():
            return torch.load(data, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can fail in any way
        raise InputError(
            f"{path} is damaged, or holds more than plain data and tensors; restore it from a copy, or fit again"
        ) from error
