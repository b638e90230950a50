"""The online learner and the stream command: accuracy, recovery after a jump, speed, and a million periods.

python benchmarks/stream.py [--only accuracy recovery speed reading endurance memory] [--games 10] [--cpu]
"""

import argparse
import contextlib
import io
import itertools
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import torch

import torchgames as tg
from torchgames.data.writing import write_table
from torchgames.games.cournot.simulator import PAPER_LINKS
from torchgames.games.shortcut import Shortcut
from torchgames.results.prediction import Rows
from training.cli import main as command
from training.streaming.progress import Progress
from training.streaming.screening import Schema, Screen
from training.streaming.session import MOST_READ
from training.streaming.sources import Place, Source

METHODS = ("likelihood", "sub")
NOISE = 0.5


def error(fit, simulator, context):
    """The paper's: the median distance from the predicted to the true equilibrium."""
    truth = simulator.game.equilibrium(simulator.coefficients, context).action
    return float((fit.model(context).detach() - truth).norm(dim=-1).median())


def feed(learner, simulator, periods, noise=NOISE):
    for start in range(0, periods, 2000):
        learner.learn_many(simulator.sample(min(2000, periods - start), noise))


def accuracy(options):
    print(f"Median error over {options.games} games at η = {NOISE}")
    found = {name: [] for name in ("batch", *METHODS)}
    for seed in range(options.first_seed, options.first_seed + options.games):
        for method in METHODS:
            simulator = tg.Simulator(seed)
            context, first = simulator.contexts(50), simulator.sample(2000, NOISE)
            learner = tg.OnlineLearner(simulator.game, method=method)
            learner.learn_many(first)
            errors = []
            for periods in (2000, 10_000, 25_000, 50_000):
                feed(learner, simulator, periods - learner.periods)
                errors.append(error(learner.to_fit(), simulator, context))
            found[method].append(errors)
        found["batch"].append([error(tg.fit(first, simulator.game), simulator, context)])
    for name, errors in found.items():
        print(f"  {name:<11} at 2,000, 10,000, 25,000, 50,000 periods: {np.median(errors, 0).round(4)}")
    ratios = np.array(found["likelihood"])[:, 0] / np.array(found["batch"])[:, 0]
    print(f"  online / batch at 2,000: median {np.median(ratios):.2f}, worst {ratios.max():.2f}")


def recovery(options):
    print("Error five half-lives after costs jump by 0.2, over the mean error before it")
    settings = [(50, 0.1), (200, 0.05), (200, 0.5), (1000, 0.1)]
    for method, (half_life, noise), who in itertools.product(METHODS, settings, ("a third of the links", "one link")):
        ratios, flagged, false_alarms = [], 0, 0
        for seed in range(options.first_seed, options.first_seed + options.games):
            simulator = tg.Simulator(seed)
            learner, context = (
                tg.OnlineLearner(simulator.game, method=method, half_life=half_life),
                simulator.contexts(50),
            )
            feed(learner, simulator, 5 * half_life, noise)
            before = []
            for _ in range(3):
                feed(learner, simulator, half_life, noise)
                before.append(error(learner.to_fit(), simulator, context))
            alarms = len(learner.changes)
            simulator.game.split(simulator.coefficients)["cost"][:: 29 if who == "one link" else 3] += 0.2
            feed(learner, simulator, 5 * half_life, noise)
            ratios.append(error(learner.to_fit(), simulator, context) / np.mean(before))
            flagged, false_alarms = flagged + (len(learner.changes) > alarms), false_alarms + alarms
        print(
            f"  {method:<11} half-life {half_life:<5} η {noise:<5} {who:<21} median {median(ratios):.2f}, "
            f"worst {max(ratios):.2f}; flagged {flagged} of {options.games}; {false_alarms} false alarms"
        )


def speed(options):
    clock, periods = time.process_time if options.cpu else time.perf_counter, min(options.periods, 100_000)

    def seconds(work, *arguments):
        began = clock()
        work(*arguments)
        return clock() - began

    def streamed(table, name):
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            write_table(table, path := Path(folder, name))
            return seconds(command, ["stream", "--data", str(path), "--out", f"{folder}/run"])

    def forecast_and_learn(learner, periods):
        for period in periods:
            learner.predict_one(period)
            learner.learn_one(period)

    streamed(tg.Simulator(shocks=0.1).table(50, NOISE), "warm.csv")  # pays for the imports
    for shocks in (0.0, 0.1):
        print(f"From cold, with default settings, on data whose hidden shocks have the size {shocks}")
        simulator = tg.Simulator(options.first_seed, shocks=shocks)
        game, data, table = simulator.game, simulator.sample(periods, 0.1), simulator.table(periods // 2, 0.1)
        times = {
            "from tensors": seconds(tg.OnlineLearner(game).learn_many, data) / periods,
            "with a half-life of 6": seconds(
                tg.OnlineLearner(game, half_life=6).learn_many, data.batch.take(slice(5000))
            )
            / 5000,
            "the command, from CSV": streamed(table, "all.csv") / (periods // 2),
            "with a newcomer every tenth period": seconds(tg.OnlineLearner().learn_many, with_newcomers(shocks, 300))
            / 300,
        }
        for name, each in times.items():
            print(f"  {name:<36} {1 / each:>7,.0f} periods a second", flush=True)
        frames = [rows for _, rows in table[: 29 * 3000].groupby("period", sort=False)]
        for form, items in (("tensors", [data[index] for index in range(3000)]), ("a DataFrame", frames)):
            learner = tg.OnlineLearner(game)
            list(map(learner.learn_one, items[:2000]))
            print(
                f"  predict_one and learn_one, from {form}: {seconds(forecast_and_learn, learner, items[2000:]):.2f} ms"
            )


def with_newcomers(shocks, periods):
    """The paper's game, which a new firm joins in every tenth period."""
    newcomers = [(f"new {number}", str(1 + number % 7)) for number in range(periods // 10)]
    simulator, parts = tg.Simulator(0, [*PAPER_LINKS, *newcomers], shocks=shocks), []
    capacity = simulator.capacity
    for number in range(len(newcomers)):
        simulator.capacity = capacity * (torch.arange(len(capacity)) <= len(PAPER_LINKS) + number)
        rows = simulator.table(10, 0.1).query("capacity > 0")
        parts.append(rows.assign(period=rows["period"].astype(int) + 10 * number))
    return pd.concat(parts)


def reading(options):
    print("Reading alone: from CSV to tensors, and a period's DataFrame to tensors and back with a prediction")
    clock, periods = time.process_time if options.cpu else time.perf_counter, min(options.periods, 50_000)
    simulator = tg.Simulator(options.first_seed)
    game, table = simulator.game, simulator.table(periods, NOISE)
    learner = tg.OnlineLearner(game)
    learner.learn_many = lambda rows, before: learner._stages(rows)
    with tempfile.TemporaryDirectory() as folder:
        write_table(table, path := Path(folder, "all.csv"))
        began, source = clock(), Source(path, tg.TableFormat(), False, Place())
        progress = Progress(learner, Screen(Schema.of(game), tg.TableFormat()))
        while not source.ended:
            for piece in source.read(MOST_READ) or ():
                progress.take(piece)
        print(f"  {periods / (clock() - began):,.0f} periods a second")
    frames, shortcut = [rows for _, rows in table[: 29 * 2000].groupby("period", sort=False)], Shortcut()
    began = clock()
    read = [shortcut.read(game, rows, observed=True) for rows in frames]
    middle = clock()
    for rows, period in zip(frames, read, strict=True):
        Rows.of_period(rows, period).with_columns({"predicted": period.batch.action})
    there, back = (1000 * seconds / len(frames) for seconds in (middle - began, clock() - middle))
    print(f"  {there:.3f} ms to tensors, and {back:.3f} ms back")


def endurance(options):
    print("Error, the positive coefficients' sum relative to its start, and peak memory")
    for method in METHODS:
        simulator = tg.Simulator(options.first_seed)
        learner, context = tg.OnlineLearner(simulator.game, method=method), simulator.contexts(50)
        for periods in (options.periods // share for share in (100, 10, 2, 1)):
            feed(learner, simulator, periods - learner.periods)
            fit = learner.to_fit()
            curvature = float(fit.coefficients[fit.game.positive].sum() / fit.game.centre[fit.game.positive].sum())
            print(
                f"  {method:<11} {periods:>9,} periods: error {error(fit, simulator, context):.4f}, curvature "
                f"{curvature:.2f}, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB, "
                f"{len(learner.changes)} false alarms"
            )


def memory(options):
    print("Peak memory of the command, reading the paper's game from a pipe")
    simulator = tg.Simulator(options.first_seed)
    rows = simulator.table(1000, NOISE)
    header, body = ",".join(rows.columns) + "\n", rows.assign(period="@" + rows["period"].str.zfill(4))
    body = body.to_csv(index=False, header=False)  # repeated under new labels, as writing it costs more than learning
    for periods in (options.periods // 10, options.periods):
        with tempfile.TemporaryDirectory() as folder:
            arguments = [sys.executable, "-m", "training.stream", "--data", "-", "--out", f"{folder}/run"]
            with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as child:
                child.stdin.write(header)
                child.stdin.writelines(body.replace("@", str(count + 1)) for count in range(periods // 1000))
            assert child.returncode == 0
        print(f"  {periods:>9,} periods: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024:.0f} MiB")


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (memory, endurance, accuracy, recovery, speed, reading)
    }  # peak memory first
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--games", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--periods", type=int, default=1_000_000, help="for endurance and memory; speed takes at most 100,000"
    )
    parser.add_argument("--cpu", action="store_true", help="time by the CPU's clock, on a machine that is busy")
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.only:
        parts[name](options)
