"""Checkpoints: whole or refused, free of code, and readable by every later release."""

import random
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchgames as tg
from tests.streams import LINKS, metrics, stream, table
from torchgames.results.checkpoint import VERSION
from training.cli import main

FIXTURES = Path(__file__).parent / "fixtures"  # each was written by the release of its format; never regenerate them
RUNS = sorted(str(file.parent.relative_to(FIXTURES)) for file in FIXTURES.glob("version-*/*/checkpoint.pt"))
STREAMS = [name for name in RUNS if "stream" in name]


@pytest.fixture(scope="module")
def fit():
    return tg.fit(tg.Simulator(0, [("A", "m"), ("B", "m")]).table(10, 0.1))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_every_format_has_fixtures():
    assert {name.split("/")[0] for name in RUNS} == {f"version-{number + 1}" for number in range(VERSION)}


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_predicts_as_it_did(name, tmp_path):
    folder = FIXTURES / name
    expected = tg.read_table(folder / "predicted.csv").frame()
    given = expected.loc[:, :"predicted"].iloc[:, :-1]
    given.to_csv(tmp_path / "given.csv", index=False)
    flags = ["--data", str(tmp_path / "given.csv"), "--out", str(tmp_path / "out.csv")]
    assert main(["predict", str(folder), *flags, *["--interval", "0.9"] * ("low" in expected)]) == 0
    pd.testing.assert_frame_equal(tg.read_table(tmp_path / "out.csv").frame()[expected.columns], expected, rtol=1e-5)


@pytest.mark.parametrize("name", [*STREAMS, "version-1/cournot", "version-2/cournot"])
def test_a_stream_goes_on_from_a_stored_run(name, tmp_path):
    run = shutil.copytree(FIXTURES / name, tmp_path / "run")
    if name.endswith(("shocks", "lags")):
        whole, learned = tg.Simulator(0, LINKS, shocks=0.1, persistence=0.9).table(100, 0.02, prices=True), 80
    elif name.endswith("neural"):
        whole, learned = table(100), 80
    else:
        whole, learned = table(20, prices=name == "version-2/cournot"), 12
    whole[learned * len(LINKS) :].to_csv(tmp_path / "more.csv", index=False)
    assert stream(tmp_path / "more.csv", run) == 0
    assert metrics(run)["periods"] == whole["period"].nunique() and metrics(run)["prediction_rmse"] < 0.2


def keys(stored, path=""):
    if not isinstance(stored, dict):
        return set()
    return {found for key, value in stored.items() for found in {f"{path}/{key}", *keys(value, f"{path}/{key}")}}


@pytest.mark.parametrize("name", [name for name in STREAMS if name.startswith(f"version-{VERSION}/")])
def test_a_learner_is_stored_under_the_keys_of_the_format(name, tmp_path):
    tg.OnlineLearner.load(FIXTURES / name).save(tmp_path)
    old, new = (torch.load(folder / "checkpoint.pt") for folder in (FIXTURES / name, tmp_path))
    assert keys(new["learner"]) == keys(old["learner"]) and keys(new["fit"]) == keys(old["fit"])


def test_loading_runs_no_code(tmp_path):
    torch.save({"format": "torchgames", "version": 1, "fit": Trap(tmp_path / "ran")}, tmp_path / "trap.pt")
    with pytest.raises(tg.InputError, match="more than plain data"):
        tg.Fit.load(tmp_path / "trap.pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"weights": torch.ones(1)}, "not a torchgames checkpoint"),
        ({"format": "torchgames", "version": 99}, "version 99"),
        ({"format": "torchgames", "version": 1, "fit": {}}, "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, contents, message):
    torch.save(contents, tmp_path / "other.pt")
    with pytest.raises(tg.InputError, match=message):
        tg.Fit.load(tmp_path / "other.pt")


def test_damage_is_refused_or_harmless(fit, tmp_path):
    fit.save(tmp_path)
    whole, draw, refused = (tmp_path / "checkpoint.pt").read_bytes(), random.Random(0), 0
    for _ in range(60):
        at = draw.randrange(len(whole))
        (tmp_path / "checkpoint.pt").write_bytes(
            whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] * draw.randrange(2)
        )
        try:
            pd.testing.assert_frame_equal(tg.Fit.load(tmp_path).parameters(), fit.parameters(), check_exact=True)
        except tg.InputError:
            refused += 1
    assert refused > 40


def test_a_full_disk_keeps_the_earlier_checkpoint(fit, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    fit.save(tmp_path)
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(tg.InputError, match="No space left"):
        fit.save(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["checkpoint.pt"]
    assert torch.equal(tg.Fit.load(tmp_path).coefficients, fit.coefficients)
