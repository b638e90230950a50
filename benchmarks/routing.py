"""How well the congestion curve of a road network is learned, from exact flows and from noisy counts.

    python benchmarks/routing.py DATA [--noise 0.01 0.05 0.1] [--uncounted 0.3] [--seeds 5] [--method vi]
        [--networks SiouxFalls Anaheim ChicagoSketch]

DATA holds tntp/SiouxFalls_net.tntp and its like, from Transportation Networks for Research.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

import torchgames as tg


def measure(folder: Path, name: str, noise: float, seed: int, options: argparse.Namespace) -> tuple[str, list[float]]:
    """The method; and the curve's largest relative error, the flows' relative L2 error, and the CPU seconds."""
    started, random = time.process_time(), np.random.default_rng(seed)
    game = tg.Routing.from_tntp(folder / f"{name}_net.tntp", folder / f"{name}_trips.tntp")
    context, published, _ = game.read(game.read_flows(folder / f"{name}_flow.tntp")).batch
    counts = published * torch.from_numpy(1 + noise * random.standard_normal(published.shape)).clamp(min=0)
    counts[torch.from_numpy(random.random(counts.shape) < options.uncounted)] = torch.nan
    fit = tg.fit(tg.Observations(context, counts), game, method=options.method)
    predicted = fit.game.equilibrium(fit.coefficients, context).action
    seconds = time.process_time() - started

    load = np.linspace(0, (published.numpy() / game.links["capacity"]).max(), 200)
    learned = np.polynomial.polynomial.polyval(load, game.reported(fit.coefficients)[: game.degree + 1].numpy())
    curve_error = np.abs(learned / (1 + 0.15 * load**4) - 1).max()
    return fit.method, [curve_error, float((predicted - published).norm() / published.norm()), seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--noise", type=float, nargs="*", default=[0.0], help="each count's relative error")
    parser.add_argument("--uncounted", type=float, default=0.0, help="the share of links without a count")
    parser.add_argument("--seeds", type=int, default=5, help="noisy figures are medians over this many draws")
    parser.add_argument("--method")
    parser.add_argument("--networks", nargs="+", default=["SiouxFalls", "Anaheim"])
    options = parser.parse_args()
    folder = options.data / "tntp" if (options.data / "tntp").is_dir() else options.data
    print("| network | noise | method | curve error | flow error | CPU time |\n|" + " --- |" * 6)
    for name in options.networks:
        for noise in options.noise:
            seeds = range(options.seeds if noise or options.uncounted else 1)
            methods, figures = zip(*(measure(folder, name, noise, seed, options) for seed in seeds), strict=True)
            curve, flow, seconds = np.median(figures, 0)
            errors = f"{100 * curve:.2g}% | {100 * flow:.2g}%"
            print(f"| {name} | {noise:.0%} | {methods[0]} | {errors} | {seconds:.1f} s |", flush=True)


if __name__ == "__main__":
    main()
