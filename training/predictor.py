"""From a run folder and a table to a table of predictions."""

from __future__ import annotations

import sys
from dataclasses import replace

import pandas as pd

import torchgames as tg
from torchgames.data.table import Table
from torchgames.results.newcomers import unobserved
from torchgames.results.prediction import horizons
from training import what_if
from training.results_file import require_writable, write_result
from training.saved_run import open_run, read_like_run
from training.settings.predict import Settings


def predict(settings: Settings) -> None:
    fit, layout = open_run(settings.run, settings.game)
    require_writable(settings.out, *settings.data, settings.baseline, settings.trips, settings.run)
    if isinstance(fit.game, tg.Routing):
        fit, table, baseline = _traffic(settings, fit)
    elif settings.trips or settings.demand_scale or settings.close:
        raise tg.InputError("--trips, --demand-scale and --close are for a routing run")
    elif len(settings.data) != 1:
        raise tg.InputError("--data needs one table to predict")
    else:
        table = read_like_run(settings.data[0], settings.table_format(), layout, fit.game)
        baseline = (
            read_like_run(settings.baseline, settings.table_format(), layout, fit.game) if settings.baseline else None
        )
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
    if not (answer or settings.markups or settings.substitution):
        print(_guide(settings, fit, table, predictions), file=sys.stderr)
    if answer:
        what_if.present(answer, settings.out)


def _guide(settings: Settings, fit: tg.Fit, table: Table, predictions: pd.DataFrame) -> str:
    """How to read the rows, and what else can be asked for."""
    lines = [f"The column 'predicted' holds the {fit.game.action_name} in equilibrium."]
    if fit.forecaster and fit.forecaster.found and "period" in table:
        ahead = horizons(fit, table.periods().labels)
        lines.append(
            f"Hidden shocks are forecast from the last fitted period, with a horizon of up to {ahead.max():,}."
            if ahead.any()
            else "No period comes after the fitted ones, so it leaves out the hidden shocks."
        )
    if settings.newcomers == "typical" and (count := int(predictions["newcomer"].sum())):
        lines.append(f"{count:,} rows are of newcomers, who are taken to be typical of their markets.")
    if fit.history and not settings.forecast_interval:
        lines.append("Add --forecast-interval 0.9 for the range in which the observed value will fall.")
    return "\n".join(lines)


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
