"""The default estimator's error beside the paper's recipe, on the same simulated data.

python benchmarks/accuracy.py [--games 50] [--first-seed 0] [--only WORD]
"""

import argparse
import warnings
from statistics import median

import numpy as np
import torch

import torchgames as tg
from torchgames.estimators.descent import descend
from torchgames.games.cournot.simulator import PAPER_LINKS, RANGES

RECIPE = tg.Descent(steps=5000, mirror="euclidean", lr=0.003, average=False)


def normal(simulator, *shape):
    return torch.from_numpy(simulator.random.standard_normal(shape))


def shocked(simulator, context, block, groups):
    """Equilibria under shocks to one block that the players see, and we do not."""
    blocks = simulator.game.split(simulator.coefficients)
    shock = 0.15 * normal(simulator, len(context["capacity"]), groups)
    return simulator.game.equilibrium(simulator.game.join(blocks | {block: blocks[block] + shock}), context).action


def junk(simulator, context, exact):
    spoiled = torch.from_numpy(simulator.random.random((len(exact), 1)) < 0.15)
    uniform = torch.from_numpy(simulator.random.random(exact.shape)) * context["capacity"]
    return torch.where(spoiled, uniform, exact + 0.04 * normal(simulator, *exact.shape))


NOISES = {
    "cost shocks": lambda s, context, x: shocked(s, context, "cost", x.shape[1]),
    "demand shocks": lambda s, context, x: shocked(s, context, "intercept", len(s.game.markets)),
    "heavy tails": lambda s, context, x: x + 0.1 * torch.from_numpy(s.random.standard_t(2.5, x.shape)),
    "multiplicative": lambda s, context, x: x * (1 + 0.3 * normal(s, *x.shape)),
    "rounding": lambda s, context, x: (x / 0.1).round() * 0.1,
    "junk periods": junk,
}
NETWORKS = {
    "paper": PAPER_LINKS,
    "complete": [(f"f{firm}", f"m{market}") for firm in range(6) for market in range(4)],
    "ring": [(f"f{firm}", f"m{(firm + step) % 12}") for firm in range(12) for step in range(2)],
    "one market": [(f"f{firm}", "m") for firm in range(12)],
}
TENFOLD = {"the paper's": {}} | {
    f"{name} {sign} 10": {name: tuple(factor * end for end in RANGES[name])}
    for name in ("slope", "quadratic_cost", "signal", "capacity")
    for sign, factor in (("/", 0.1), ("x", 10))
}
CASES = [  # (network, periods, noise)
    *(("paper", 20, noise) for noise in (0, 0.01, 0.05, 0.5, 1)),
    ("paper", 200, 0.5),
    ("paper", 2000, 0.5),
    *(("paper", 200, noise) for noise in NOISES),
    *((network, *case) for network in list(NETWORKS)[1:] for case in [(20, 0.01), (20, 0.05), (20, 0.5), (200, 0.5)]),
]


def observe(simulator, periods, noise):
    if noise not in NOISES:
        return simulator.sample(periods, noise)
    context, exact, _ = simulator.sample(periods).batch
    return tg.Observations(
        context, simulator.game.feasible_set(context).project(NOISES[noise](simulator, context, exact))
    )


def draw(network, periods, noise, seeds, ranges=None):
    """The games' simulators, their training data, and noise-free tests."""
    simulators = [tg.Simulator(seed, NETWORKS[network], ranges=ranges) for seed in seeds]
    tests = [simulator.sample(50).batch for simulator in simulators]
    return simulators, [observe(simulator, periods, noise) for simulator in simulators], tests


@torch.no_grad()
def errors(model, test):
    return (model(test.context) - test.action).norm(dim=-1).quantile(0.5, dim=-1)


def recipe_errors(simulators, data, tests):
    totals = torch.stack([simulator.coefficients.sum() for simulator in simulators])
    model = tg.InverseGame(simulators[0].game, "simplex", total=totals, copies=len(totals))
    descend(model, tg.Batch.combine([observations.batch for observations in data], torch.stack), RECIPE)
    return errors(model, tg.Batch.combine(tests, torch.stack)).tolist()


def default_errors(simulators, data, tests):
    game = tg.Cournot(simulators[0].game.links)
    return [float(errors(tg.fit(seen, game).model, test)) for seen, test in zip(data, tests, strict=True)]


def coverage(fits, tests):
    """How often 90% intervals hold the true equilibrium, where it is off its bounds."""
    hits = []
    for fit, test in zip(fits, tests, strict=True):
        table = fit.predict(tg.Observations(*test.take(slice(10))), interval=0.9)
        truth, capacity = test.action[:10].flatten().numpy(), test.context["capacity"][:10].flatten().numpy()
        hits += list(((table["low"] <= truth) & (truth <= table["high"]))[(truth > 0) & (truth < capacity)])
    return np.mean(hits)


def fitted(seeds, noise, ranges=None):
    """The default fits on 200 periods, and their tests."""
    _, data, tests = draw("paper", 200, noise, seeds, ranges)
    return [tg.fit(seen, tg.Cournot(PAPER_LINKS)) for seen in data], tests


def other_ranges(seeds):
    """Errors are shares of the size of the equilibrium, which the ranges change."""
    print("| ranges | error | coverage of 90% intervals |")
    for name, ranges in TENFOLD.items():
        fits, tests = fitted(seeds, 0.1, ranges)
        shares = [errors(fit.model, x) / x.action.norm(dim=-1).median() for fit, x in zip(fits, tests, strict=True)]
        print(f"| {name} | {median(shares):.2%} | {coverage(fits, tests):.1%} |", flush=True)


def cost_error(seed):
    """The median error of the linear costs, as a share of the mean price."""
    simulator = tg.Simulator(seed)
    table = simulator.table(500, 0.05, prices=True)
    costs = tg.fit(table).parameters().query("parameter == 'cost'")["estimate"].to_numpy()
    return np.median(abs(costs - simulator.game.split(simulator.coefficients)["cost"].numpy())) / table["price"].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the rows that hold this text")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.games)
    warnings.simplefilter("once")
    print("| network | periods | noise | recipe | default | share |")
    for network, periods, noise in CASES:
        if options.only in (row := f"| {network} | {periods:,} | {noise} |"):
            problem = draw(network, periods, noise, seeds[:10] if periods > 1000 else seeds)
            recipe, default = median(recipe_errors(*problem)), median(default_errors(*problem))
            print(row, f"{recipe:.3f} | {default:.2g} | {default / recipe:.2f} |")
    for noise in (0.05, 0.1, 0.5, "demand shocks", "heavy tails") * (options.only in "coverage"):
        print(f"coverage of 90% intervals, 200 periods, noise {noise}: {coverage(*fitted(seeds, noise)):.1%}")
    if options.only in "ranges":
        other_ranges(seeds)
    if options.only in "money":
        print(f"median error of linear costs, 500 periods: {median(map(cost_error, seeds)):.2%} of the mean price")


if __name__ == "__main__":
    main()
