"""From a run folder and a table to a table of predictions."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torchgames as tg
from torchgames.data.encoding import is_utf8
from torchgames.data.table import Table
from torchgames.data.table_format import MAX_BYTES
from torchgames.results import checkpoint, storage
from torchgames.results.prediction import unobserved
from training import what_if
from training.inputs import import_game
from training.results_file import require_writable, write_result
from training.settings.predict import Settings


def predict(settings: Settings) -> None:
    game = import_game(settings.game) if settings.game else None
    with checkpoint.opened(settings.run) as contents:
        fit, layout = tg.Fit(**storage.unpack(contents["fit"], game)), contents.get("table", {})
    inputs = [*settings.data, settings.baseline, settings.trips, settings.run]
    if settings.out.is_file() and any(path and path.exists() and settings.out.samefile(path) for path in inputs):
        raise tg.InputError(f"--out would overwrite the input {settings.out}; choose another name")
    require_writable(settings.out)
    if isinstance(fit.game, tg.Routing):
        fit, table, baseline = _traffic(settings, fit)
    elif settings.trips or settings.demand_scale or settings.close:
        raise tg.InputError("--trips, --demand-scale and --close are for a routing run")
    elif len(settings.data) != 1:
        raise tg.InputError("--data needs one table to predict")
    else:
        table = _read(settings.data[0], settings.table_format(), layout, fit.game)
        baseline = _read(settings.baseline, settings.table_format(), layout, fit.game) if settings.baseline else None
    table.as_given = True
    answer = what_if.ask(settings, fit, table, baseline)
    options = settings.model_dump(include={"interval", "forecast_interval", "newcomers"})
    if settings.markups:
        predictions = fit.markups(table, settings.interval)
    elif settings.substitution:
        predictions = fit.substitution(table, settings.market, settings.period, settings.interval)
    else:
        predictions = answer.by_row if answer else fit.predict(table, **options)
    unobserved(fit.game, table).list_ignored()
    write_result(predictions, settings.out, "predict")
    print(f"Wrote {len(predictions):,} rows to {settings.out}", file=sys.stderr)
    if answer:
        what_if.present(answer, settings.out)


def _read(path: Path, format: tg.TableFormat, layout: Mapping[str, Any], game: tg.Game) -> Table:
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


def _traffic(settings: Settings, fit: tg.Fit) -> tuple[tg.Fit, Table, Table | None]:
    from training import routing

    assert isinstance(fit.game, tg.Routing)
    changes = {name: getattr(settings, name) for name in ("trips", "demand_scale", "close")}
    if settings.baseline and any(changes.values()):
        raise tg.InputError(
            "--baseline compares two tables on one network; to see what --trips, --demand-scale or --close do, "
            "predict once with them and once without"
        )
    baseline = tg.Routing.read_flows(settings.baseline, format=settings.table_format()) if settings.baseline else None
    game, table = routing.scenario(fit.game, settings.data, settings.table_format(), **changes)
    return replace(fit, model=tg.InverseGame(game, start=fit.coefficients)), table, baseline
