"""Forecasts of real markets beside plain baselines, with default settings. No forecast sees its own period's play.

python benchmarks/forecasts.py DATA [--only nem nem_daily orange_juice] [--validation]
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import torchgames as tg

LINK = ["firm", "market"]


class Panel(NamedTuple):
    """The periods from `first_test` on are forecast, at each of the `horizons`."""

    file: str
    game: type
    first_test: object
    signal: str
    horizons: tuple[int, ...] = (1,)


PANELS = {
    "nem": Panel("nem/dispatch.csv", tg.Cournot, "2017-06-24", "signal", (1, 24)),
    "nem_daily": Panel("nem_daily/table.csv", tg.Cournot, "2026-02-23", "signal_net_load"),
    "orange_juice": Panel("orange_juice/table.csv", tg.Bertrand, 131, "signal_deal"),
}


def by_learner(table, game, test, horizon):
    """The test rows with their forecasts, each made `horizon` periods before by a learner that started cold."""
    periods = dict(list(table.groupby("period")))
    labels, learner, found = list(periods), tg.OnlineLearner(game), []
    first = labels.index(table["period"][test].min())
    learner.learn_many(table[table["period"] <= labels[first - horizon]])
    for number in range(first, len(labels)):
        found.append(learner.predict_one(periods[labels[number]], forecast_interval=0.9))
        learner.learn_one(periods[labels[number - horizon + 1]])
    return pd.concat(found).loc[table.index[test]]


def baselines(table, action, signal, test, horizon):
    """The forecasts of each baseline. All but the refitted one learn only from the periods before the test."""

    def earlier(values):
        return values.groupby([table[name] for name in LINK]).shift(horizon)

    def error(forecast):
        return ((forecast - table[action])[~test] ** 2).mean()

    by_link = table.groupby(LINK)[action]
    smoothed = [earlier(by_link.transform(lambda x, a=a: x.ewm(alpha=a).mean())) for a in (0.1, 0.2, 0.4, 0.6, 0.8)]
    found = {"last value": (last := earlier(table[action])), "exponential smoothing": min(smoothed, key=error)}
    if "capacity" in table:
        found["last share of capacity"] = earlier(table[action] / table["capacity"]) * table["capacity"]
    design = pd.DataFrame({"one": 1.0, "last": last})
    if signal:
        design = design.assign(signal=table[signal], last_signal=earlier(table[signal]))
    found["regression"], found["refitted regression"] = frozen, refitted = last.copy(), last.copy()
    for _, rows in design.dropna().groupby([table[name] for name in LINK]):
        x, y, first = rows.to_numpy(), table[action][rows.index].to_numpy(), int((~test[rows.index]).sum())
        for forecast, known in ((frozen, lambda row, first=first: first), (refitted, lambda row: row - horizon + 1)):
            for row in range(first, len(rows)):
                if (count := known(row)) > 2 * x.shape[1]:
                    forecast[rows.index[row]] = x[row] @ np.linalg.lstsq(x[:count], y[:count])[0]
    return pd.DataFrame(found)[test]


def compare(name, table, game, test, signal, horizon=1):
    """Rows that have no last value are not scored."""
    action, learned = game.action_name, by_learner(table, game, test, horizon)
    forecasts = baselines(table, action, signal, test, horizon).assign(OnlineLearner=learned["predicted"]).dropna()
    errors = (forecasts.sub(table[action][forecasts.index], axis=0) ** 2).mean() ** 0.5
    inside = learned[action].clip(0, learned.get("capacity")).between(learned["forecast_low"], learned["forecast_high"])
    scores = "; ".join(f"{method} {error:.4g}" for method, error in errors.sort_values().items())
    print(f"{name}, {horizon} ahead: {scores}. The 90% intervals cover {inside.mean():.1%}.", flush=True)


def read(folder, panel):
    """Each product counts as a firm."""
    table = pd.read_csv(folder / panel.file)
    if "product" in table:
        table = table.assign(firm=table["product"]).drop(columns=["product", "market_size"])
    return table.sort_values("period", kind="stable", ignore_index=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=PANELS, default=list(PANELS))
    parser.add_argument("--validation", action="store_true", help="score the periods just before each split instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tg.FitWarning)
    for name in options.only:
        table = read(options.folder, panel := PANELS[name])
        test = table["period"] >= panel.first_test
        if options.validation:
            table, count = table[~test], min(table["period"][test].nunique(), 120)
            test = table["period"] >= table["period"].unique()[-count]
        for horizon in panel.horizons:
            compare(name, table, panel.game, test, panel.signal, horizon)


if __name__ == "__main__":
    main()
