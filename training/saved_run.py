"""What the commands that put questions to a saved run have in common."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torchgames as tg
from torchgames.data.encoding import is_utf8
from torchgames.data.table import Table
from torchgames.data.table_format import MAX_BYTES
from torchgames.results import checkpoint, storage
from training.inputs import import_game


def open_run(run: Path, game: str | None) -> tuple[tg.Fit, Mapping[str, Any]]:
    """The fit, and the layout of the table that it was learned from."""
    own = import_game(game) if game else None
    with checkpoint.opened(run) as contents:
        return tg.Fit(**storage.unpack(contents["fit"], own)), contents.get("table", {})


def read_like_run(path: Path, format: tg.TableFormat, layout: Mapping[str, Any], game: tg.Game) -> Table:
    """A table saved like the run's own needs none of its flags a second time."""
    if layout.get("encoding") and not format.encoding and _is_in_a_code_page(path):
        format = replace(format, encoding=layout["encoding"])
    shape = {
        name: layout[name] for name in ("columns", "wide") if layout.get(name) and not (format.columns or format.wide)
    }
    try:
        table = tg.read_table(path, replace(format, **shape), action=game.action_name, known=game.action_labels)
    except tg.InputError:
        if not shape:
            raise
        table = tg.read_table(
            path, format, action=game.action_name, known=game.action_labels
        )  # it may be under our own names
        if not all(column in table for column in ("period", *game.action_labels) if column != "market"):
            raise
    table.usual_decimal, table.usual_dates = layout.get("decimal"), layout.get("dates")
    return table


def _is_in_a_code_page(path: Path) -> bool:
    return path.is_file() and path.stat().st_size <= MAX_BYTES and not is_utf8(path.read_bytes())
