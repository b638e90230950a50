import pandas as pd
import pytest

import torchgames as tg
from tests.test_counterfactuals import LINKS
from training.cli import main
from training.what_if import split_names

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.errors.FitWarning")


@pytest.fixture(scope="module")
def fit():
    return tg.fit(tg.Simulator(3, LINKS).table(150, 0.05, prices=True))


@pytest.fixture
def few():
    return tg.Simulator(3, LINKS).table(4)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Acme, Inc.,B", ["Acme, Inc.", "B"]),
        ("A, B", ["A", "B"]),
        ("A,B", ["A", "B"]),
        ('"A,B",C', ["A,B", "C"]),
        ("Acme, Inc.,Zed", ["Acme, Inc.", "Zed"]),
        ("Zed,Acme, Inc.", ["Zed", "Acme", "Inc."]),
    ],
)
def test_names_may_hold_commas(text, names):
    assert split_names(text, {"Acme, Inc.", "A", "B", "C", "A,B"}, least=2) == names


def test_names_that_read_two_ways_are_refused():
    with pytest.raises(tg.InputError, match="double quotes"):
        split_names("A,B,C", {"A", "B", "C", "A,B"}, least=2)


@pytest.fixture
def predict(fit, few, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.pt")
    few.to_csv("table.csv", index=False)
    return lambda *flags: main(["predict", "fit.pt", "--data", "table.csv", "--out", "out.csv", *flags])


def test_command_writes_rows_in_order_and_tables_beside_them(predict, fit, few, capsys):
    few[few["firm"] != "Émile"].to_csv("base.csv", index=False)
    flags = ["--merge", "Acme, Inc.,007", "--exit", "Solo", "--tax", "-0.02", "--baseline", "base.csv"]
    assert predict(*flags, "--interval", "0.9") == 0
    expected = fit.counterfactual(
        few, baseline="base.csv", merge=["Acme, Inc.", "007"], exit="Solo", tax=-0.02, interval=0.9
    )
    pd.testing.assert_frame_equal(pd.read_csv("out.csv", dtype={"period": str}), expected.by_row)
    pd.testing.assert_frame_equal(pd.read_csv("out.by_market.csv"), expected.by_market)
    assert {"predicted", "low", "high", "baseline", "change", "predicted_price"} <= set(expected.by_row)
    assert capsys.readouterr().out.strip() == expected.summary()


def test_command_replaces_only_its_own_tables(predict, tmp_path):
    (tmp_path / "out.by_market.csv").write_text("my notes")
    assert predict("--tax", "0.1", "--interval", "0.9") == predict("--exit", "Bolt") == 0
    assert (tmp_path / "out.by_market.csv").read_text() == "my notes"
    assert {path.name for path in tmp_path.glob("out.*.csv")} == {
        f"out.{name}.csv" for name in ("by_market", "by_market-2", "by_firm")
    }
    assert "tax_revenue" not in (tmp_path / "out.by_market-2.csv").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--merge", "Bolt"], "two or more different firms"),
        (["--merge", "Bolt,Zed"], "unknown firm 'Zed'"),
        (["--tax", "nan"], "neither a number"),
        (["--baseline", "absent.csv"], "absent.csv"),
        (["--out", "fit.pt"], "would overwrite"),
        (["--out", "table.csv"], "would overwrite"),
    ],
)
def test_command_refuses_bad_flags_and_writes_nothing(predict, flags, message, capsys, tmp_path):
    assert predict(*flags) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.glob("out*"))
