"""What each section of the report shows. Every one is capped, so the page's size does not grow with the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchgames as tg
from torchgames.forecasting.history import History
from training.evaluation import observed, one_step_ahead
from training.report.charts import Axis, path, road_map, two_sided
from training.scores import FORECASTERS
from training.summary import comparisons

POINTS = 1_500
CELLS = 10_000  # about this many actions are predicted for each chart
HISTORIES, HISTORY_PERIODS = 6, 96
SHOCK_PANELS, SHOCK_PERIODS = 6, 500
ROWS_PER_BLOCK, BLOCKS = 40, 24
RANKED, SELLERS = 10, 15
LEVEL = 0.9


class Play:
    """Observed play beside the equilibrium, in periods spread over the data and in the latest ones.

    Attributes:
        forecast: under hidden shocks, that of each of the latest periods from those before it; otherwise None.
        typical, measure: each link's mean observed quantity, or else its mean action, [actions]; and its name.
        problems: why there are no predictions, if there are none.
    """

    def __init__(self, fit: tg.Fit, observations: tg.Observations) -> None:
        actual, self.labels = observed(observations).cpu(), _telling_labels(fit.game)
        sales = observations.batch.outcomes.get("quantity")  # the highest prices are not the ones that matter most
        self.measure, self.count = fit.game.action_name if sales is None else "quantity", int(actual.isfinite().sum())
        self.typical = (actual if sales is None else sales.cpu()).nanmean(0).numpy()
        usable, most = actual.isfinite().any(-1).nonzero()[:, 0].numpy(), max(CELLS // actual.shape[1], 1)
        spread = np.random.default_rng(0).permutation(usable)[: min(most, POINTS)]
        latest = usable[-min(most, HISTORY_PERIODS) :]
        periods = np.union1d(spread, latest)
        self.spread, self.latest = np.isin(periods, spread), np.isin(periods, latest)
        self.names = [observations.periods[period] for period in latest]
        self.actual = actual[periods].numpy()
        self.predicted, self.problems = np.full_like(self.actual, np.nan), []
        self.forecast: np.ndarray | None = None
        if len(periods):
            try:
                with torch.no_grad():
                    context = observations.batch.take(torch.from_numpy(periods)).context
                    self.predicted[:] = fit.model(context).cpu().numpy()
                    self.forecast = _forecasts(fit, observations, latest)
            except tg.SolverError as error:
                self.problems.append(f"The fitted game could not be solved, so no predictions are shown: {error}")

    def scatter(self) -> dict[str, Any] | None:
        pairs = np.stack([self.actual[self.spread], self.predicted[self.spread]], -1).reshape(-1, 2)
        pairs = np.random.default_rng(0).permutation(pairs[np.isfinite(pairs).all(-1)])[:POINTS]
        if not len(pairs):
            return None
        axis = Axis.around(pairs)
        return {"axis": axis, "points": axis(pairs).tolist(), "count": self.count}

    def histories(self) -> dict[str, Any] | None:
        """The largest actions, period by period."""
        if len(self.names) < 3 or np.isnan(self.predicted).all():
            return None
        panels = []
        for action in np.argsort(-np.abs(self.typical), kind="stable")[:HISTORIES]:
            actual, predicted = self.actual[self.latest, action], self.predicted[self.latest, action]
            if np.isfinite(actual).any():
                forecast = predicted * np.nan if self.forecast is None else self.forecast[:, action]
                axis = Axis.around(actual, predicted, forecast)
                panels.append(
                    {
                        "labels": [names[action] for names in self.labels.values()],
                        "range": (float(np.nanmin(actual)), float(np.nanmax(actual))),
                        "observed": path(actual, axis),
                        "predicted": path(predicted, axis),
                        "forecast": path(forecast, axis),
                    }
                )
        return {"panels": panels, "periods": self.names, "forecast": self.forecast is not None}


def _telling_labels(game: tg.Game) -> Mapping[str, Sequence[str]]:
    """Without those that all actions share."""
    return {column: names for column, names in game.action_labels.items() if len(set(names)) > 1} or game.action_labels


def _forecasts(fit: tg.Fit, observations: tg.Observations, periods: np.ndarray) -> np.ndarray | None:
    """[periods, actions]. The first third of all periods, at least, only teaches how the shocks persist."""
    start = max(int(periods[0]), len(observations) // 3)
    if not (fit.forecaster and fit.forecaster.found and fit.history and 0 < start <= periods[-1]):
        return None
    early, late = observations.split(start)
    outcomes = {name: early.batch.outcomes[name] for name in fit.history.batch.outcomes}
    history = History.of(early.batch._replace(outcomes=outcomes).like(fit.game.centre), early.periods, shocks=True)
    forecasts = one_step_ahead(replace(fit, history=history), late)
    return np.where(periods[:, None] >= start, forecasts[(periods - start).clip(min=0)], np.nan)


def errors(metrics: Mapping[str, Any]) -> dict[str, list[tuple[str, float, float]]]:
    """For each setting, the errors as bars: the model's, and then the baselines' from the least."""
    charts = {}
    for setting, (found, rival) in comparisons(metrics).items():
        names = sorted(found, key=lambda name: (name != "model", found[name]))
        longest = min(max(found.values()), 4 * max(found["model"], found[rival])) or 1  # one blunder must not hide all
        charts[setting] = [(FORECASTERS[name], found[name], min(found[name] / longest, 1)) for name in names]
    return charts


def shocks(fit: tg.Fit) -> dict[str, Any] | None:
    """For each kind, the largest shocks over the last periods. One that a whole market shares is drawn once."""
    if (table := fit.shocks()).empty:
        return None
    periods, labels = table["period"].unique()[-SHOCK_PERIODS:], list(_telling_labels(fit.game))
    kinds = {}
    for kind, rows in table[table["period"].isin(periods)].groupby("shock", sort=False):
        shared = "market" in rows and rows.groupby(["period", "market"])["estimate"].std().fillna(0).max() <= (
            0.1 * rows["estimate"].std()
        )
        series = rows.groupby([*(["market"] if shared else labels), "period"])["estimate"].mean().unstack()
        shown = series.loc[series.std(axis=1).fillna(0).nlargest(SHOCK_PANELS).index].reindex(columns=periods)
        panels = [_shock_panel(names, values.to_numpy()) for names, values in shown.iterrows() if values.any()]
        if panels:
            kinds[kind] = {"panels": panels, "count": len(series), "per": "market" if shared else "link"}
    return {"kinds": kinds, "periods": list(periods)}


def _shock_panel(names: Any, values: np.ndarray) -> dict[str, Any]:
    axis = Axis.around(values, 0.0)
    return {
        "labels": names if isinstance(names, tuple) else [names],
        "range": (float(np.nanmin(values)), float(np.nanmax(values))),
        "zero": path(np.zeros(2), axis),
        "estimate": path(values, axis),
    }


def markups(table: pd.DataFrame | None, game: tg.Game) -> dict[str, Any] | None:
    """The medians of the products, or else the firms, that sell most."""
    if table is None:
        return None
    seller = "product" if "product" in game.action_labels else "firm"
    groups = table.assign(share=table["markup"] / table["price"]).groupby(seller, sort=False)
    largest = groups["quantity"].sum().nlargest(SELLERS).index
    medians = groups[["price", "marginal_cost", "share", "elasticity"]].median().loc[largest]
    return {"seller": seller, "count": groups.ngroups, "rows": list(medians.itertuples(name=None))}


def known_parameters(fit: tg.Fit) -> pd.DataFrame:
    """A coefficient that is not identified is marked `unknown`, and loses its numbers."""
    table = fit.parameters(LEVEL)
    table["unknown"] = ~table["identified"].fillna(True).astype(bool)
    table.loc[table["unknown"], ["estimate", "low", "high"]] = np.nan
    return table


def parameters(table: pd.DataFrame) -> dict[str, Any]:
    """The first rows of each block, the known ones first."""
    unknown = table["unknown"]
    labels = list(table.columns[1 : list(table.columns).index("estimate")])
    alone = ~table["parameter"].duplicated(keep=False) & (table[labels] == "").all(axis=1)  # these share a table
    blocks = []
    for name, block in list(table.groupby(table["parameter"].mask(alone, ""), sort=False))[:BLOCKS]:
        rows = block.sort_values("unknown", kind="stable").head(ROWS_PER_BLOCK)
        blocks.append(
            {
                "name": name or "single values",
                "count": len(block),
                "labels": [label for label in labels if (block[label] != "").any()] or ["parameter"] * (not name),
                "rows": rows.to_dict("records"),
                "reasons": block["note"][block["unknown"]].value_counts().to_dict(),
                "axis": Axis.around(rows[["estimate", "low", "high"]].to_numpy()),
            }
        )
    return {"blocks": blocks, "count": len(table), "unknown": int(unknown.sum()), "level": LEVEL}


def network(game: tg.Game, play: Play, table: pd.DataFrame) -> dict[str, Any]:
    """Roads as a map, players' effects on each other if the game has any, and else who acts where."""
    typical, measure = play.typical, f"mean observed {play.measure}"
    if {"from", "to"} <= game.action_labels.keys():
        return road_map(game.action_labels["from"], game.action_labels["to"], typical) | {"measure": measure}
    if {"player", "rival"} <= set(table) and len(effects := table[table["rival"] != ""]):
        chart = two_sided(effects[["player", "rival"]], effects["estimate"].abs().to_numpy())
        return chart | {"measure": "summed size of the rival's effects on the player, where identified"}
    return two_sided(pd.DataFrame(game.action_labels), typical) | {"measure": measure}


def deviations(table: pd.DataFrame | None) -> dict[str, Any] | None:
    """The players, the periods and the single cases with the most to gain."""
    if table is None or len(table) < 2:
        return None
    player = "firm" if "firm" in table else "player"
    rankings = {}
    for column in (player, "period"):
        shares = table.groupby(column, sort=False)["share"].sum()
        top = shares.nlargest(RANKED)
        bars = [(name, share, share / (top.max() or 1)) for name, share in top.items()]
        rankings[column] = {"count": len(shares), "bars": bars}
    cases = table.nlargest(RANKED, "gain")[[player, "period", "gain", "share"]]
    return {"player": player, "rankings": rankings, "cases": list(cases.itertuples(index=False, name=None))}
