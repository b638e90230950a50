"""What a network buys over the linear model: on simulated nonlinear demand, and on Australia's electricity market.

python benchmarks/neural.py [DATA] [--seeds 2] [--periods 300 2000] [--only simulated|nem]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchgames as tg

FEATURES, MARKETS, TEST_PERIODS, NOISE = 20, 7, 500, 0.1
FIRST_TEST_DAY = "2017-06-24"


def directions(x, count, markets=1):
    """Projections of x [periods, markets, features] on random directions, the same in all markets by default."""
    weights = torch.randn(markets, FEATURES, count, dtype=x.dtype) / FEATURES**0.5
    return (x[..., None] * weights).sum(-2).unbind(-1)


SHAPES = {
    "five features": lambda x: (2 * x[..., 0]).sin() + x[..., 1] * x[..., 2] + x[..., 3].abs() + x[..., 4] / 2,
    "two indices": lambda x: (2 * (z := directions(x, 2))[0]).sin() + z[1].square() / 2,
    "two indices per market": lambda x: (2 * (z := directions(x, 2, MARKETS))[0]).tanh() + z[1].abs(),
    "random perceptron": lambda x: sum(torch.randn(()) * (2 * z + torch.randn(())).tanh() for z in directions(x, 8)),
    "sum of squares": lambda x: x.square().sum(-1),
}


def error_ratio(shape, periods, seed):
    """The network's held-out distance from the true equilibrium over the linear model's, and its CPU seconds."""
    torch.manual_seed(seed)
    simulator = tg.Simulator(seed)
    game, features = simulator.game, torch.randn(periods + TEST_PERIODS, MARKETS, FEATURES, dtype=torch.float64)
    demand = shape(features)
    capacity = simulator.capacity.expand(len(features), -1)
    signal = 1.5 * ((demand - demand.mean(0)) / demand.std(0))[:, game.market, None]
    exact = game.equilibrium(simulator.coefficients, {"capacity": capacity, "signal": signal}).action
    noise = NOISE * exact.square().mean(-1, keepdim=True).sqrt() * torch.randn_like(exact)
    action = (exact + noise).clamp(min=0).minimum(capacity)

    def error(estimator, entry, signals):
        data = tg.Observations({"capacity": capacity, entry: features[:, game.market]}, action)
        past, future = data.split(periods)
        fit = estimator(past, tg.Cournot(game.links, signals))
        return float((fit.model(future.batch.context).detach() - exact[periods:]).norm())

    linear = error(tg.fit, "signal", [f"signal_{number}" for number in range(FEATURES)])
    started = time.process_time()
    return error(tg.fit_neural, "features", []) / linear, time.process_time() - started


def simulated(seeds, sizes):
    print("Held-out error of the network over the linear model's: median (worst), and CPU seconds per fit")
    for name, shape in SHAPES.items():
        for periods in sizes:
            ratios, seconds = np.array([error_ratio(shape, periods, seed) for seed in range(seeds)]).T
            print(f"{name:24}{periods:6} periods  {np.median(ratios):.2f} ({ratios.max():.2f}) {seconds.mean():4.0f} s")


def electricity(folder, seeds):
    table = pd.read_csv(folder / "nem" / "dispatch.csv")
    angle = pd.to_datetime(table["period"]).dt.hour * np.pi / 12
    hour = pd.DataFrame(
        {"sin": np.sin(angle), "cos": np.cos(angle), "sin2": np.sin(2 * angle), "cos2": np.cos(2 * angle)}
    )
    loads = table.pivot_table("signal", "period", "market").loc[table["period"]].reset_index(drop=True)
    extras = {"nothing": hour[[]], "hour": hour, "loads": loads, "hour and loads": hour.join(loads)}
    test = table["period"] >= FIRST_TEST_DAY

    def rmse(estimator, data, **options):
        predicted = estimator(data[~test], **options).predict(data[test])
        return (predicted["predicted"] - predicted["quantity"]).pow(2).mean() ** 0.5

    print("Test RMSE in MW, with the region's own load and ...; for networks, the median (range) over seeds")
    for name, columns in extras.items():
        linear = [rmse(tg.fit, table.join(columns.add_prefix(prefix))) for prefix in ("signal_", "cost_")]
        print(f"{name:16}linear: demand {linear[0]:.1f}, cost {linear[1]:.1f}; network:", end="")
        data = table.join(columns.assign(own=table["signal"]).add_prefix("feature_"))
        for block in ("intercept", "cost"):
            errors = [rmse(tg.fit_neural, data, blocks=[block], seed=seed) for seed in range(seeds)]
            print(f" {block} {np.median(errors):.1f} ({min(errors):.1f} to {max(errors):.1f})", end="", flush=True)
        print()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, help="the folder that holds nem/dispatch.csv")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--periods", type=int, nargs="+", default=[300, 2000], help="of the simulations")
    parser.add_argument("--only", choices=["simulated", "nem"])
    arguments = parser.parse_args()
    if arguments.only == "nem" and not arguments.data:
        parser.error("--only nem needs the data folder")
    warnings.simplefilter("ignore", tg.FitWarning)
    if arguments.only != "nem":
        simulated(arguments.seeds, arguments.periods)
    if arguments.data and arguments.only != "simulated":
        electricity(arguments.data, arguments.seeds)
