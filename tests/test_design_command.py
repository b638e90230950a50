"""`torchgames design`: its files, and the user's files beside them."""

from pathlib import Path

import pandas as pd
import pytest

from tests.test_design import FIRMS, STIFFNESS, doubting, symmetric
from tests.test_tolls import braess
from training.cli import main

HOSTILE = "<script>alert(1)</script>"


@pytest.fixture
def design(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit, table = symmetric([10.0, 12.0], market=HOSTILE)
    doubting(fit, "cost", 0.1).save("fit.pt")
    table.iloc[::-1].to_csv("table.csv", index=False)
    flags = "--lever tax --per market --objective tax_revenue --starts 1 --evaluations 40 --out out.csv"
    return lambda *more: main(["design", "fit.pt", "--data", "table.csv", *flags.split(), *more])


def test_rows_come_in_order_with_the_tax_and_tables_and_a_page_beside_them(design, capsys):
    assert design() == 0
    rows = pd.read_csv("out.csv")
    assert rows["tax"].tolist() == pytest.approx([5] * FIRMS + [4] * FIRMS, rel=1e-3)
    assert rows["predicted"].tolist() == pytest.approx((rows["tax"] / STIFFNESS).tolist(), rel=1e-3)
    assert pd.read_csv("out.policy.csv")["tax"].tolist() == pytest.approx([4, 5], rel=1e-3)
    assert (pd.read_csv("out.by_firm.csv").query("measure == 'profit'")["change"] < 0).sum() == FIRMS
    assert "chance of doing harm is under 1%" in capsys.readouterr().out
    page = Path("out.html").read_text()
    assert "Who gains and who loses" in page
    assert "&lt;script&gt;" in page
    assert HOSTILE not in page


def test_a_negative_amount_may_have_an_exponent(design):
    assert design("--lower", "-1e3", "--upper", "-5e-1") == 0
    assert pd.read_csv("out.policy.csv")["tax"].tolist() == [-0.5, -0.5]


def test_no_file_of_the_users_is_lost_and_earlier_outputs_are_replaced(design):
    for name in ("out.csv", "out.policy.csv", "out.html"):
        Path(name).write_text("mine")
    assert design() == 0
    files = sorted(Path().iterdir())
    assert {Path(name).read_text() for name in ("out.backup.csv", "out.policy.csv", "out.html")} == {"mine"}
    assert {Path("out.policy-2.csv"), Path("out-2.html")} < set(files)
    assert design() == 0
    assert sorted(Path().iterdir()) == files


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--out", "table.csv"], "overwrite the input"), (["--roads", "1-2"], "routing run"), (["--only", "x"], "'x'")],
)
def test_a_refusal_writes_nothing(design, capsys, flags, message):
    assert design(*flags) == 2
    assert message in capsys.readouterr().err
    assert sorted(map(str, Path().iterdir())) == ["fit.pt", "table.csv"]


def test_tolls_are_set_on_the_network_as_the_flags_change_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    braess()[0].save("fit.pt")
    command = ["design", "fit.pt", "--out", "out.csv", "--roads", "2-3", "--starts", "3"]
    assert main(command) == 0
    assert pd.read_csv("out.csv")["toll"].tolist() == pytest.approx([0, 0, 0, 0, 22.5], abs=0.05)
    assert pd.read_csv("out.by_origin.csv")["trips"].item() == 4000
    assert main([*command, "--close", "2-3"]) == 2
    assert "it is closed" in capsys.readouterr().err
