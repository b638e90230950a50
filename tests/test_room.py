"""Memory follows the rows that exist, and what would not fit is refused before it is made."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg
from torchgames.data import stacking
from training.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.FitWarning")
MARKETS, OPEN = 10, 15


@pytest.fixture
def seasons(monkeypatch):
    """Markets that open one after another, and the same rows as if all were open at once. Firms serve two each."""
    monkeypatch.setattr(stacking, "FEW_CELLS", 0)
    links = [(f"f{market + step}", f"m{market}") for market in range(MARKETS) for step in range(2)]
    together = tg.Simulator(0, links).table(OPEN, 0.05, prices=True)
    together["period"] = together["period"].astype(int)
    return together.assign(period=together["period"] + OPEN * together["market"].str[1:].astype(int)), together


def test_markets_that_take_turns_fit_as_if_they_were_open_together(seasons):
    with pytest.warns(tg.FitWarning, match="side by side, in 15 rows"):
        fit = tg.fit(seasons[0])
    expected = tg.fit(seasons[1])
    torch.testing.assert_close(fit.coefficients, expected.coefficients)
    assert fit.history.periods[-1] == str(MARKETS * OPEN)
    assert (fit.history.batch.context["capacity"] > 0).any(0).tolist() == [False] * (2 * MARKETS - 2) + [True] * 2


@pytest.mark.parametrize("answer", ["predict", "markups", "deviations"])
def test_answers_from_a_stacked_grid_are_those_from_the_whole_grid(seasons, answer, monkeypatch):
    table = seasons[0].sample(frac=0.9, random_state=0)
    fit = tg.fit(table, shocks="none")
    assert isinstance(fit.game.compact(tg.read_table(table)), stacking.StackedTable)
    stacked = getattr(fit, answer)(table)
    monkeypatch.setattr(stacking, "FEW_CELLS", np.inf)
    found, whole = (x.sort_values(["period", "firm"]) for x in (stacked, getattr(fit, answer)(table)))
    pd.testing.assert_frame_equal(found.reset_index(drop=True), whole.reset_index(drop=True), atol=1e-9)


def test_a_typo_in_a_stacked_market_is_reported_in_its_own_period(seasons):
    table = seasons[0].drop(columns="capacity")
    table.loc[(table["period"] == 20) & (table["firm"] == "f1"), "quantity"] = 1e4
    with pytest.warns(tg.FitWarning, match="In period '20'"):
        tg.fit(table, method="sub", descent=tg.Descent(2))


def test_a_fit_that_would_not_have_the_memory_is_refused_with_its_size(tmp_path, monkeypatch, capsys):
    day = np.arange(20_000)
    rows = pd.DataFrame({"period": day, "firm": day // 5, "market": "only", "quantity": 1.0 + day % 7})
    rows.to_csv(tmp_path / "long.csv", index=False)
    assert main(["train", "--data", str(tmp_path / "long.csv"), "--out", str(tmp_path / "run")]) == 2
    assert "20,000 periods of 4,000 links would need about" in capsys.readouterr().err
    monkeypatch.setenv("TORCHGAMES_MEMORY_GIB", "0.5")
    with pytest.raises(tg.InputError, match=r"above the limit of 0\.5 GiB"):
        tg.fit(tg.Simulator().table(5))
