"""Checkpoints: whole or refused, free of code, and readable by every later release."""

import random
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchgames as tg
from tests.streams import metrics, stream, table
from training.cli import main

FIXTURES = Path(__file__).parent / "fixtures" / "version-1"


@pytest.fixture(scope="module")
def fit():
    return tg.fit(tg.Simulator(0, [("A", "m"), ("B", "m")]).table(10, 0.1))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("name", ["cournot", "bertrand", "routing", "neural", "stream", "stream-sub"])
def test_a_version_1_checkpoint_predicts_as_it_did(name, tmp_path):
    """These files were written by the first release. Never regenerate them."""
    folder = FIXTURES / name
    expected = tg.read_table(folder / "predicted.csv").frame()
    given = expected.loc[:, :"predicted"].iloc[:, :-1]
    given.to_csv(tmp_path / "given.csv", index=False)
    flags = ["--data", str(tmp_path / "given.csv"), "--out", str(tmp_path / "out.csv")]
    assert main(["predict", str(folder), *flags, *["--interval", "0.9"] * ("low" in expected)]) == 0
    pd.testing.assert_frame_equal(tg.read_table(tmp_path / "out.csv").frame()[expected.columns], expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["stream", "stream-sub", "cournot"])
def test_a_stream_goes_on_from_a_version_1_checkpoint(name, tmp_path):
    run = shutil.copytree(FIXTURES / name, tmp_path / "run")
    table(20).tail(8 * 4).to_csv(tmp_path / "more.csv", index=False)
    assert stream(tmp_path / "more.csv", run) == 0
    assert metrics(run)["periods"] == 20 and metrics(run)["prediction_rmse"] < 0.2


def keys(stored, path=""):
    if not isinstance(stored, dict):
        return set()
    return {found for key, value in stored.items() for found in {f"{path}/{key}", *keys(value, f"{path}/{key}")}}


@pytest.mark.parametrize("name", ["stream", "stream-sub"])
def test_a_learner_is_stored_under_the_keys_of_the_format(name, tmp_path):
    tg.OnlineLearner.load(FIXTURES / name).save(tmp_path)
    old, new = (torch.load(folder / "checkpoint.pt") for folder in (FIXTURES / name, tmp_path))
    capacity = {"/game/state/usual_capacity"} if old["fit"]["game"]["kind"] == "Cournot" else set()
    assert keys(new["learner"]) == keys(old["learner"]) | {f"/state{key}" for key in capacity}
    assert keys(new["fit"]) == keys(old["fit"]) | capacity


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
