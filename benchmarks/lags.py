"""A network of lags beside gradient-boosted trees, one period ahead: on real markets, and after a rival's exit.

python benchmarks/lags.py [DATA] [--only nem nem_daily orange_juice exit] [--validation] [--games 5] [--first-seed 0]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from forecasts import LINK, PANELS, read
from sklearn.ensemble import HistGradientBoostingRegressor

import torchgames as tg

LAGS = {"nem": [1, 2, 24, 25], "nem_daily": [1, 2, 7, 8], "orange_juice": [1, 2]}
FIRMS, PERIODS = "ABCD", 400


def by_trees(table, action, test, lags):
    """One model of the change in play for all links, fitted before the test. It is also told its rivals' capacity."""
    links = [table[name] for name in LINK]
    shifters = table.filter(regex="^(signal|cost|capacity)")
    if "capacity" in table:
        shifters = shifters.assign(rivals=table.groupby(["period", "market"])["capacity"].transform("sum"))
    known = table[[action]].join(shifters)
    past = [known.groupby(links).shift(lag) for lag in lags]
    last, changes = past[0][action], [a - b for a, b in zip([shifters, *past], past, strict=False)]
    columns = [last, shifters, *changes, past[-1][action] - last, table.groupby(LINK).ngroup()]
    if "capacity" in table:
        columns.append(last / table["capacity"].where(table["capacity"] > 0))
    if pd.api.types.is_string_dtype(table["period"]):
        columns += [(moment := pd.to_datetime(table["period"]).dt).hour, moment.day_of_week]
    design = pd.concat(columns, axis=1).dropna(axis=1, how="all").to_numpy(float)
    fitted = ~test & last.notna()
    trees = HistGradientBoostingRegressor(max_iter=300, learning_rate=0.05, random_state=0)
    trees.fit(design[fitted], (table[action] - last)[fitted])
    return (last[test] + trees.predict(design[test])).clip(0, table["capacity"][test] if "capacity" in table else None)


def by_learner(table, game, test, **options):
    """The learner starts cold, and goes on learning through the test."""
    learner, found = tg.OnlineLearner(game, **options), []
    learner.learn_many(table[~test])
    for _, rows in table[test].groupby("period"):
        found.append(learner.predict_one(rows, forecast_interval=0.9))
        learner.learn_one(rows)
    return pd.concat(found)


def real(name, folder, validation):
    panel = PANELS[name]
    table, action = read(folder, panel), panel.game.action_name
    test = table["period"] >= panel.first_test
    if validation:  # as many periods, just before the test
        table, count = table[~test], table["period"][test].nunique()
        test = table["period"] >= table["period"].unique()[-count]
    started = time.process_time()
    learned = by_learner(table, panel.game, test, neural=["cost"], lags=LAGS[name])
    seconds, plain = time.process_time() - started, by_learner(table, panel.game, test)
    trees = by_trees(table, action, test, LAGS[name])
    forecasts = pd.DataFrame({"lags": learned["predicted"], "no network": plain["predicted"], "trees": trees}).dropna()
    errors = (forecasts.sub(table[action][forecasts.index], axis=0) ** 2).mean() ** 0.5
    inside = learned[action].clip(0, learned.get("capacity")).between(learned["forecast_low"], learned["forecast_high"])
    scores = "; ".join(f"{method} {error:.4g}" for method, error in errors.items())
    print(f"{name}: {scores}. The 90% intervals cover {inside.mean():.1%}; {seconds:.0f} CPU seconds.", flush=True)


def exit_errors(seed):
    """The rivals' errors in the last period, when the largest firm leaves. No firm has left before."""
    simulator = tg.Simulator(seed, [(firm, "m") for firm in FIRMS], shocks=0.03, persistence=0.95, cost_shifter=True)
    blocks = simulator.game.split(simulator.coefficients)
    blocks["intercept"].add_(1.0)
    blocks["cost"][0], blocks["quadratic_cost"][0], simulator.capacity = 0.0, 0.1, 10 * simulator.capacity
    past = simulator.table(PERIODS, 0.01, prices=True)
    simulator.capacity = simulator.capacity * (simulator.game.owner > 0)
    table = pd.concat([past, simulator.table(1, prices=True).assign(period=PERIODS + 1)], ignore_index=True)
    table["period"] = table["period"].astype(int)
    test = table["period"] > PERIODS
    forecasts = {
        "lags": by_learner(table, tg.Cournot, test, neural=["cost"], lags=[1, 2])["predicted"],
        "trees": by_trees(table, "quantity", test, [1, 2]),
    }
    actual = table["quantity"][test & (table["firm"] != FIRMS[0])]
    return {name: ((values - actual) ** 2).mean() ** 0.5 / actual.mean() for name, values in forecasts.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, help="the folder of the public data sets")
    parser.add_argument("--only", nargs="+", choices=[*LAGS, "exit"], default=[*LAGS, "exit"])
    parser.add_argument("--validation", action="store_true", help="forecast the periods before the test instead")
    parser.add_argument("--games", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tg.FitWarning)
    for name in LAGS:
        if arguments.data and name in arguments.only:
            real(name, arguments.data, arguments.validation)
    if "exit" in arguments.only:
        errors = pd.DataFrame(map(exit_errors, range(arguments.first_seed, arguments.first_seed + arguments.games)))
        scores = "; ".join(f"{name} {np.median(x):.1%} (worst {x.max():.1%})" for name, x in errors.items())
        print(f"The rivals' error in the first period after the exit, as a share of their output: {scores}")
