"""No command costs a user a file, a file's privacy, or what a cell said."""

import datetime
import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgames as tg
from tests.streams import LINKS, stream, table
from tests.test_table import workbook
from torchgames.data.writing import write_table
from training.cli import main

pytestmark = pytest.mark.usefixtures("no_report")
SALES = table(8).replace("A", "=A")


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    SALES.to_csv(folder / "sales.csv", index=False)
    SALES[:4].to_csv(folder / "next.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("training.report.write_report", lambda *arguments, **options: None)
        assert main(["train", "--data", str(folder / "sales.csv"), "--out", str(folder / "run"), "--holdout", "0"]) == 0
    return folder


@pytest.fixture(autouse=True)
def here(trained, tmp_path, monkeypatch):
    shutil.copytree(trained, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def predict(out, data="next.csv"):
    return main(["predict", "run", "--data", data, "--out", out])


def simulate(out, periods="2"):
    return main(["simulate", "--out", out, "--periods", periods])


def backups():
    return [path.read_bytes() for path in sorted(Path().glob("*.backup*"), key=lambda path: len(path.name))]


@pytest.mark.parametrize("write", [predict, simulate])
def test_a_file_of_the_users_is_kept_under_another_name(write, capsys):
    mine = [Path("sales.csv").read_bytes(), b"period,firm,predicted\n1,A,2\n"]
    for content in mine:
        Path("sales.csv").write_bytes(content)
        assert write("sales.csv") == 0
    assert backups() == mine and Path("sales.csv").read_bytes() not in mine
    assert "sales.backup-2.csv" in capsys.readouterr().err


@pytest.mark.parametrize("out", ["out.csv", "out.xlsx"])
def test_an_empty_file_and_an_earlier_output_are_just_replaced(out):
    Path(out).touch()
    assert [predict(out), predict(out, "sales.csv")] == [0, 0]
    assert (len(tg.read_table(out)), backups()) == (32, [])
    predicted = Path(out).read_bytes()
    assert [simulate(out), simulate(out, "3")] == [0, 0]
    assert backups() == [predicted]


def test_an_output_that_was_worked_on_is_kept():
    assert predict("out.xlsx") == 0
    book = openpyxl.load_workbook("out.xlsx")
    book.create_sheet("My chart")
    book.save("out.xlsx")
    assert predict("out.xlsx") == 0
    assert "My chart" in openpyxl.load_workbook("out.backup.xlsx")


@pytest.mark.parametrize("write", [predict, simulate])
def test_the_files_of_any_run_are_refused(write, capsys):
    shutil.copytree("run", "other")
    Path("link.csv").symlink_to("run/metrics.json")
    for out in ("run/config.yaml", "other/parameters.csv", "other/checkpoint.pt", "link.csv"):
        before = Path(out).read_bytes()
        assert (write(out), Path(out).read_bytes()) == (2, before)
        assert "of the run in" in capsys.readouterr().err
    assert write("run/forecast.csv") == 0


@pytest.mark.parametrize("names", [["rejects.csv"], ["rejects.csv", "metrics.json"], ["checkpoint.pt", "config.yaml"]])
def test_a_stream_leaves_a_folder_that_is_not_ours(names):
    (folder := Path("mine")).mkdir()
    for name in names:
        (folder / name).write_text("part,flaw\n")
    assert stream("sales.csv", folder) == 2
    assert [(folder / name).read_text() for name in names] == ["part,flaw\n"] * len(names)


def test_a_stream_leaves_no_trace_beside_another_programs_checkpoint():
    Path("work").mkdir()
    Path("work/checkpoint.pt").write_text("mine")
    assert main(["stream", "--data", "next.csv", "--out", "work"]) == 2
    assert {file.name: file.read_text() for file in Path("work").iterdir()} == {"checkpoint.pt": "mine"}


def test_a_stream_that_learned_nothing_may_start_again_in_its_folder():
    SALES[::-1].to_csv("backwards.csv", index=False)
    assert [stream(data, "live") for data in ("backwards.csv", "sales.csv")] == [2, 0]


def test_modes_are_kept():
    assert stream("next.csv", "live") == 0
    files = [Path("sales.csv"), *(Path("live", name) for name in ("checkpoint.pt", "config.yaml", "metrics.json"))]
    for file in files:
        file.chmod(0o640)
    assert [stream("sales.csv", "live"), predict("sales.csv")] == [0, 0]
    assert {file.stat().st_mode & 0o777 for file in (*files, Path("sales.backup.csv"))} == {0o640}


@pytest.mark.filterwarnings("ignore::torchgames.FitWarning")
def test_what_is_saved_opens_whatever_the_types_of_the_arguments():
    game = tg.Cournot([tuple(link) for link in np.array(LINKS)], signals=np.array(["signal"]))
    learner = tg.OnlineLearner(game, half_life=np.float32(50))
    learner.learn_many(table(4))
    learner.save("learner.pt")
    fit = learner.to_fit()
    assert torch.equal(tg.OnlineLearner.load("learner.pt").to_fit().coefficients, fit.coefficients)
    fit.statistics["mine"] = {np.str_("folds"): np.arange(2), "source": Path("a")}
    fit.save("fit.pt")
    fit.statistics["mine"] = object()
    with pytest.raises(tg.InputError, match="cannot save"):
        fit.save("fit.pt")
    assert tg.Fit.load("fit.pt").statistics["mine"] == {"folds": [0, 1], "source": "a"}


CELLS = [
    "1E5",
    "1.10",
    "1.1",
    "NA",
    "007",
    "7",
    "7.0",
    "1e-05",
    "-3",
    "-1,5",
    "5%",
    "$2",
    "-",
    "",
    " pad ",
    "=1",
    "inf",
]


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), st.sampled_from(["csv", "xlsx", "jsonl", "parquet"]))
def test_an_unused_column_reads_back_as_it_was_given(tmp_path_factory, cells, extension):
    source, out = (tmp_path_factory.getbasetemp() / name for name in ("given.csv", f"back.{extension}"))
    pd.DataFrame({"period": range(len(cells)), "lot": cells}).to_csv(source, index=False)
    (rows := tg.read_table(source)).as_given = True
    write_table(rows.frame(), out)
    back = tg.read_table(out).cells("lot")
    for cell, text, number in zip(cells, back.text.to_pylist(), back.floats.to_pylist(), strict=True):
        assert cell == (text or "") or (extension != "csv" and cell in ("7", "7.0", "-3", "1.1", "1e-05"))
        assert number is None or number == float(cell)


def test_predictions_return_the_cells_of_a_csv_file():
    own = {
        "lot": ["1E5", "2E3", "1E5", "12"],
        "release": ["1.10", "2.10", "3.10", "4.10"],
        "zone": ["NA", "1", "2", ""],
    }
    SALES[:4].assign(**own).to_csv("next.csv", index=False)
    assert predict("out.csv") == 0
    assert pd.read_csv("out.csv", dtype=str, keep_default_na=False)[list(own)].to_dict("list") == own
    assert tg.Fit.load("run").predict("next.csv")["lot"].tolist() == own["lot"]


def test_predictions_return_the_cells_of_a_workbook():
    day, noon = datetime.datetime(2024, 5, 17), datetime.datetime(2024, 5, 17, 12)
    rows = [[day, "'=A", "north", 0.5, "12", 12, True, noon], [day, "007", "south", 0.5, "#N/A!", 1.5, False, None]]
    Path("next.xlsx").write_bytes(workbook(Plan=[["period", "firm", "market", "signal", *"abcd"], *rows]))
    assert [predict(out, "next.xlsx") for out in ("out.xlsx", "out.jsonl", "out.csv")] == [0, 0, 0]
    sheet, rows[0][1] = openpyxl.load_workbook("out.xlsx").active, "=A"
    assert [list(row[:8]) for row in sheet.iter_rows(2, values_only=True)] == rows
    assert (sheet["B2"].data_type, sheet["A2"].number_format.lower()) == ("s", "yyyy-mm-dd")
    assert list(json.loads(Path("out.jsonl").read_text().splitlines()[0]).values())[4:7] == ["12", 12, True]
    assert Path("out.csv").read_text().splitlines()[1].startswith("2024-05-17,'=A,north,0.5,12,12,True,2024-05-17T12")


def test_output_suits_a_console_that_has_only_ascii(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert main(["predict", "run", "--data", "next.csv", "--out", "out.csv", "--merge", "Société B,007"]) == 0
    assert b"Soci\\xe9t\\xe9 B" in console.buffer.getvalue()
