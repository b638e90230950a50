"""How good designed policies are, against answers that are found in other ways.

    python benchmarks/design.py markets [--games 100] [--first-seed 0]
    python benchmarks/design.py roads DATA [--sets 3] [--first-seed 0] [--networks SiouxFalls Anaheim]

DATA holds tntp/SiouxFalls_net.tntp and its like, from Transportation Networks for Research.
"""

import argparse
import time
import warnings
from contextlib import suppress
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import torch
from scipy import optimize, sparse

import torchgames as tg

PERIODS, NOISE, POLICY_PERIODS = 200, 0.1, 50
TOLLED, PATIENCE = 10, 10


def true_gains(simulator: tg.Simulator, context: dict, tax: torch.Tensor, objective: str) -> torch.Tensor:
    """What taxes [..., markets] gain in the true game, [..., markets]. Surplus is what buyers value, less costs."""
    game, terms = simulator.game, simulator.game.terms(simulator.coefficients, context)

    def value(tax: torch.Tensor) -> torch.Tensor:
        tax = tax[..., None, game.market]
        sold = game.equilibrium(simulator.coefficients, {**context, "tax": tax}).action
        surplus = terms.demand - terms.slope * game.supply(sold) / 2 - terms.cost - terms.quadratic_cost * sold / 2
        return game.per_market(sold * (tax if objective == "tax_revenue" else surplus)).mean(-2)

    return value(tax) - value(0 * tax)


def market_case(seed: int, objective: str) -> dict[str, float]:
    """A tax by market is learned from noisy play, and judged in the true game against the best on a fine grid."""
    simulator = tg.Simulator(seed)
    game = simulator.game
    if objective == "total_surplus":  # it needs one demand curve in each market
        slope = game.split(simulator.coefficients)["slope"]
        slope.copy_((game.per_market(slope) / game.market.bincount())[game.market])
    fit = tg.fit(simulator.sample(PERIODS, NOISE, prices=True), game)
    fresh, started = simulator.sample(POLICY_PERIODS), time.process_time()
    try:
        policy = fit.design(fresh, "tax", "market", objective)
    except tg.InputError:
        return {"refused": 1.0}
    seconds, context = time.process_time() - started, dict(fresh.batch.context)
    grid = torch.linspace(-1.5, 1.5, 1201, dtype=torch.float64)[:, None].expand(-1, len(game.markets))
    best = float(true_gains(simulator, context, grid, objective).amax(0).sum())
    gain = float(true_gains(simulator, context, torch.tensor(policy.values["tax"].to_numpy()), objective).sum())
    covered = policy.gain_low <= gain <= policy.gain_high
    return {"refused": 0.0, "share": gain / best, "covered": float(covered), "seconds": seconds}


def markets(options: argparse.Namespace) -> None:
    print("| objective | median share of the best gain | worst | coverage | refused | CPU time |")
    for objective in ("tax_revenue", "total_surplus"):
        seeds = range(options.first_seed, options.first_seed + options.games)
        cases = pd.DataFrame(market_case(seed, objective) for seed in seeds)
        share = cases["share"]
        print(
            f"| {objective} | {share.median():.2%} | {share.min():.1%} "
            f"| {cases['covered'].mean():.0%} | {cases['refused'].sum():.0f} | {cases['seconds'].median():.1f} s |",
            flush=True,
        )


def least_travel_time(game: tg.Routing) -> float:
    """The system optimum under the published curve 1 + 0.15 u⁴, as a conic program in each origin's link flows."""
    roads, trips, free, capacity = game.roads, game.trips[""], game.links["free_flow_time"], game.links["capacity"]
    unit = capacity.mean()
    supply = np.zeros((roads.vertices, len(roads.origins)))
    np.add.at(supply, (roads.source, roads.tree), trips / unit)
    np.add.at(supply, (roads.sink, roads.tree), -trips / unit)
    nodes = sparse.eye_array(roads.vertices, format="csc")
    flows = cp.Variable((len(free), len(roads.origins)), nonneg=True)
    load = cp.multiply(unit / capacity, cp.sum(flows, axis=1))
    total = (free * capacity / unit) @ (load + 0.15 * cp.power(load, 5))
    problem = cp.Problem(cp.Minimize(total), [(nodes[:, roads.tail] - nodes[:, roads.head]) @ flows == supply])
    return unit * problem.solve(cp.CLARABEL)


def travel_time(game: tg.Routing, toll: np.ndarray) -> float:
    """Under the published curve and these tolls, [links]."""
    published = game.join({block.name: 0.0 for block in game.blocks} | {"power_0": 1.0, "power_4": 0.15})
    context = {"demand": torch.from_numpy(game.trips[""]), "toll": torch.tensor(toll)}
    flow = game.equilibrium(published, context).action.numpy()
    return flow @ (game.links["free_flow_time"] * (1 + 0.15 * (flow / game.links["capacity"]) ** 4))


def derivative_free(game: tg.Routing, tolled: np.ndarray, seconds: float, method: str) -> float:
    """The least travel time that a search finds in this much CPU time. A local one restarts if it ends early."""
    deadline, seen, random = time.process_time() + seconds, [], np.random.default_rng(0)
    bounds, start = [(0, 3 * game.links["free_flow_time"][tolled].max())] * len(tolled), np.zeros(len(tolled))

    def at(values: np.ndarray) -> float:
        if time.process_time() > deadline:
            raise TimeoutError
        seen.append(travel_time(game, np.bincount(tolled, values, len(game.owner))))
        return seen[-1]

    with suppress(TimeoutError):
        while True:
            if method == "evolution":
                optimize.differential_evolution(at, bounds, x0=start, popsize=4, tol=0, polish=False, seed=0)
            else:
                optimize.minimize(at, start, method=method, bounds=bounds)
            start = random.uniform(*np.transpose(bounds)) / 3
    return min(seen)


def roads(options: argparse.Namespace) -> None:
    folder = options.data / "tntp" if (options.data / "tntp").is_dir() else options.data
    for name in options.networks:
        game = tg.Routing.from_tntp(folder / f"{name}_net.tntp", folder / f"{name}_trips.tntp")
        flows = game.read_flows(folder / f"{name}_flow.tntp")
        fit, untolled = tg.fit(flows, game), travel_time(game, np.zeros(len(game.owner)))

        def designed(fit: tg.Fit = fit, flows: object = flows, **choice: object) -> tuple[float, float]:
            started = time.process_time()
            toll = fit.design(flows, "toll", "link", "travel_time", **choice).by_row["toll"].to_numpy()
            return time.process_time() - started, travel_time(fit.game, toll)

        (seconds, reached), least = designed(), least_travel_time(game)
        print(f"{name}, all roads: {reached:,.1f} in {seconds:.1f} s; the convex program's {least:,.1f}", flush=True)
        load = game.read(flows).batch.action[0].numpy() / game.links["capacity"]
        for seed in range(options.first_seed, options.first_seed + options.sets):
            tolled = np.random.default_rng(seed).choice(np.argsort(-load)[: 4 * TOLLED], TOLLED, replace=False)
            seconds, reached = designed(roads=game.roads.ends[tolled].tolist())
            print(f"{name}, ten roads, seed {seed}: saves {untolled - reached:,.1f} in {seconds:.1f} s", flush=True)
            for method in options.rivals:
                saved = untolled - derivative_free(game, tolled, PATIENCE * seconds, method)
                print(f"    {method} saves {saved:,.1f} in {PATIENCE * seconds:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=["markets", "roads"])
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--games", type=int, default=100)
    parser.add_argument("--sets", type=int, default=3, help="how many sets of ten among the forty most loaded roads")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--networks", nargs="+", default=["SiouxFalls", "Anaheim"])
    parser.add_argument("--rivals", nargs="*", default=["Powell"], choices=["Powell", "COBYQA", "evolution"])
    options = parser.parse_args()
    if options.kind == "roads" and options.data is None:
        parser.error("roads needs DATA")
    warnings.simplefilter("ignore", tg.FitWarning)
    (markets if options.kind == "markets" else roads)(options)


if __name__ == "__main__":
    main()
