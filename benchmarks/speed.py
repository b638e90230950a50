"""Speed and memory, with each ratio measured side by side. Run it on an idle machine.

python benchmarks/speed.py [--only WORD]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
import torch
from accuracy import RECIPE, draw, errors
from baseline import fit_recipe

import torchgames as tg

NOISE_LEVELS = (0, 0.01, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
# Imports and a first small fit are paid for before the clock starts and before memory is read. The peak comes
# from /proc, as getrusage would report that of the parent process.
MEASURE_FIT = """
import pathlib, re, sys, time, torchgames as tg
tg.fit(tg.Simulator().table(5, 0.1))
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
before, start = peak(), time.perf_counter()
tg.fit(sys.argv[1])
print(time.perf_counter() - start, (peak() - before) / 1024)
"""


def timed(work, *arguments, **options):
    start = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - start, result


def baseline(simulator, observations):
    context, action, _ = observations.batch
    arrays = (action, context["signal"][..., 0], context["capacity"], simulator.game.owner, simulator.game.market)
    return fit_recipe(*(array.contiguous().numpy() for array in arrays), float(simulator.coefficients.sum()))


def one_game():
    rows, game = [], tg.Cournot(tg.Simulator().game.links)
    for simulator, seen, test in zip(*draw("paper", 20, 0.1, range(21)), strict=True):
        (slow, theta), (quick, fit) = timed(baseline, simulator, seen), timed(tg.fit, seen, game)
        recipe = tg.InverseGame(game, "simplex", start=torch.from_numpy(theta))
        rows.append((slow, quick, float(errors(recipe, test)), float(errors(fit.model, test))))
    slow, quick, their_error, our_error = np.median(rows, axis=0)
    result = f"{slow / quick:.1f}x ({quick * 1e3:.0f} against {slow * 1e3:.0f} ms)"
    yield "default fit of one game", f"{result}, error {our_error:.3f} against {their_error:.3f}"


def many_games():
    problems = [pair for noise in NOISE_LEVELS for pair in zip(*draw("paper", 20, noise, range(50))[:2], strict=True)]
    sample = problems[::10]
    slow, thetas = timed(lambda: [baseline(*problem) for problem in sample])
    slow *= len(problems) / len(sample)
    totals = [float(simulator.coefficients.sum()) for simulator, _ in problems]
    options = {"descent": RECIPE, "normalisation": "simplex", "total": totals}
    datasets, game = [seen for _, seen in problems], problems[0][0].game
    tg.fit_many(datasets[:1], game, descent=RECIPE, normalisation="simplex")  # loads the kernels
    quick, fits = timed(tg.fit_many, datasets, game, **options)
    gap = max(abs(fit.coefficients.numpy() - theta).max() for fit, theta in zip(fits[::10], thetas, strict=True))
    result = f"{slow / quick:.0f}x ({quick:.2f} against {slow:.0f} s) on {torch.get_num_threads()} threads"
    yield "the 450 SUB fits of Figure 2", f"{result}, θ within {gap:.0e}"


def oracles():
    simulator = tg.Simulator()
    batch = simulator.sample(256, 0.1).batch

    def seconds(model, repeats):
        return median(timed(lambda: tg.suboptimality_loss(model, batch).backward())[0] for _ in range(repeats))

    closed, layered = (
        tg.InverseGame(tg.Cournot(simulator.game.links, oracle=oracle).calibrated(batch))
        for oracle in ("closed-form", "cvxpylayers")
    )
    quick, slow = np.median([(seconds(closed, 300), seconds(layered, 1)) for _ in range(15)], axis=0)  # in turns
    result = f"{slow / quick:,.0f}x ({quick * 1e3:.2f} against {slow * 1e3:.0f} ms)"
    yield "loss and gradient, closed form against cvxpylayers", result


def market_table(folder, firms, markets, periods):
    """A table in which, as in the paper, about half of the firms serve a second market, here anywhere."""
    random = np.random.default_rng(0)
    links = {(firm, firm % markets) for firm in range(firms)}
    links |= {(firm, int(random.integers(markets))) for firm in range(firms) if random.random() < 0.45}
    path = Path(folder, f"{firms}-{periods}.csv")
    table = tg.Simulator(0, [(f"f{i}", f"m{k}") for i, k in sorted(links)]).table(periods, 0.1)
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(table), path, pyarrow.csv.WriteOptions(quoting_style="none"))
    return str(path)


def command(*arguments, **environment):
    """Seconds and peak GiB of one whole command, and the seconds of processor time."""
    start, quiet = time.perf_counter(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, "-m", *arguments], env=os.environ | environment, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) != (2 if "--mistake" in arguments else 0):
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20, usage.ru_utime + usage.ru_stime


def trained(table, folder):
    seconds, memory, busy = command("training.run", "--data", table, "--out", f"{folder}/run")
    return f"{seconds:.1f} s ({busy:.0f} s of processor time), {memory:.2f} GiB"


def large():
    with tempfile.TemporaryDirectory() as folder:
        result = trained(market_table(folder, 68_966, 24_138, 50), folder)
    yield "100,000 links over 50 periods: the whole run", result


def short_lived():
    day = np.arange(65_000) // 5
    seller, quantity = day + np.arange(65_000) % 5, np.random.default_rng(0).uniform(5, 6, len(day))
    rows = pd.DataFrame({"period": day, "firm": seller, "market": seller // 20, "quantity": quantity})
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(table := f"{folder}/sellers.csv", index=False)
        yield "13,000 days of sellers who stay for five: the whole run", trained(table, folder)


def compiling():
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (command("training.run", "--out", f"{folder}/{run}", NUMBA_CACHE_DIR=folder)[2] for run in "ab")
    yield "compiling on the first `train`", f"{cold - warm:.1f} s of processor time, on top of {warm:.1f}"


def scaling():
    with tempfile.TemporaryDirectory() as folder:
        tables = [market_table(folder, *size) for size in ((200, 70, 200), (200, 70, 2000), (2000, 700, 200))]
        outputs = [subprocess.check_output([sys.executable, "-c", MEASURE_FIT, table]) for table in tables]
    small, *larger = (np.array(output.split(), dtype=float) for output in outputs)
    for name, measured in zip(("periods", "links"), larger, strict=True):
        seconds, memory = measured / small
        yield f"ten times the {name}", f"{seconds:.1f}x the time, {memory:.1f}x the memory"


def start_up():
    names = ("run", "predict", "design", "stream", "simulate", "reproduce")
    for label, flag in (("--help", "--help"), ("an error in the flags", "--mistake")):
        slowest = max(median(command(f"training.{name}", flag)[0] for _ in range(3)) for name in names)
        yield f"{label}, the slowest command", f"{slowest:.2f} s"
    with tempfile.TemporaryDirectory() as folder:
        yield "training.run without a table", f"{command('training.run', '--out', folder)[0]:.1f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the measurements whose function's name holds this text")
    only = parser.parse_args().only
    print("| work | measured |\n| --- | --- |")
    for measure in (one_game, many_games, oracles, short_lived, scaling, compiling, start_up, large):
        for row in measure() if only in measure.__name__ else ():
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
