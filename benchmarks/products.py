"""Product markets: logit against pyblp, costs against known ones, and the coverage of conduct's intervals.

    python benchmarks/products.py [--only agreement speed costs stations conduct] [--data FOLDER] [--markets 200]

`speed` needs pyblp, which torchgames does not depend on. docs/reference/measurements.md credits the data.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchgames as tg

sys.path.append(str(Path(__file__).parents[1]))
from tests import product_cases


def agreement(options):
    """The largest relative differences from pyblp's results, with costs relative to the price."""
    for name in product_cases.SPECIFICATIONS:
        differences = product_cases.differences_from_pyblp(options.data, name)
        print(f"{name:12}", ", ".join(f"{measure} {value:.1e}" for measure, value in differences.items()))
    folder = options.data / "nevo_cereal"
    table, truth = pd.read_csv(folder / "table.csv"), pd.read_csv(folder / "truth.csv")
    merged = tg.fit(table, tg.Logit).counterfactual(table, merge=["1", "2"]).by_row["predicted"]
    ours, theirs = ((prices / table["price"] - 1).mean() for prices in (merged, truth["logit_merger_price"]))
    print(f"cereal with default settings: prices rise by {ours:.3%}, and by {theirs:.3%} in pyblp")


def speed(options):
    """From a DataFrame to the merger's prices, in turns."""
    import pyblp

    pyblp.options.verbose = False
    table = pd.read_csv(options.data / "nevo_cereal" / "table.csv")
    names = {"firm": "firm_ids", "product": "product_ids", "quantity": "shares", "price": "prices"}
    names |= {f"instrument_{number}": f"demand_instruments{number}" for number in range(20)}
    products = table.rename(columns=names).assign(market_ids=table["period"] * 1000 + table["market"])

    merged = products["firm_ids"].replace(2, 1)

    def prices():
        results = pyblp.Problem(pyblp.Formulation("prices", absorb="C(product_ids)"), products).solve()
        costs = results.compute_costs()
        return results, costs, results.compute_prices(merged, costs=costs)

    def everything():
        """What else a `Counterfactual` holds."""
        results, costs, after = prices()
        for price, share, firms in ((None, None, None), (after, results.compute_shares(after), merged)):
            results.compute_hhi(firms, share)
            results.compute_profits(price, share, costs)
            results.compute_consumer_surpluses(price)

    def ours():
        return tg.fit(table, tg.Logit).counterfactual(table, merge=["1", "2"])

    seconds = {prices: [], everything: [], ours: []}
    for _ in range(8):
        for run, times in seconds.items():
            start = time.process_time()
            run()
            times.append(time.process_time() - start)
    *theirs, quick = (np.median(times[1:]) for times in seconds.values())
    print(f"fit and merger: torchgames {quick:.3f} s")
    for what, slow in zip(("prices", "also shares, HHI, profits and surplus"), theirs, strict=True):
        print(f"pyblp, {what}: {slow:.3f} s, {slow / quick:.1f} times as long")


def costs(options):
    table, truth = (pd.read_csv(options.data / "orange_juice" / f"{name}.csv") for name in ("table", "truth"))
    for owner, rows in {"each product alone": table.assign(firm=table["product"]), "the retailer": table}.items():
        cost = tg.fit(rows, tg.Logit).markups(rows)["marginal_cost"]
        error = (cost - truth["wholesale_cost"]).abs().median()
        print(f"orange juice, priced by {owner}: median error ${error:.3f}, {(cost < 0).mean():.1%} negative")


def stations(options):
    """A fitted marginal cost is linear in output, so its mean is the cost at mean output."""
    table, truth = (pd.read_csv(options.data / "nem_daily" / f"{name}.csv") for name in ("table", "truth"))
    known = truth[~truth["main_fuel"].str.contains("hydro|water", case=False)].set_index("firm").iloc[:, 1].dropna()
    rows = tg.fit(table).markups(table)
    found = rows.assign(idle=1 - rows["quantity"] / rows["capacity"]).groupby("firm")[["marginal_cost", "idle"]].mean()
    cost, idle = found.reindex(known.index).rank().corrwith(known.rank())
    print(f"{len(known)} thermal stations: rank correlation {cost:.3f}; that of idle capacity {idle:.3f}")


def conduct(options):
    for name in options.games:
        simulate, game = getattr(product_cases, f"{name}_market"), getattr(tg, name.title())
        for number, truth in enumerate((0.0, 0.5, 1.0)):
            seeds = options.seed + number * options.markets + np.arange(options.markets)
            fits = (tg.fit(simulate(seed, conduct=truth), game, conduct="estimate") for seed in seeds)
            rows = pd.concat(fit.parameters().query("parameter == 'conduct'") for fit in fits)
            covered = (rows["low"] <= truth) & (truth <= rows["high"])
            print(
                f"{name}, conduct {truth}: mean {rows['estimate'].mean():.3f}, deviation {rows['estimate'].std():.3f}, "
                f"{covered.mean():.1%} covered, {rows['identified'].mean():.0%} identified",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (agreement, speed, costs, stations, conduct)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("--games", nargs="+", default=["logit", "cournot", "bertrand"])
    parser.add_argument("--markets", type=int, default=200, help="simulated for each game and conduct")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tg.FitWarning)
    for name in arguments.only:
        parts[name](arguments)
