"""The run folder and its files."""

from __future__ import annotations

import itertools
import json
import math
import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from torchgames.data.files import write_text
from torchgames.errors import InputError

CONFIG, METRICS, PARAMETERS, DEVIATIONS, REPORT = (
    "config.yaml",
    "metrics.json",
    "parameters.csv",
    "deviations.csv",
    "report.html",
)
SHOCKS, MARKUPS = "shocks.csv", "markups.csv"
_RUN_FILE = re.compile(
    r"checkpoint(\.previous)?\.pt|config\.yaml|metrics\.json|report\.html|events\.out\.tfevents\..*|\.lock"
    r"|(parameters|deviations|rejects|shocks|markups)\.csv",
    re.IGNORECASE,
)


def is_run_file(path: Path) -> bool:
    """Whether it is, or would be, one of the files that a run keeps in its folder."""
    return _RUN_FILE.fullmatch(path.name) is not None and path.with_name("checkpoint.pt").is_file()


def claim(out: Path | None, config: str) -> Path:
    """Start a run folder by writing its config. That file is created exclusively, so two runs never share a folder."""
    stamp = f"{datetime.now():%Y-%m-%d-%H%M%S}"
    numbered = (Path("runs", f"{stamp}-{number}" if number > 1 else stamp) for number in itertools.count(1))
    for folder in numbered if out is None else [out]:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            continue
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot create {folder}: {error.strerror}; choose another --out") from error
        try:
            with (folder / CONFIG).open("x", encoding="utf-8") as file:
                file.write(config)
        except FileExistsError:
            continue
        return folder
    raise InputError(f"{out} already exists and is not empty; a run never overwrites another, so choose another --out")


def release(folder: Path) -> None:
    """Remove what a run that failed before its checkpoint has written, so that the same command can be tried again."""
    for file in (*folder.glob("events.out.tfevents.*"), folder / CONFIG):
        file.unlink()
    if not any(folder.iterdir()):
        folder.rmdir()


def write_metrics(folder: Path, metrics: Mapping[str, Any]) -> None:
    """Write metrics.json whole or not at all, with null for numbers that JSON lacks."""
    write_text(folder / METRICS, json.dumps(_finite(metrics), indent=2, ensure_ascii=False) + "\n")


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
