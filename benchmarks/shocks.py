"""Simulated markets with persistent shocks and outages: forecasts, the slope of demand, and their intervals.

python benchmarks/shocks.py [--games 20] [--first-seed 0] [--only forecasts slopes]
"""

import argparse
import warnings

import numpy as np
import torch

import torchgames as tg

PERIODS, SCORED = 400, 200
SMALL = [(firm, market) for firm in "ABCD" for market in ("north", "south")]


def market(seed, bounded, noise, persistence=0.95, **options):
    """A simulator and its data. Unless `bounded`, demand is high and capacities are ample."""
    simulator = tg.Simulator(
        seed, SMALL, shocks=0.1, persistence=persistence, outages=0.05, cost_shifter=True, **options
    )
    simulator.game.split(simulator.coefficients)["cost_fuel"].mul_(2)
    if not bounded:
        simulator.capacity = 10 * simulator.capacity
        simulator.game.split(simulator.coefficients)["intercept"].add_(1.0)
    return simulator, simulator.sample(PERIODS, noise, prices=True)


def kalman_forecasts(simulator, batch, noise):
    """One step ahead, by an extended Kalman filter that is told every true parameter."""
    game, coefficients, rho = simulator.game, simulator.coefficients, simulator.persistence
    blocks, member = game.split(coefficients), np.eye(len(game.markets))[game.market]
    slope, stiffness = blocks["slope"].numpy(), (blocks["slope"] + blocks["quadratic_cost"][game.owner]).numpy()
    crowding, links = slope[:, None] * (member @ member.T), len(slope)
    push, lift = np.c_[member, -np.eye(links)], np.c_[member, 0 * np.eye(links)]
    state, prior = np.zeros(push.shape[1]), simulator.shocks**2 * np.eye(push.shape[1])
    covariance, forecasts = prior, []
    for period in range(len(batch.action)):
        context, action, outcomes = batch.take(period)
        shocks = {"demand_shock": torch.tensor(lift @ state), "cost_shock": torch.tensor(state[-links:])}
        forecasts.append(expected := game.equilibrium(coefficients, context | shocks).action)
        running = (context["capacity"] > 0).numpy()
        free = ((expected > 0) & (expected < context["capacity"])).numpy()
        response = np.zeros_like(push)
        response[free] = np.linalg.solve((np.diag(stiffness) + crowding)[free][:, free], push[free])
        rows = [(response[free], (action - expected)[free], action)]
        if outcomes:
            surprise = outcomes["price"] - game.outcomes(coefficients, expected, context | shocks)["price"]
            rows.append(((lift - crowding @ response)[running], surprise[running], outcomes["price"]))
        design, surprise = (np.concatenate([row[part] for row in rows]) for part in (0, 1))
        variance = np.concatenate([np.full(len(row[0]), noise**2 * float(row[2].square().mean())) for row in rows])
        gain = np.linalg.solve(design @ covariance @ design.T + np.diag(variance + 1e-12), design @ covariance).T
        state = rho * (state + gain @ surprise)
        covariance = rho**2 * (covariance - gain @ design @ covariance) + (1 - rho**2) * prior
    return torch.stack(forecasts)


def forecasts(seeds):
    print(f"The learner's error one step ahead over the Kalman filter's, on the last {SCORED} of {PERIODS} periods")
    for bounded, noise, prices in [(False, 0.02, False), (False, 0.02, True), (False, 0.1, True), (True, 0.02, True)]:
        ratios = []
        for seed in seeds:
            simulator, data = market(seed, bounded, noise)
            batch = data.batch if prices else data.batch._replace(outcomes={})
            learner, scored = tg.OnlineLearner(simulator.game), []
            learner.learn_many(batch.take(slice(-SCORED)))
            learner.learn_many(
                batch.take(slice(-SCORED, None)), lambda model, part, _, s=scored: s.append(model(part[0]))
            )
            best = kalman_forecasts(simulator, batch, noise)[-SCORED:]
            ratios.append(
                float((torch.cat(scored) - batch.action[-SCORED:]).norm() / (best - batch.action[-SCORED:]).norm())
            )
        print(
            f"  bounded {bounded}, η {noise}, prices {prices}: median {np.median(ratios):.2f}, worst {max(ratios):.2f}"
        )


def two_stage_slopes(simulator, batch):
    """Each link's slope by two-stage least squares, after quasi-differencing with the true persistence."""
    game, (context, action, outcomes) = simulator.game, batch
    for link, own in enumerate(game.market):
        running = (context["capacity"][:, game.market == own] > 0).double()
        columns = [outcomes["price"][:, link], game.supply(action)[:, link], context["signal"][:, link, 0]]
        columns = torch.cat([torch.stack(columns, 1), running, running * context["cost"][:, game.market == own, 0]], 1)
        columns = (columns[1:] - simulator.persistence * columns[:-1]).numpy()
        columns -= columns.mean(0)
        fitted = columns[:, 2:] @ np.linalg.lstsq(columns[:, 2:], columns[:, 1:3])[0]
        yield -np.linalg.lstsq(fitted, columns[:, 0])[0][0]


def slopes(seeds):
    print("The median error of the demand's slope, and how often its 90% interval holds the truth")
    for bounded, noise in [(False, 0.02), (False, 0.1), (True, 0.02)]:
        errors, hits = {"auto": [], "none": [], "two-stage least squares": []}, {"auto": [], "none": []}
        for seed in seeds:
            simulator, data = market(seed, bounded, noise)
            truth = simulator.game.split(simulator.coefficients)["slope"].numpy()
            errors["two-stage least squares"] += list(
                np.fromiter(two_stage_slopes(simulator, data.batch), float) / truth
            )
            for shocks in hits:
                found = tg.fit(data, simulator.game, shocks=shocks).parameters().query("parameter == 'slope'")
                errors[shocks] += list(found["estimate"] / truth)
                hits[shocks] += list(abs(found["estimate"] - truth) < 1.645 * found["std_error"])
        parts = [f"{name} {np.median(abs(np.array(ratios) - 1)):.1%}" for name, ratios in errors.items()]
        parts += [f"{name} covers {np.mean(inside):.0%}" for name, inside in hits.items()]
        print(f"  bounded {bounded}, η {noise}:", "; ".join(parts))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (forecasts, slopes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--games", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tg.FitWarning)
    for name in options.only:
        parts[name](range(options.first_seed, options.first_seed + options.games))
