"""What a network buys over the linear model: on simulated nonlinear demand, and on Australia's electricity market.

python benchmarks/neural.py [DATA] [--seeds 2] [--first-seed 0] [--periods 300 2000] [--only PART...]
"""

import argparse
import time
import warnings
from itertools import product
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


def nonlinear_market(shape, periods, seed, shocks=0.0):
    """Data whose demand is this shape of the features, and their play without noise. The last periods are the test."""
    torch.manual_seed(seed)
    simulator, count = tg.Simulator(seed, shocks=shocks), periods + TEST_PERIODS
    game, features = simulator.game, torch.randn(count, MARKETS, FEATURES, dtype=torch.float64)
    demand = shape(features)
    capacity = simulator.sample(count).batch.context["capacity"]
    signal = 1.5 * ((demand - demand.mean(0)) / demand.std(0))[:, game.market, None]
    exact = game.equilibrium(
        simulator.coefficients, {"capacity": capacity, "signal": signal, **simulator.hidden}
    ).action
    noise = NOISE * exact.square().mean(-1, keepdim=True).sqrt() * torch.randn_like(exact)
    action = (exact + noise).clamp(min=0).minimum(capacity)
    return game.links, tg.Observations({"capacity": capacity, "features": features[:, game.market]}, action), exact


def distance(fit, data, exact):
    return float((fit.model(data.batch.context).detach() - exact)[-TEST_PERIODS:].norm())


def linear_distance(links, data, exact):
    """Of the default fit, with the features as signals."""
    context, action, _ = data.batch
    data = tg.Observations({"capacity": context["capacity"], "signal": context["features"]}, action)
    game = tg.Cournot(links, [f"signal_{number}" for number in range(FEATURES)])
    return distance(tg.fit(data.split(len(data) - TEST_PERIODS)[0], game), data, exact)


def streamed(data, game):
    learner = tg.OnlineLearner(game, neural=["intercept"])
    learner.learn_many(data)
    return learner.to_fit()


def error_ratio(shape, periods, seed, estimator=tg.fit_neural):
    """The network's held-out distance from the true equilibrium over the linear model's, and its CPU seconds."""
    links, data, exact = nonlinear_market(shape, periods, seed)
    linear, started = linear_distance(links, data, exact), time.process_time()
    fit = estimator(data.split(periods)[0], tg.Cournot(links, []))
    return distance(fit, data, exact) / linear, time.process_time() - started


def online(seeds, sizes):
    print("Held-out error over the linear model's, and CPU seconds: medians")
    for periods in sizes:
        for name, estimator in {"stream": streamed, "batch": tg.fit_neural}.items():
            found = [error_ratio(SHAPES["five features"], periods, seed, estimator) for seed in seeds]
            print("{:8}{:6} periods  {:.2f} {:4.0f} s".format(name, periods, *np.median(found, 0)), flush=True)


def intervals(seeds, sizes):
    """Play on a bound is left out, as an interval that ends there covers it too easily."""
    print("The share of the next periods' interior play within 90% forecast intervals")
    for periods, shocks, seed in product(sizes, (0.0, 0.1), seeds):
        links, data, _ = nonlinear_market(SHAPES["five features"], periods, seed, shocks)
        past, future = data.split(periods)
        for name, estimator in {"stream": streamed, "batch": tg.fit_neural}.items():
            rows = estimator(past, tg.Cournot(links, [])).predict(future, forecast_interval=0.9)
            actual = future.batch.action.flatten().numpy()
            inside = (rows["forecast_low"] <= actual) & (actual <= rows["forecast_high"])
            interior = (actual > 0) & (actual < future.batch.context["capacity"].flatten().numpy())
            print(f"{name:8}{periods:6} periods, shocks {shocks} {inside[interior].mean():.1%} all {inside.mean():.1%}")


def own_loop(seeds, folder):
    print("The paper's game, 2,000 periods at η = 0.5: error after 40 epochs of LikelihoodLoss, over that of `fit`")
    for lr in (1.0, 3.0):
        ratios = []
        for seed in seeds:
            torch.manual_seed(seed)
            simulator = tg.Simulator(seed)
            data, truth = simulator.sample(2000, 0.5), simulator.sample(200).batch
            model = tg.InverseGame(simulator.game.calibrated(data.batch))
            loss, optimizer = tg.LikelihoodLoss(model), tg.optim.ExponentiatedGradient(model.parameters(), lr)
            for drawn in (drawn for _ in range(40) for drawn in torch.randperm(len(data)).split(64)):
                optimizer.zero_grad()
                loss(data.batch.take(drawn)).backward()
                optimizer.step()
            models = model, tg.fit(data, simulator.game).model
            own, best = ((each(truth.context) - truth.action).norm(dim=-1).median().item() for each in models)
            ratios.append(own / best)
        print(f"lr {lr}: median {np.median(ratios):.2f}, worst {max(ratios):.2f}", flush=True)
    if folder:
        own_loop_on_real_markets(folder)


def own_loop_on_real_markets(folder):
    print("Test RMSE in MW without hidden shocks, of `fit` and of 40 epochs of LikelihoodLoss")
    for name, first in (("nem/dispatch.csv", FIRST_TEST_DAY), ("nem_daily/table.csv", "2026-02-23")):
        table = pd.read_csv(folder / name)
        past, future = table[table["period"] < first], table[table["period"] >= first]
        for descent in (tg.Descent(), tg.Descent(epochs=40)):
            fit = tg.fit(past, descent=descent, shocks="none")
            error = (fit.predict(future)["predicted"] - future["quantity"]).pow(2).mean() ** 0.5
            print(f"{name:22}{fit.method:18}{error:.0f}", *(text for text in fit.warnings if "Training" in text))


def simulated(seeds, sizes):
    print("Held-out error of the network over the linear model's: median (worst), and CPU seconds per fit")
    for name, shape in SHAPES.items():
        for periods in sizes:
            ratios, seconds = np.array([error_ratio(shape, periods, seed) for seed in seeds]).T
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
            errors = [rmse(tg.fit_neural, data, blocks=[block], seed=seed) for seed in seeds]
            print(f" {block} {np.median(errors):.1f} ({min(errors):.1f} to {max(errors):.1f})", end="", flush=True)
        print()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, help="the folder that holds nem/dispatch.csv")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--periods", type=int, nargs="+", default=[300, 2000], help="of the simulations")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=["loop", "simulated", "online", "intervals", "nem"])
    arguments = parser.parse_args()
    if "nem" in (arguments.only or ()) and not arguments.data:
        parser.error("--only nem needs the data folder")
    warnings.simplefilter("ignore", tg.FitWarning)
    seeds, sizes = range(arguments.first_seed, arguments.first_seed + arguments.seeds), arguments.periods
    parts = {
        "loop": lambda: own_loop(seeds, arguments.data),
        "simulated": lambda: simulated(seeds, sizes),
        "online": lambda: online(seeds, sizes),
        "intervals": lambda: intervals(seeds, sizes),
        "nem": lambda: arguments.data and electricity(arguments.data, seeds),
    }
    for name in arguments.only or parts:
        parts[name]()
