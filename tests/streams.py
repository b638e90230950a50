"""What the tests of the stream command share."""

import json

import pandas as pd
import torch

import torchgames as tg
from training.cli import main

LINKS = [("A", "north"), ("Société B", "north"), ("Société B", "south"), ("007", "south")]


def table(periods, seed=0, **options):
    return tg.Simulator(seed, LINKS).table(periods, 0.1, **options)


def lines(frame):
    return frame.to_csv(index=False, lineterminator="\n").encode().splitlines(keepends=True)


def stream(data, out, *flags):
    return main(["stream", "--data", str(data), "--out", str(out), *map(str, flags)])


def expected(frame, *start, **options):
    """The library's answer, which knows nothing of files."""
    learner = tg.OnlineLearner(*start, **options)
    learner.learn_many(frame)
    return learner.to_fit().coefficients


def found(out):
    return tg.Fit.load(out).coefficients


def same(out, coefficients):
    return torch.equal(found(out), coefficients)


def metrics(out):
    return json.loads((out / "metrics.json").read_text())


def rejects(out):
    return pd.read_csv(out / "rejects.csv", keep_default_na=False)
