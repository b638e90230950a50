"""Hidden shocks, forecasts and newcomers on the command line."""

import pandas as pd
import pytest

import torchgames as tg
from tests.streams import LINKS, stream
from training.cli import main

pytestmark = pytest.mark.usefixtures("no_report")

SIMULATOR = tg.Simulator(0, LINKS, shocks=0.1, persistence=0.95, cost_shifter=True)
TABLE = SIMULATOR.table(90, 0.02, prices=True)
LATE = TABLE["period"].astype(int) > 88


def read(path):
    return pd.read_csv(path, dtype={"firm": str, "period": str})


@pytest.fixture(autouse=True)
def _in_a_folder_with_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE[~LATE].to_csv("early.csv", index=False)
    TABLE[LATE].to_csv("late.csv", index=False)


@pytest.mark.parametrize("command", ["train", "stream"])
def test_shocks_are_written_unless_they_are_switched_off(command):
    assert main([command, "--data", "early.csv", "--out", "auto"]) == 0
    assert main([command, "--data", "early.csv", "--out", "none", "--shocks", "none"]) == 0
    found, none = read("auto/shocks.csv"), read("none/shocks.csv")
    assert list(found) == list(none) == ["period", "firm", "market", "shock", "estimate"] and none.empty
    truth = pd.Series(SIMULATOR.hidden["demand_shock"][:88].flatten(), name="truth")
    both = found.query("shock == 'demand'").merge(TABLE[~LATE].join(truth), on=["period", "firm", "market"])
    assert both["estimate"].corr(both["truth"]) > 0.7


def test_a_stream_keeps_its_choice_of_shocks(capsys):
    assert stream("early.csv", "run", "--shocks", "none") == 0
    assert stream("late.csv", "run", "--shocks", "auto") == 2
    assert "was started with --shocks none" in capsys.readouterr().err
    assert stream("late.csv", "run") == 0 and read("run/shocks.csv").empty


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
