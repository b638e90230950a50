import errno
import io
import os
import shutil
import sys

import filelock
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgames as tg
from tests.streams import expected, lines, metrics, rejects, same, stream, table
from tests.test_online import Teams, teams
from training.cli import main

pytestmark = pytest.mark.usefixtures("no_report")  # the run of `halfway` draws a real one

TABLE = table(12)
LINES = lines(TABLE)


@pytest.fixture(scope="module")
def answer():
    return expected(TABLE)


@pytest.fixture(scope="module")
def halfway(tmp_path_factory):
    """A run on a file that ends in the middle of a number, in the middle of the seventh period."""
    folder = tmp_path_factory.mktemp("halfway")
    (folder / "data.csv").write_bytes(b"".join(LINES[:27])[:-5])
    assert stream(folder / "data.csv", folder / "run", "--checkpoint-every", 0) == 0
    return folder


@pytest.fixture
def paused(halfway, tmp_path):
    shutil.copytree(halfway, tmp_path, dirs_exist_ok=True)
    return tmp_path / "data.csv", tmp_path / "run"


def pipe_in(monkeypatch, rows):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"".join(rows))))


def test_a_grown_file_gives_the_uninterrupted_run(paused, answer, tmp_path):
    data, out = paused
    assert metrics(out)["periods"] == 7
    data.write_bytes(b"".join(LINES))
    for _ in range(2):
        assert stream(data, out) == 0
        assert same(out, answer) and rejects(out).empty
    assert (metrics(out)["periods"], metrics(out)["last_period"]) == (12, "12")
    assert {"config.yaml", "parameters.csv", "report.html"} <= {file.name for file in out.iterdir()}

    events = EventAccumulator(str(out)).Reload()
    for tag in ("loss/sub", "loss/vi", "error/prediction"):
        steps = [event.step for event in events.Scalars(tag)]
        assert steps == sorted(set(steps)) and (steps[0], steps[-1]) == (2, 12)
    learner, squares = tg.OnlineLearner(), []
    for _, rows in TABLE.groupby("period", sort=False):
        squares.append(((learner.predict_one(rows)["predicted"] - rows["quantity"]) ** 2).mean())
        learner.learn_one(rows)
    assert metrics(out)["prediction_rmse"] == pytest.approx((sum(squares[1:]) / 11) ** 0.5)

    assert main(["predict", str(out), "--data", str(data), "--out", str(tmp_path / "p.csv"), "--interval", "0.9"]) == 0
    assert (pd.read_csv(tmp_path / "p.csv").eval("low <= predicted <= high")).all()


def test_a_half_written_line_waits_and_is_not_rejected(paused, answer, capsys):
    data, out = paused
    data.write_bytes(b"".join(LINES[:30]) + LINES[30][:4])
    assert stream(data, out) == 0
    assert "waits for its end" in capsys.readouterr().err and rejects(out).empty
    data.write_bytes(b"".join(LINES).rstrip())
    assert stream(data, out) == 0
    assert same(out, answer)


@pytest.mark.parametrize(
    ("rest", "late"), [(LINES, 0), ([LINES[0], *LINES[31:]], 0), (LINES[31:], 0), ([LINES[0], *LINES[25:]], 6)]
)
def test_standard_input_may_start_over_or_go_on(paused, answer, monkeypatch, rest, late):
    out = paused[1]
    pipe_in(monkeypatch, [b"".join(LINES[:31]).rstrip()])
    assert stream("-", out) == 0
    pipe_in(monkeypatch, rest)
    assert stream("-", out) == 0
    assert same(out, answer) and len(rejects(out)) == late


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (LINES[:10], [], "is shorter than"),
        ([*LINES[:5], *LINES[6:]], [], "differs from"),
        (lines(table(12, seed=1)), [], "starts again at period '1'"),
        (LINES, ["--half-life", 5], "--half-life unset"),
        (LINES, ["--method", "sub"], "--method likelihood"),
        (LINES, ["--game", "bertrand"], "of the game Cournot"),
    ],
)
def test_another_input_or_other_settings_are_refused(paused, capsys, rows, flags, message):
    data, out = paused
    saved = (out / "checkpoint.pt").read_bytes()
    data.write_bytes(b"".join(rows))
    assert stream(data, out, *flags) == 2
    assert message in capsys.readouterr().err
    assert (out / "checkpoint.pt").read_bytes() == saved


def test_bad_rows_are_rejected_once_and_harm_no_other(tmp_path, answer):
    bad = {
        b"3,A,north,much,1,0\n": "quantity is 'much'",
        b"4,ghost,north,1,1,\n": "signal is empty",
        b"99,ghost,north,1,-1,0\n": "capacity is negative",
        b"5,,north,1,1,0\n": "firm is empty",
        b"5,A,north,inf,1,0\n": "infinite",
        b"=cmd|junk\n": "1 cell(s)",
        b'6,"A,north,1,1,0\n': "quote is not closed",
        b"7,\x81\xff\x00,north,1,1,0\n": "not valid",
        b"2,A,north,1,1,0\n": "late: period '2'",
        b"10,A,north,1,1,0\n": "has this row already",
    }
    rows = list(LINES)
    for number, row in reversed(list(enumerate(bad))):
        rows.insert(3 + 4 * number, row)
    for count in (22, len(rows), len(rows)):
        (tmp_path / "data.csv").write_bytes(b"".join(rows[:count]))
        assert stream(tmp_path / "data.csv", tmp_path / "run") == 0
    found = rejects(tmp_path / "run").sort_values("line")
    assert list(found["line"]) == [rows.index(row) + 1 for row in bad]
    assert all(part in reason for part, reason in zip(bad.values(), found["reason"], strict=True))
    assert "'=cmd|junk" in list(found["row"])
    assert same(tmp_path / "run", answer) and metrics(tmp_path / "run")["rejected_rows"] == len(bad)


def test_a_second_writer_and_a_foreign_folder_are_refused(paused, capsys):
    data, out = paused
    with filelock.FileLock(out / ".lock"):
        assert stream(data, out) == 2
    assert "another stream is writing" in capsys.readouterr().err
    assert stream(data, data.parent) == 2
    assert "holds no fit" in capsys.readouterr().err


def test_a_full_disk_loses_nothing(paused, answer, monkeypatch, capsys):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    data, out = paused
    saved = (out / "checkpoint.pt").read_bytes()
    data.write_bytes(b"".join([*LINES[:40], b"junk\n", *LINES[40:]]))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert stream(data, out) == 2
    assert "No space left" in capsys.readouterr().err and (out / "checkpoint.pt").read_bytes() == saved
    assert stream(data, out) == 0
    assert same(out, answer) and len(rejects(out)) == 1


def test_a_damaged_checkpoint_names_the_one_before_it(paused, answer, capsys):
    data, out = paused
    data.write_bytes(b"".join(LINES))
    with (out / "checkpoint.pt").open("r+b") as file:
        file.truncate(1000)
    assert stream(data, out) == 2
    assert "checkpoint.previous.pt" in capsys.readouterr().err
    shutil.copy(out / "checkpoint.previous.pt", out / "checkpoint.pt")
    assert stream(data, out) == 0
    assert same(out, answer)


def test_going_on_from_a_fit_keeps_that_fit(tmp_path):
    first, data, run = tmp_path / "first.csv", tmp_path / "data.csv", tmp_path / "run"
    first.write_bytes(b"".join(LINES[:33]))
    data.write_bytes(b"".join([LINES[0], *LINES[33:]]))
    assert main(["train", "--data", str(first), "--out", str(run), "--holdout", "0"]) == 0
    results = {file.name: file.read_bytes() for file in run.iterdir()}
    answer = expected(TABLE[32:], tg.Fit.load(run))
    assert stream(data, tmp_path / "new", "--start", run) == 0
    assert {file.name: file.read_bytes() for file in run.iterdir()} == results
    assert stream(data, run) == 0
    assert {file.name: file.read_bytes() for file in (run / "start").iterdir()} == results
    assert same(run, answer) and same(tmp_path / "new", answer) and metrics(run)["periods"] == 12


def test_a_change_is_flagged_by_its_label(tmp_path, capsys):
    simulator = tg.Simulator(0, [("A", "m"), ("B", "m")])
    before = simulator.table(100, 0.02)
    simulator.game.split(simulator.coefficients)["cost"][1] += 0.3
    frame = pd.concat([before, simulator.table(40, 0.02)]).assign(period=[f"day {row // 2 + 1}" for row in range(280)])
    frame.to_csv(tmp_path / "data.csv", index=False)
    assert stream(tmp_path / "data.csv", tmp_path / "run", "--half-life", 32) == 0
    (change,) = metrics(tmp_path / "run")["changes"]
    assert 100 < change["period"] < 120 and change["label"] == f"day {change['period']}"
    assert capsys.readouterr().err.count("change: ") == 1
    assert EventAccumulator(str(tmp_path / "run")).Reload().Scalars("change")[0].value == change["period"]


def test_bertrand_with_an_entrant(tmp_path):
    frame = pd.DataFrame({"period": range(60)}).merge(pd.DataFrame({"firm": ["A", "B", "C"]}), how="cross")
    frame = frame.query("firm != 'C' or period >= 30").assign(signal=lambda rows: rows["period"] % 7)
    firms = frame.groupby("period")["firm"].transform("size")
    exact = (10 + frame["signal"]) / (2 - 0.2 * (firms - 1))
    frame["price"] = exact + 0.01 * torch.randn(len(frame), generator=torch.Generator().manual_seed(0)).numpy()
    frame.to_csv(tmp_path / "data.csv", index=False)
    assert stream(tmp_path / "data.csv", tmp_path / "run", "--game", "bertrand") == 0
    assert (tg.Fit.load(tmp_path / "run").predict(frame)["predicted"] - exact).abs().mean() < 0.05


def test_a_game_of_ones_own_rejects_what_its_reader_refuses(tmp_path):
    batch, exact = teams(8)
    frame = pd.DataFrame({"period": [row // 2 for row in range(16)], "player": ["ann", "bob"] * 8})
    frame = frame.assign(action=batch.action.flatten().numpy(), bonus=batch.context["bonus"].flatten().numpy())
    rows = lines(frame)
    (tmp_path / "data.csv").write_bytes(b"".join([*rows[:7], b"3,cy,1,1\n", *rows[7:9], b"x,ann,1,1\n", *rows[9:]]))
    assert stream(tmp_path / "data.csv", tmp_path / "run", "--game", "tests.test_online:Teams") == 0
    found = rejects(tmp_path / "run")
    assert list(found["line"]) == [8, 11] and "no action for player 'cy'" in found["reason"][0]
    assert (tg.Fit.load(tmp_path / "run", Teams()).model(batch.context) - exact).abs().max() < 0.03


def test_a_next_file_that_lacks_a_column_stops_and_one_in_another_dialect_goes_on(tmp_path, answer, capsys):
    TABLE[:24].to_csv(first := tmp_path / "first.csv", index=False)
    TABLE[24:].drop(columns="signal").to_csv(lacking := tmp_path / "lacking.csv", index=False)
    TABLE[24:].to_csv(second := tmp_path / "second.csv", index=False, sep=";", decimal=",")
    assert [stream(data, tmp_path / "run") for data in (first, lacking, second)] == [0, 2, 0]
    assert "no column 'signal'" in capsys.readouterr().err
    assert same(tmp_path / "run", answer)


def test_a_late_row_of_a_period_that_was_never_sent_harms_no_other(tmp_path):
    whole = table(30)
    sent, lost = whole[whole["period"] != "10"], whole[whole["period"] == "10"]
    pd.concat([sent[:-6], lost[:1], sent[-6:]]).to_csv(tmp_path / "data.csv", index=False)
    assert stream(tmp_path / "data.csv", tmp_path / "run") == 0
    assert same(tmp_path / "run", expected(sent)) and len(rejects(tmp_path / "run")) == 1


def test_starting_from_another_stream_learns_no_period_twice(paused, tmp_path):
    data, run = paused
    data.write_bytes(b"".join(LINES))
    assert stream(data, tmp_path / "new", "--start", run, "--half-life", 200) == 0
    assert metrics(tmp_path / "new")["periods"] == 12 and rejects(tmp_path / "new").empty


def test_a_newcomer_is_announced(tmp_path):
    TABLE.assign(firm=TABLE["firm"].mask(TABLE.index == 40, "a")).to_csv(tmp_path / "data.csv", index=False)
    assert stream(tmp_path / "data.csv", tmp_path / "run") == 0
    assert any("'a' is new in the market 'north'" in note for note in metrics(tmp_path / "run")["warnings"])


def test_a_typo_does_not_decide_the_reported_errors(tmp_path):
    frame = table(60).drop(columns="capacity")
    frame.loc[200, "quantity"] = 1e9
    frame.to_csv(tmp_path / "typo.csv", index=False)
    assert stream(tmp_path / "typo.csv", tmp_path / "run") == 0
    found = metrics(tmp_path / "run")
    assert found["prediction_rmse"] < 0.5
    assert any("'51'" in warning and "left out of the reported errors" in warning for warning in found["warnings"])
