"""Numba's cache on disk, made safe to rely on. This is the only module that imports numba."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

_log = logging.getLogger("torchgames.kernels")


def compile_on_demand(function: Callable[..., Any], source_files: set[str], inner: bool) -> Any:
    """Numba's dispatcher for `function`, whose cached code is stale once any of `source_files` changes."""
    options = {"fastmath": {"reassoc", "contract"} if inner else False, "_nrt": not inner}
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    try:
        dispatcher._cache = _DiskCache(function, source_files)
    except (RuntimeError, OSError):  # numba found no folder that it can write to
        dispatcher._cache = _NoCache()
    return dispatcher


class _DiskCache(FunctionCache):
    """A damaged file or a full disk costs a compilation, and stops nothing."""

    def __init__(self, function: Callable[..., Any], source_files: set[str]) -> None:
        super().__init__(function)
        self._sources = hashlib.sha256(b"".join(Path(file).read_bytes() for file in sorted(source_files))).hexdigest()

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), self._sources

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # all that loading needs; numba itself would set up its whole compiler
        try:
            compiled = self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            compiled = None
            with suppress(OSError):
                self.flush()
        if compiled is None:
            _announce(
                "Compiling the fast loops that this work needs. It takes some seconds, and is kept for next time."
            )
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


class _NoCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce(
            "Compiling the fast loops that this work needs. It takes some seconds on every run, because no cache "
            "folder can be written to; set NUMBA_CACHE_DIR to one that can."
        )


@cache
def _announce(notice: str) -> None:
    """Once in a process."""
    _log.info(notice)
