"""Hidden shocks, forecasts and newcomers on the command line."""

import contextlib
import io
import itertools
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchgames as tg
from tests.streams import LINKS, metrics, stream
from training.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.errors.FitWarning")

SIMULATOR = tg.Simulator(0, LINKS, shocks=0.1, persistence=0.95)
TABLE = SIMULATOR.table(90, 0.02, prices=True)
LATE = TABLE["period"].astype(int) > 88
SCORED = 16 * len(LINKS)  # the first row that a stream scores


def read(path):
    return pd.read_csv(path, dtype={"firm": str, "period": str})


@pytest.fixture(autouse=True)
def _in_a_folder_with_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE[~LATE].to_csv("early.csv", index=False)
    TABLE[LATE].to_csv("late.csv", index=False)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A folder COMMAND-SHOCKS for each choice, and what the command printed."""
    folder, printed = tmp_path_factory.mktemp("runs"), {}
    TABLE[~LATE].to_csv(folder / "early.csv", index=False)
    for command, shocks in itertools.product(("train", "stream"), ("auto", "none")):
        flags = ["--data", str(folder / "early.csv"), "--out", str(folder / f"{command}-{shocks}"), "--shocks", shocks]
        with contextlib.redirect_stdout(io.StringIO()) as said:
            assert main([command, *flags]) == 0
        printed[f"{command}-{shocks}"] = said.getvalue()
    return folder, printed


@pytest.mark.parametrize("command", ["train", "stream"])
def test_shocks_are_written_unless_they_are_switched_off(runs, command):
    found, none = (read(runs[0] / f"{command}-{shocks}" / "shocks.csv") for shocks in ("auto", "none"))
    assert list(found) == list(none) == ["period", "firm", "market", "shock", "estimate"] and none.empty
    truth = pd.Series(SIMULATOR.hidden["demand_shock"][:88].flatten(), name="truth")
    both = found.query("shock == 'demand'").merge(TABLE[~LATE].join(truth), on=["period", "firm", "market"])
    assert both["estimate"].corr(both["truth"]) > 0.7


@pytest.mark.parametrize("command", ["train", "stream"])
def test_the_summary_begins_by_saying_that_a_baseline_wins(runs, command):
    auto, none = (metrics(runs[0] / f"{command}-{shocks}")["one_step"] for shocks in ("auto", "none"))
    assert runs[1][f"{command}-none"].startswith("A baseline wins one step ahead") and none["baseline_wins"]
    assert auto["model_rmse"] < none["model_rmse"] and auto["last_rmse"] == pytest.approx(none["last_rmse"])


def test_the_scores_are_those_of_the_library_and_of_pandas(runs):
    table = TABLE[~LATE].assign(change=lambda rows: rows.groupby(["firm", "market"])["quantity"].diff())
    held = table["period"].astype(int) > 71
    trained, streamed = metrics(runs[0] / "train-auto"), metrics(runs[0] / "stream-auto")
    errors = tg.fit(TABLE[~LATE][~held]).predict(table[held]).eval("predicted - quantity")
    assert trained["held_out"]["model_rmse"] == pytest.approx((errors**2).mean() ** 0.5)
    assert trained["one_step"]["last_rmse"] == pytest.approx((table["change"][held] ** 2).mean() ** 0.5)
    assert streamed["one_step"]["last_rmse"] == pytest.approx((table["change"][SCORED:] ** 2).mean() ** 0.5)


def test_a_stream_scores_forecasts_with_shocks_and_losses_without(runs):
    learner, sums, errors = tg.OnlineLearner(), [], []

    def score(model, batch, count):
        context = {name: values for name, values in batch.context.items() if "shock" not in name}
        sums.append(len(batch.action) * float(tg.suboptimality_loss(model, batch._replace(context=context))))
        errors.extend(model(batch.context) - batch.action)

    learner.learn_many(TABLE[~LATE], score)
    found = metrics(runs[0] / "stream-auto")
    assert found["loss"]["sub"] == pytest.approx(sum(sums) / 87)
    assert found["one_step"]["model_rmse"] == pytest.approx(float(torch.stack(errors[15:]).square().mean().sqrt()))


def test_a_stream_goes_on_with_its_scores_and_its_choice_of_shocks(runs, capsys):
    shutil.copytree(runs[0] / "stream-none", "run")
    assert stream("late.csv", "run", "--shocks", "auto") == 2
    assert "was started with --shocks none" in capsys.readouterr().err
    assert stream("late.csv", "run") == 0 and read("run/shocks.csv").empty
    change = TABLE.groupby(["firm", "market"])["quantity"].diff()
    assert metrics(Path("run"))["one_step"]["last_rmse"] == pytest.approx((change[SCORED:] ** 2).mean() ** 0.5)


def test_predict_bounds_what_will_be_observed_and_admits_newcomers(capsys):
    (fit := tg.fit(TABLE[~LATE])).save("fit.pt")
    predict = ["predict", "fit.pt", "--data", "late.csv", "--out", "out.csv"]
    assert main([*predict, "--forecast-interval", "0.9"]) == 0
    expected = fit.predict(TABLE[LATE], forecast_interval=0.9)
    assert read("out.csv")["forecast_high"].tolist() == pytest.approx(expected["forecast_high"].tolist())
    assert main([*predict, "--forecast-interval", "0.9", "--tax", "1"]) == 2
    TABLE[LATE].replace("A", "Newco").to_csv("late.csv", index=False)
    assert main(predict) == 2 and "--newcomers typical" in capsys.readouterr().err
    assert main([*predict, "--newcomers", "typical"]) == 0
    assert read("out.csv").query("newcomer")["firm"].tolist() == ["Newco"] * 2


def test_simulate_takes_the_simulators_arguments():
    flags = "--periods 9 --shocks 0.2 --persistence 0.5 --outages 0.1 --cost-shifter"
    assert main(["simulate", "--out", "table.csv", *flags.split()]) == 0
    expected = tg.Simulator(0, shocks=0.2, persistence=0.5, outages=0.1, cost_shifter=True).table(9, 0.1)
    for column in ("quantity", "capacity", "cost_fuel"):
        assert read("table.csv")[column].tolist() == pytest.approx(expected[column].tolist())
