"""The train, predict and simulate commands, as a user meets them."""

import json
import subprocess
import sys

import pandas as pd
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgames as tg
from training.cli import main

TABLE = tg.Simulator(0, [("Société", "N"), ("NA", "N"), ("007", "N"), ("007", "S"), ("=1+1", "S")]).table(30, 0.05)


def read(path):
    return tg.read_table(path).frame()


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("sales.csv", index=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    TABLE.to_csv(folder / "sales.csv", index=False)
    assert main(["train", "--data", str(folder / "sales.csv"), "--out", str(folder / "run")]) == 0
    return folder / "run"


@pytest.fixture
def refusal(capsys):
    def message(*arguments):
        assert main([str(argument) for argument in arguments]) == 2
        errors = [line for line in capsys.readouterr().err.splitlines() if "error:" in line]
        assert len(errors) == 1
        return errors[0]

    return message


def test_with_a_flag_of_the_papers_game_it_learns_that(tmp_path, capsys):
    assert main(["train", "--noise", "0.1"]) == 0
    (folder,) = (tmp_path / "runs").iterdir()
    events = EventAccumulator(str(folder)).Reload()
    for name in ("loss/sub", "loss/vi", "error/held_out"):
        curve = events.Scalars(name)
        assert curve[-1].value < curve[0].value / 2
    assert {"theta/slope", "certificate/monotonicity"} <= set(events.Tags()["scalars"])
    assert json.loads((folder / "metrics.json").read_text())["distance_to_truth"] < 0.04
    assert "a line per link" in capsys.readouterr().out


def test_a_run_scores_the_last_fifth_and_saves_the_fit_on_all(run):
    metrics = json.loads((run / "metrics.json").read_text())
    early = TABLE["period"].astype(int) <= 24
    late = tg.fit(TABLE[early]).predict(TABLE[~early])
    means = late.join(TABLE[early].groupby(["firm", "market"])["quantity"].mean().rename("mean"), on=["firm", "market"])
    for key, column in (("model_rmse", "predicted"), ("mean_rmse", "mean")):
        assert metrics["held_out"][key] == pytest.approx(((means[column] - means["quantity"]) ** 2).mean() ** 0.5)
    assert (metrics["periods"], metrics["held_out"]["periods"]) == (30, 6)
    parameters = pd.read_csv(run / "parameters.csv", dtype=str, keep_default_na=False)
    assert list(parameters)[:4] == ["parameter", "firm", "market", "estimate"]
    assert set(parameters["parameter"]) == {"intercept", "signal", "slope", "cost", "quadratic_cost"}
    assert set(parameters["firm"]) == {"", "Société", "NA", "007", "'=1+1"}


def test_predict_needs_only_the_checkpoint_and_keeps_the_rows(run, tmp_path):
    (tmp_path / "alone").mkdir()
    (tmp_path / "alone" / "checkpoint.pt").write_bytes((run / "checkpoint.pt").read_bytes())
    given = TABLE.sample(frac=1, random_state=0).drop(columns="quantity").assign(remark="as is", low=3)
    given.to_csv("new.csv", index=False)
    assert main(["predict", "alone", "--data", "new.csv", "--out", "out.csv", "--interval", "0.9"]) == 0
    written = read("out.csv")
    assert (
        written[["period", "firm", "remark"]].to_numpy().tolist()
        == given[["period", "firm", "remark"]].to_numpy().tolist()
    )
    assert (written["low_given"] == 3).all()
    assert (written["low"] <= written["predicted"]).all()
    assert (written["predicted"] <= written["high"]).all()
    assert written["predicted"].to_numpy() == pytest.approx(tg.fit(TABLE).predict(TABLE)["predicted"][given.index])


def test_the_saved_config_repeats_the_run(run, tmp_path):
    assert main(["train", "--config", str(run / "config.yaml"), "--out", "again"]) == 0
    assert (tmp_path / "again" / "parameters.csv").read_text() == (run / "parameters.csv").read_text()


def test_mapped_headers_are_remembered_and_others_listed_once(capsys):
    TABLE.rename(columns={"firm": "Airline"}).assign(crew=1).to_csv("air.csv", index=False)
    assert main(["train", "--data", "air.csv", "--columns", "firm=airline", "--out", "run"]) == 0
    assert capsys.readouterr().err.count("ignored the columns crew") == 1
    for name in ("air.csv", "sales.csv"):
        assert main(["predict", "run", "--data", name, "--out", "out.csv"]) == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_is_read_as_people_write_it_and_flags_override_it(tmp_path, encoding):
    text = "# Société\r\ndata: sales.csv\r\nlr: 1e-3\r\nsteps: 9\r\nbatch-size:\t4\r\n"
    text += "restrict:\r\n- {parameter: cost, firm: 007, value: 0}\r\n"
    (tmp_path / "my.yaml").write_bytes(text.encode(encoding))
    assert main(["train", "--config", "my.yaml", "--steps", "5", "--out", "run"]) == 0
    saved = yaml.safe_load((tmp_path / "run" / "config.yaml").read_text())
    assert (saved["lr"], saved["steps"], saved["batch_size"]) == (0.001, 5, 4)
    assert read("run/parameters.csv").query("parameter == 'cost' and firm == '007'")["estimate"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("metod: sub", "unknown key 'metod'; did you mean 'method'?"),
        ("steps: many", "steps is 'many'"),
        ("steps: 1\nsteps: 2", "line 2: the key 'steps' is given twice"),
        ("steps: [1\nseed: 2", "line 2"),
        ("- steps", "key: value"),
        ("", "key: value"),
        ("a: &x [1]\nb: *x", "aliases"),
        ("noise: nan", "noise"),
    ],
)
def test_a_bad_config_is_named(tmp_path, refusal, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    assert all(part in refusal("train", "--config", "bad.yaml") for part in ("bad.yaml", message))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.drop(columns="quantity"), "bad.csv has no column 'quantity'"),
        (TABLE.astype(str).assign(signal=lambda t: t["signal"].mask(t.index == 7, "high")), "line 9: signal is 'high'"),
        (pd.concat([TABLE, TABLE.head(1)]), "line 152: a duplicate row"),
        (TABLE.assign(capacity=-1), "line 2: 'capacity' is negative"),
        (TABLE.assign(quantity=0), "nothing to learn from"),
    ],
)
def test_a_bad_table_is_named_and_leaves_no_folder(tmp_path, refusal, table, message):
    table.to_csv("bad.csv", index=False)
    assert message in refusal("train", "--data", "bad.csv", "--out", "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --data absent.csv", "absent.csv"),
        ("train --method best", "--method is 'best'"),
        ("train --meth sub", "unrecognized arguments"),
        ("train --data sales.csv --noise 1", "--noise is for a simulation"),
        ("train --game chess", "unknown game"),
        ("train --game no.such:game --data sales.csv", "cannot import"),
        ("train --data sales.csv --restrict parameter=cost,value=low", "must be numbers"),
        ("train --out sales.csv/run", "cannot create"),
        ("predict nowhere --data sales.csv --out out.csv", "nowhere"),
        ("predict --data sales.csv --out out.csv", "RUN is required"),
        ("simulate --out x.csv --periods 0", "--periods"),
    ],
)
def test_bad_flags_get_one_message(refusal, arguments, message):
    assert message in refusal(*arguments.split())


def test_nothing_is_overwritten(run, refusal):
    before = {file: file.read_bytes() for file in run.iterdir()}
    assert "never overwrites" in refusal("train", "--data", "sales.csv", "--out", run)
    assert "overwrite" in refusal("predict", run, "--data", "sales.csv", "--out", "sales.csv")
    assert before == {file: file.read_bytes() for file in run.iterdir()}


def test_an_unknown_firm_is_named_at_prediction(run, refusal):
    TABLE.replace("NA", "Newco").to_csv("new.csv", index=False)
    assert "new.csv, line 3: unknown firm 'Newco'" in refusal("predict", run, "--data", "new.csv", "--out", "out.csv")


def test_simulate_is_seeded():
    for name, seed in (("a.csv", "1"), ("b.parquet", "1"), ("c.csv", "2")):
        assert main(["simulate", "--out", name, "--periods", "3", "--seed", seed]) == 0
    pd.testing.assert_frame_equal(read("a.csv"), read("b.parquet"))
    assert len(read("a.csv")) == 3 * 29
    assert not read("a.csv").equals(read("c.csv"))


def test_heavy_libraries_load_only_when_used():
    script = """
import contextlib, sys
from training.cli import COMMANDS, main
for command in COMMANDS:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
    assert main([command, "--mistake"]) == 2
assert not {"torch", "pandas", "numpy"} & set(sys.modules)
import torchgames as tg
tg.fit("sales.csv").predict("sales.csv")
assert not {"cvxpy", "matplotlib", "tensorboard"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr


def test_predict_remembers_how_the_runs_table_was_saved(refusal):
    table = TABLE.assign(quantity=TABLE["quantity"] * 3000, signal=TABLE["signal"] * 200 + 1000)
    table = table.drop(columns="capacity").round().replace({"firm": {"Société": "Plzeň"}})
    saved = table.rename(columns={"period": "week", "signal": "GDP"})
    saved[["quantity", "GDP"]] = saved[["quantity", "GDP"]].map(lambda value: f"{value:,.0f}".replace(",", "."))
    saved.to_csv("saved.tsv", sep="\t", index=False, encoding="cp1250")
    flags = ["--decimal", ",", "--encoding", "cp1250", "--columns", "period=week", "--columns", "signal=GDP"]
    assert main(["train", "--data", "saved.tsv", "--out", "run", *flags]) == 0
    assert main(["predict", "run", "--data", "saved.tsv", "--out", "out.csv"]) == 0
    assert read("out.csv")["predicted"].tolist() == pytest.approx(tg.fit(table).predict(table)["predicted"].tolist())
    saved.drop(columns="GDP").to_csv("less.csv", index=False)
    assert "no column 'GDP'" in refusal("predict", "run", "--data", "less.csv", "--out", "out.csv")


@pytest.mark.parametrize(("pair", "message"), [("price=Fair", "no column 'Fair'"), ("capcity=capacity", "'capacity'?")])
def test_a_mistyped_mapping_is_refused(refusal, pair, message):
    assert message in refusal("train", "--data", "sales.csv", "--columns", pair)


def test_predict_writes_neither_over_the_run_nor_under_a_false_extension(run, refusal):
    assert "overwrite" in refusal("predict", run, "--data", "sales.csv", "--out", run / "parameters.csv")
    assert ".xlsx" in refusal("predict", run, "--data", "sales.csv", "--out", "out.xls")
