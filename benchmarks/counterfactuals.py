"""How accurate what-ifs are, and how often their intervals hold the truth, on the paper's random games.

python benchmarks/counterfactuals.py [--games 50] [--first-seed 0] [--only exit|coverage|ranges]
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
import torch
from accuracy import TENFOLD

import torchgames as tg

PERIODS, NOISE, LEAVING, LEVEL = 200, 0.1, 4, 0.9
RECIPE = tg.Descent(5000, "euclidean", 0.003, False)


def truth_of(simulator: tg.Simulator) -> tg.Fit:
    return tg.Fit(tg.InverseGame(simulator.game, start=simulator.coefficients), "truth", in_money=True)


def exit_errors(seed: int) -> dict[str, float]:
    """The median distance to the true equilibrium over 50 fresh periods, after four random firms exit."""
    simulator = tg.Simulator(seed)
    game, observed, fresh = simulator.game, simulator.sample(PERIODS, NOISE), simulator.sample(50)
    leaving = simulator.random.choice(game.players, LEAVING, replace=False).tolist()
    gone = torch.from_numpy(np.isin(game.action_labels["firm"], leaving))
    context = {**fresh.batch.context, "capacity": fresh.batch.context["capacity"] * ~gone}
    truth = game.equilibrium(simulator.coefficients, context).action.numpy()
    total = float(simulator.coefficients.sum())
    fits = {
        "likelihood": tg.fit(observed, game),
        "recipe": tg.fit(observed, game, method="sub", normalisation="simplex", total=total, descent=RECIPE),
    }
    errors = {}
    for name, fit in fits.items():
        predicted = fit.counterfactual(fresh, exit=leaving).by_row["predicted"].to_numpy().reshape(truth.shape)
        errors[name] = float(np.median(np.linalg.norm(predicted - truth, axis=1)))
    return errors


def coverage(seed: int, prices: bool = True, ranges: dict | None = None, periods: int = 20) -> pd.DataFrame:
    """For a merger of two random rivals, an exit and a tax: whether each stated interval holds the true change."""
    simulator = tg.Simulator(seed, ranges=ranges)
    game, random = simulator.game, simulator.random
    if seed % 2:  # half of the games have one slope per market, and so a consumer surplus
        slope = game.split(simulator.coefficients)["slope"]
        slope.copy_((game.per_market(slope) / game.market.bincount())[game.market])
    ties = [tg.Restriction("slope", tie="market")] * (seed % 2)
    fit = tg.fit(simulator.sample(PERIODS, NOISE, prices=prices), game, restrictions=ties)
    fresh = simulator.sample(periods)
    market = random.choice(game.markets)
    rivals = random.choice([firm for firm, where in game.links if where == market], 2, replace=False).tolist()
    questions = {"merger": {"merge": rivals}, "exit": {"exit": rivals[0]}, "tax": {"tax": 0.05}}
    parts = []
    for name, question in list(questions.items())[: 2 + fit.in_money]:
        found = fit.counterfactual(fresh, interval=LEVEL, **question)
        true = truth_of(simulator).counterfactual(fresh, **question)
        for table, keys in (("by_row", ["period", "firm", "market"]), ("by_market", ["market", "measure"])):
            both = getattr(found, table).merge(getattr(true, table), on=keys, suffixes=("", "_true"))
            both = both[(both["change_true"] != 0) & both["change_low"].notna()]
            slack = 1e-9 * both["change_true"].abs()  # some changes are known exactly
            held = both["change_true"].between(both["change_low"] - slack, both["change_high"] + slack)
            measure = both.get("measure", "each row's quantity")
            parts.append(pd.DataFrame({"question": name, "measure": measure, "held": held}))
    return pd.concat(parts)


def other_ranges(seeds: range) -> None:
    print(f"Share of the stated {LEVEL:.0%} intervals that hold the true change, and their count:")
    for (name, ranges), prices in itertools.product(TENFOLD.items(), (False, True)):
        cases = pd.concat(coverage(seed, prices, ranges, periods=5) for seed in seeds).groupby("question", sort=False)
        shares = "; ".join(f"{question} {held.mean():.0%} of {len(held):,}" for question, held in cases["held"])
        print(f"{name}, {'with prices' if prices else 'quantities alone'}: {shares}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", choices=["exit", "coverage", "ranges"])
    settings = parser.parse_args()
    seeds = range(settings.first_seed, settings.first_seed + settings.games)
    warnings.simplefilter("ignore", tg.FitWarning)
    if settings.only in (None, "exit"):
        errors = pd.DataFrame(map(exit_errors, seeds))
        ours, recipe = errors.median()
        print(f"Median error after {LEAVING} exits: {ours:.4f}; the recipe's {recipe:.4f}; ratio {ours / recipe:.2f}")
        print(f"The worst game's ratio: {(errors['likelihood'] / errors['recipe']).max():.2f}")
    if settings.only in (None, "coverage"):
        cases = pd.concat(map(coverage, seeds)).groupby(["question", "measure"], sort=False)["held"]
        print(f"Share of {LEVEL:.0%} intervals that hold the true change:")
        print(cases.agg(coverage="mean", cases="size").round(3).to_string())
    if settings.only in (None, "ranges"):
        other_ranges(seeds)


if __name__ == "__main__":
    main()
