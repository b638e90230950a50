"""One period's DataFrame is read the quick way only where that gives what the general reader does."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgames as tg
from torchgames.data.frames import assigned
from torchgames.games.shortcut import Shortcut

LINKS = [("1", "north"), ("2", "north"), ("1", "south"), ("7", "south")]
GAMES = [kind(LINKS, ["signal"], ["cost_fuel", "cost_wage"]) for kind in (tg.Cournot, tg.Bertrand)]
SHORTCUTS = [Shortcut() for _ in GAMES]  # kept between examples, as a learner keeps its own between periods
PERIODS = [7, 7.0, " 7", "w7", "13/02/2020", pd.Timestamp("2020-01-31"), "01/02/2020", "", None, np.nan]
ODD_CELLS = [np.nan, np.inf, -np.inf, -1.0, 0.0, 99.0, "1,5", None, " 1", "3"]


def rows_of(game):
    frame = pd.DataFrame(LINKS, columns=["firm", "market"]).assign(period=7, signal=0.5, cost_wage=[1, 2, 3, 4])
    numbers = {game.action_name: [1.0, 2, 3, 4], game.outcome_name: [5.0, 6, 7, 8], game.bound_name: 9.0}
    return frame.assign(cost_fuel=[0.1, 0.2, 0.3, 0.4], **numbers)


@st.composite
def frames(draw, game):
    frame = rows_of(game).assign(period=draw(st.sampled_from(PERIODS[:1] * 6 + PERIODS)))
    frame = frame.astype({"firm": draw(st.sampled_from(["str", object, int, float, "category"]))})
    for column in draw(st.lists(st.sampled_from(["note", "firm_capacity", "feature_size"]), max_size=1)):
        frame[column] = 2.0
    for column in draw(st.lists(st.sampled_from(list(frame)), max_size=1)):
        cells = frame[column].tolist()
        cells[draw(st.integers(0, 3))] = draw(st.sampled_from(ODD_CELLS))
        frame[column] = cells
    frame = frame.drop(columns=draw(st.lists(st.sampled_from(list(frame)), max_size=1)))
    frame = frame.iloc[draw(st.lists(st.integers(0, 3), min_size=1, max_size=4, unique=draw(st.booleans())))]
    return frame[draw(st.permutations(list(frame)))].rename(columns=draw(st.sampled_from([str, str.title])))


def assert_read_alike(game, frame, observed, quick):
    with warnings.catch_warnings(action="error"):
        table = tg.read_table(frame, known=game.action_labels)
        table = table if "period" in table else table.with_constant("period", "none")
        general = game.read(table if observed else table.without("quantity", "price"))
    torch.testing.assert_close(quick.batch, general.batch, rtol=0, atol=0, equal_nan=True)
    assert (quick.label or "none", quick.links.tolist()) == (*general.periods, general.rows[1].tolist())


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.data(), st.integers(0, 1), st.booleans())
def test_what_the_shortcut_reads_the_general_reader_reads_alike(data, which, observed):
    frame = data.draw(frames(game := GAMES[which]))
    if quick := SHORTCUTS[which].read(game, frame, observed):
        assert_read_alike(game, frame, observed, quick)


@pytest.mark.parametrize("game", GAMES)
def test_ordinary_rows_take_the_shortcut(game):
    frame = rows_of(game)
    for rows in (frame, frame[::-2], frame.astype({"firm": int}).assign(note="x"), frame.drop(columns="period")):
        assert_read_alike(game, rows, True, Shortcut().read(game, rows, observed=True))


def test_a_learner_gives_the_same_from_frames_as_from_records():
    periods = [rows for _, rows in tg.Simulator(0).table(6, 0.1).groupby("period", sort=False)]
    quick, general = tg.OnlineLearner(method="sub"), tg.OnlineLearner(method="sub")
    for rows in periods[:-1]:
        quick.learn_one(rows)
        general.learn_one(rows.to_dict("records"))
    expected = general.predict_one(periods[-1].to_dict("records"))["predicted"].to_numpy()
    pd.testing.assert_frame_equal(quick.predict_one(periods[-1]), periods[-1].assign(predicted=expected))


def test_assigned_is_assign_and_shares_nothing():
    frame = rows_of(GAMES[0]).assign(day=pd.Timestamp("2020-01-31"), zoned=pd.Timestamp("2020-01-31", tz="UTC"))
    frame = frame.astype({"market": "category", "cost_wage": "Int64", "firm": object}).set_axis([9, 8, 7, 6])
    before, result = frame.copy(), assigned(frame, {"predicted": np.arange(4.0)})
    pd.testing.assert_frame_equal(result, frame.assign(predicted=np.arange(4.0)))
    result.loc[9, ["signal", "cost_wage"]], result.index.name, result.columns.name = 0, "row", "column"
    pd.testing.assert_frame_equal(frame, before)
    assert assigned(frame, {"predicted": np.arange(4.0)}).columns.name is None
