"""From a run folder and a table to a table of predictions."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torchgames as tg
from torchgames.data.table import Table
from torchgames.data.writing import write_table
from torchgames.results import checkpoint, storage
from training.inputs import import_game, list_ignored
from training.predict import Settings


def predict(settings: Settings) -> None:
    game = import_game(settings.game) if settings.game else None
    with checkpoint.opened(settings.run) as contents:
        fit, layout = tg.Fit(**storage.unpack(contents["fit"], game)), contents.get("table", {})
    if settings.out.exists() and any(path.exists() and settings.out.samefile(path) for path in settings.data):
        raise tg.InputError(f"--out would overwrite the table {settings.out}; choose another name")
    if "Routing" in {kind.__name__ for kind in type(fit.game).__mro__}:
        fit, table = _traffic(settings, fit)
    elif settings.trips or settings.demand_scale or settings.close:
        raise tg.InputError("--trips, --demand-scale and --close are for a routing run")
    elif len(settings.data) != 1:
        raise tg.InputError("--data needs one table to predict")
    else:
        table = _read(settings.data[0], settings.table_format(), layout, fit.game)
    predictions = fit.predict(table, settings.interval)
    list_ignored(table.without(fit.game.action_name, "price"), neural=type(fit.model) is not tg.InverseGame)
    write_table(predictions, settings.out)
    print(f"Wrote {len(predictions):,} rows to {settings.out}", file=sys.stderr)


def _read(path: Path, format: tg.TableFormat, layout: Mapping[str, Any], game: tg.Game) -> Table:
    """A table laid out like the run's own needs its --columns and --wide no second time."""
    if any(layout.values()) and not (format.columns or format.wide):
        with suppress(tg.InputError):
            return tg.read_table(path, replace(format, **layout), action=game.action_name)
    return tg.read_table(path, format, action=game.action_name)


def _traffic(settings: Settings, fit: tg.Fit) -> tuple[tg.Fit, Table]:
    from training import routing

    assert isinstance(fit.game, tg.Routing)
    changes = {name: getattr(settings, name) for name in ("trips", "demand_scale", "close")}
    game, table = routing.scenario(fit.game, settings.data, settings.table_format(), **changes)
    return replace(fit, model=tg.InverseGame(game, start=fit.coefficients)), table
