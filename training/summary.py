"""The few lines that end a run: what was found, the errors beside the baselines', and what to do next."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import torchgames as tg
from torchgames.games.markets.market import as_market
from torchgames.results.markups import has_markups
from torchgames.results.what_if.counterfactual import number
from training.folder import REPORT
from training.scores import FORECASTERS, Comparison

SETTINGS = {"one_step": "one step ahead", "held_out": "from a fixed origin"}  # by their sections of metrics.json
BLOCKS_NAMED = 8


def summarise(fit: tg.Fit, metrics: Mapping[str, Any], out: Path) -> str:
    parts = [verdicts(metrics) + findings(fit, recent_markups(fit), metrics), error_table(fit, metrics)]
    return paragraphs(*parts, next_steps(fit, out))


def comparisons(metrics: Mapping[str, Any]) -> dict[str, Comparison]:
    """By the setting in words, such as "one step ahead"."""
    return {setting: found for key, setting in SETTINGS.items() if (found := Comparison.of(metrics.get(key)))}


def verdicts(metrics: Mapping[str, Any]) -> list[str]:
    return [comparison.verdict(setting) for setting, comparison in comparisons(metrics).items()]


def recent_markups(fit: tg.Fit) -> pd.DataFrame | None:
    """`Fit.markups` of the last fitted periods, with their `price` and `quantity`. None unless in money."""
    if not (has_markups(fit) and fit.history and fit.history.batch.outcomes):
        return None
    try:
        table = fit.markups(tg.Observations(*fit.history.batch))
    except (tg.InputError, tg.SolverError):
        return None
    _, action, outcomes = fit.history.batch
    table = table.assign(
        quantity=outcomes.get("quantity", action).flatten().numpy(), price=table["marginal_cost"] + table["markup"]
    )
    return sold if len(sold := table.dropna(subset="marginal_cost").query("quantity > 0")) else None


def findings(fit: tg.Fit, markups: pd.DataFrame | None, metrics: Mapping[str, Any]) -> list[str]:
    """What the fit says of the game, in sentences."""
    if metrics.get("collapsed"):
        return ["The fit has collapsed, so its parameters and predictions mean nothing.", *_distance(metrics)]
    lines = _distance(metrics)
    if (relative := metrics.get("relative_error")) is not None:
        share = "under 0.01%" if relative < 1e-4 else f"{100 * relative:.3g}%"
        lines.append(f"The fitted flows differ from the counts by {share}.")
    if fit.forecaster and fit.forecaster.found:
        lines.append(
            "Hidden demand or cost shocks persist from one period to the next (autocorrelation "
            f"{fit.forecaster.persistence:.2f}), and forecasts follow them."
        )
    lines += [*_estimates(fit, markups), _conduct(fit), fit.statistics.get("rests_on", "")]
    return list(filter(None, lines))


def error_table(fit: tg.Fit, metrics: Mapping[str, Any]) -> list[str]:
    if not (found := comparisons(metrics)):
        if (error := metrics.get("prediction_rmse", math.nan)) >= 0:
            return [f"It is too early to compare with baselines. Root mean squared error of the forecasts: {error:.4g}"]
        error = metrics.get("training_rmse")
        return [f"No period was held out. Root mean squared error of the fit: {error:.4g}"] if error is not None else []
    rows = [["", *found]]
    for name, label in FORECASTERS.items():
        if any(name in each.errors for each in found.values()):
            rows.append([label, *(number(each.errors.get(name, math.nan)) for each in found.values())])
    return [scored_on(fit, metrics) + ":", *columns(rows)]


def scored_on(fit: tg.Fit, metrics: Mapping[str, Any]) -> str:
    count = (metrics.get("held_out") or metrics["one_step"])["periods"]
    periods = f"{count:,} period{'s' * (count != 1)}"
    when = (
        f"the last {periods}, when left out of the fit"
        if "held_out" in metrics
        else f"{periods}, each before it was learned"
    )
    return f"Root mean squared error of the {fit.game.action_name} in {when}"


def next_steps(fit: tg.Fit, out: Path, data: Path | str = "TABLE", firms: str = "FIRM,FIRM") -> list[str]:
    """Commands to paste, once `data` and `firms` are real."""
    run, table = shlex.quote(str(out)), shlex.quote(str(data))
    predict = f"torchgames predict {run} --data {table} --out"
    steps = {"predict": f"{predict} predicted.csv"}
    if isinstance(fit.game, tg.Routing):
        steps = {"close a road": f"torchgames predict {run} --close FROM-TO --out flows.csv"}
    elif as_market(fit.game):
        question = f"--merge {firms}" if len(fit.game.players) > 1 else "--tax AMOUNT"
        steps["ask what if"] = f"{predict} what-if.csv {question}" * (fit.in_money or len(fit.game.players) > 1)
    steps["see the curves"] = f"tensorboard --logdir {run}"
    return [
        f"Saved to {out}; open {out / REPORT} for the details. Then:",
        *columns((step for step in steps.items() if step[1]), align="<"),
    ]


def columns(rows: Iterable[Iterable[str]], align: str = ">") -> list[str]:
    """An indented table, whose first column is aligned left."""
    cells = [list(row) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    padded = ([f"{cell:{align if at else '<'}{widths[at]}}" for at, cell in enumerate(row)] for row in cells)
    return [f"  {'   '.join(row)}".rstrip() for row in padded]


def paragraphs(*parts: list[str]) -> str:
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _distance(metrics: Mapping[str, Any]) -> list[str]:
    distance = metrics.get("distance_to_truth")
    return [] if distance is None else [f"Median distance to the true equilibrium: {distance:.4g}."]


def _conduct(fit: tg.Fit) -> str:
    if getattr(fit.game, "conduct", None) != "estimate":
        return ""
    row = fit.parameters().set_index("parameter").loc[["conduct"]].iloc[0]
    if math.isnan(row["low"]):
        return f"The conduct is not pinned down, so do not quote it. {row['note']}"
    return (
        f"The conduct is {row['estimate']:.2f}, with a 90% interval of {row['low']:.2f} to {row['high']:.2f}, where 0 "
        "is Nash play and 1 is collusion."
    )


def _estimates(fit: tg.Fit, markups: pd.DataFrame | None) -> list[str]:
    table = fit.parameters()
    known = table[table["identified"].fillna(True)]
    if isinstance(fit.game, tg.Routing):
        curve = table.set_index("parameter")["estimate"].filter(like="power_")
        return [f"At its capacity, a road takes {curve.sum() / curve.iloc[0]:.3g} times its free-flow time."]
    if not fit.in_money and as_market(fit.game):
        return ["Costs are not in money, as that takes prices and quantities that both vary. Predictions need no unit."]
    count = f"The data identify {len(known):,} of the {len(table):,} parameters."
    if fit.unidentified is None:
        count = "Whether the data identify the parameters was not assessed."
    if markups is not None:
        price, cost = markups[["price", "marginal_cost"]].median()
        doubtful = (~table["identified"][table["parameter"] == "cost"].fillna(True)).mean() > 0.5
        basis = ", though most costs rest on assumed values" * bool(doubtful)
        return [f"The median marginal cost is {number(cost)}, at a median price of {number(price)}{basis}.", count]
    medians = known.groupby("parameter", sort=False)["estimate"].median().head(BLOCKS_NAMED)
    values = ", ".join(f"{name} {number(value)}" for name, value in medians.items())
    return [count, f"Median estimates{', on an arbitrary scale' * (not fit.in_money)}: {values}." * bool(values)]
