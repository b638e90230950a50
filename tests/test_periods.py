"""Periods are ordered by the time that they stand for, however they are spelled and in whatever order they come."""

import json
import warnings
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgames as tg
from tests.streams import expected, metrics, rejects, same, stream, table
from torchgames.data.periods import times
from training.cli import main

pytestmark = pytest.mark.usefixtures("no_report")


def ordered(labels, **format):
    """The labels of the periods, as the user wrote them, from the earliest on."""
    return tg.read_table(pd.DataFrame({"period": labels}), tg.TableFormat(**format)).periods().given


def relabelled(frame, labels):
    return frame.assign(period=np.array(labels)[pd.factorize(frame["period"])[0]])


SPELLINGS = {
    "2021-03-01": "2021-03|2021/3|2021M03|2021m3|03/2021|3-2021|Mar 2021|MARCH 2021|Mar-21|Mar. '21|2021 Mar|2021-W09",
    "2021-07-01": "2021Q3|2021-q3|Q3 2021|Q3/21|3Q21|2021:Q3|2021H2|2021-07-01 00:00:00|2021-07-01T02:00:00+02:00",
    "2021-03-25": "25/03/2021|3/25/21|25.3.2021|2021/3/25|25 March 2021|25-Mar-21|25mar2021|Thursday, March 25th, 2021"
    "|2021-W12-4|2021-03-24 24:00",
    "2021-03-25 13:30": "25/03/2021 13:30|3/25/2021 1:30:00 PM|2021-03-25T13:30:00.000Z|2021-03-25 10:00-03:30",
    "2021-10-01": "Okt 2021|octobre 2021|2021年10月|M10 2021|2021:10|FY21 Q4|T4 2021|4th quarter 2021|21Q4"
    "|2021-10-01 00|20211001T0000|Thu Sep 30 20:00:00 EDT 2021|2021-10-01/2021-10-07",
    "2018-01-01": "FY2018|2018/2019|KW 1/2018|2018-wk01",
    "1987-12-28": "1987-W53|week 53 1987|28.12.87",
}


@pytest.mark.parametrize("start", SPELLINGS)
def test_every_spelling_of_a_date_has_its_time(start):
    second = datetime.fromisoformat(start).replace(tzinfo=UTC).timestamp()
    found = {label: times([label]) for label in SPELLINGS[start].split("|")}
    assert {label: time and (time.values.tolist(), time.dated) for label, time in found.items()} == dict.fromkeys(
        found, ([second], True)
    )


def test_numbers_are_their_own_time_and_other_labels_have_none():
    values, dated = times(["7", "-2", "1.5", "1e3", "2020", "12,000"])
    assert (values.tolist(), values.dtype, dated) == ([7, -2, 1.5, 1000, 2020, 12_000], np.float64, False)
    for labels in (["spring"], ["w3"], ["1", "next"], ["2021-02-30"], ["01/02/2021"], ["7", "2021-03"], ["inf"], []):
        assert times(labels) is None


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(0, 9000), min_size=1, max_size=8, unique=True),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%b %d, %Y", "%d-%b-%y %H:%M", "%G-W%V-%u"]),
)
def test_any_days_in_any_order_are_sorted_and_each_label_tells_its_time_alone(offsets, spelling):
    days = pd.Timestamp("1995-01-01") + pd.to_timedelta(offsets, "D")
    days = days.append(pd.DatetimeIndex(["2032-05-28"]))  # which shows the order of day and month
    frame = pd.DataFrame({"period": days.strftime(spelling), "firm": "A", "quantity": days.year})
    observations = tg.Cournot([("A", "m")], signals=()).read(frame)
    assert observations.batch.action[:, 0].tolist() == sorted(days.year)
    assert [times([label]).values[0] for label in observations.periods] == sorted(day.timestamp() for day in days)


CALENDARS = [
    *(("M", spelling) for spelling in ("%b %Y", "%y-%b", "%m/%y", "%Y-%m", "%YM%m", "%Y年%m月")),
    *(("Q", spelling) for spelling in ("%YQ%q", "Q%q %Y", "%Y-%q", "FY%y Q%q")),
    *(("W", spelling) for spelling in ("%G-W%V", "%G-%V", "%V/%G", "Week %V, %G", None)),
    *(("D", spelling) for spelling in ("%Y-%j", "%d %B %Y", "%Y/%m/%d")),
]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(CALENDARS), st.integers(1990, 2030), st.permutations(range(20)))
def test_a_shuffled_run_of_any_calendar_is_sorted_and_evenly_spaced(calendar, year, order):
    unit, spelling = calendar
    periods = pd.period_range(f"{year}-12-20", periods=len(order), freq=unit)
    labels = list(
        (periods if unit == "Q" else periods.start_time).strftime(spelling) if spelling else periods.astype(str)
    )
    found = tg.read_table(pd.DataFrame({"period": [labels[at] for at in order]})).periods()
    assert found.given == labels
    steps = np.diff([times([label]).values[0] for label in found.labels])
    assert steps.tolist() == np.diff(periods.start_time.as_unit("s").astype("int64")).tolist()


def test_labels_that_are_no_dates_are_doubted_if_their_years_go_back(tmp_path, capsys):
    seasons = ["Fall 2021", "Spring 2021", "Fall 2020"]
    with pytest.warns(tg.FitWarning, match="row 3: the period 'Fall 2020' follows 'Spring 2021'"):
        assert ordered(seasons) == seasons
    relabelled(table(3), seasons).to_csv(tmp_path / "data.csv", index=False)
    assert stream(tmp_path / "data.csv", tmp_path / "run") == 0
    assert "line 10: the period 'Fall 2020' follows" in capsys.readouterr().err


def test_a_stream_refuses_a_long_file_that_is_sorted_by_firm(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("training.streaming.sources.HEAD_BYTES", 200)
    table(8).round(2).sort_values("firm", kind="stable").to_csv(tmp_path / "data.csv", index=False)
    assert stream(tmp_path / "data.csv", tmp_path / "run") == 2
    assert "period '1' comes after '8', so the rows are out of order" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("labels", "result"),
    [
        ("10 9 -1 9.0 09", "-1 9 10"),
        ("2020.10 2020.9 2020.1", "2020.1 2020.9 2020.10"),
        ("1.2021 12.2020", "12.2020 1.2021"),
        ("2020.5 2020.25", "2020.25 2020.5"),
        ("1700000000000000002 1700000000000000001", "1700000000000000001 1700000000000000002"),
        ("2021-W01 2020-W53 2021-W00 2019-W53 2020-W01", "2019-W53 2020-W01 2020-W53 2021-W00 2021-W01"),
        ("Feb-21 Jan-21 Dec-20", "Dec-20 Jan-21 Feb-21"),
        ("2011/12 2009/10 2019/20", "2009/10 2011/12 2019/20"),
        ("01/20 11/19 12/19", "11/19 12/19 01/20"),
        *((labels, labels) for labels in ("11/01 12/01 01/01", "1-Dec 1-Jan 1-Feb")),
        *((labels, labels) for labels in ("b a c", "t10 t9", "1.1 1.9 1.10 2.1", "Jan-30 Jan-31 Feb-01 Feb-02")),
    ],
)
def test_the_order_of_labels_that_need_care(labels, result):
    assert ordered(labels.split()) == result.split()


def test_an_ambiguous_date_gets_a_message_and_a_flag():
    firsts = ["01/11/2020", "01/12/2020", "01/01/2021"]
    with pytest.warns(tg.FitWarning, match="row 1: .*'01/11/2020' is ambiguous: 2020-11-01 with --dates day-first"):
        assert ordered(firsts) == firsts
    shuffled = ["02/03/2020", "01/04/2020", "03/02/2020", "02/02/2020", "04/01/2020"]
    with pytest.raises(tg.InputError, match="--dates month-first"):
        ordered(shuffled)
    with warnings.catch_warnings(action="error"):
        assert ordered(shuffled, dates="day-first")[0] == "04/01/2020"
        assert ordered(shuffled, dates="month-first")[0] == "01/04/2020"


def test_a_label_that_spoils_the_sorting_is_named():
    with pytest.warns(tg.FitWarning, match="row 2: the period '2021-02-30' is not a date"):
        assert ordered(["2021-03-01", "2021-02-30", "2021-02-01"])[0] == "2021-03-01"


@pytest.mark.parametrize(
    ("parts", "labels"),
    [
        ({"Year": [2021, 2020], "Month": [1, 12]}, ["2020-12", "2021-01"]),
        ({"year": [2021, 2020], "month": ["Jan", "December"]}, ["2020-12", "2021-01"]),
        ({"year": [2021, 2020], "quarter": ["Q1", "4"]}, ["2020Q4", "2021Q1"]),
        ({"year": [2021, 2021], "week": [10, 9]}, ["2021-W09", "2021-W10"]),
        ({"year": [2021, 2021], "month": [3, 3], "day": [10, 9]}, ["2021-03-09", "2021-03-10"]),
    ],
)
def test_a_period_may_be_spread_over_columns(parts, labels):
    long = tg.read_table(pd.DataFrame({**parts, "firm": "A", "quantity": [2, 1]}))
    wide = tg.read_table(pd.DataFrame({**parts, "A": [2, 1]}), tg.TableFormat(wide=True))
    for rows in (long, wide):
        observations = tg.Cournot([("A", "m")], signals=()).read(rows)
        assert (observations.periods, observations.batch.action[:, 0].tolist()) == (labels, [1, 2])
        assert list(rows.frame()) == [*parts, "firm", "quantity"]


DAYS = pd.date_range("2022-01-25", periods=12)
SALES = relabelled(table(12), DAYS.strftime("%m/%d/%Y"))


def test_a_run_holds_out_the_latest_periods_and_remembers_its_dates(tmp_path, capsys):
    errors = []
    for name, rows in (("sorted", SALES), ("shuffled", SALES.sample(frac=1, random_state=0))):
        rows.to_csv(data := tmp_path / f"{name}.csv", index=False)
        run = tmp_path / name
        assert main(["train", "--data", str(data), "--out", str(run), "--steps", "2"]) == 0
        errors.append(json.loads((run / "metrics.json").read_text())["held_out"]["mean_rmse"])
    assert errors[0] == pytest.approx(errors[1])
    SALES[-4:].to_csv(data, index=False)
    assert main(["predict", str(run), "--data", str(data), "--out", str(tmp_path / "out.csv")]) == 0
    assert "ambiguous" not in capsys.readouterr().err
    assert set(pd.read_csv(tmp_path / "out.csv")["period"]) == {"02/05/2022"}


def test_a_learner_takes_a_table_in_the_order_of_time():
    backwards = pd.concat([rows for _, rows in SALES.groupby("period")][::-1])
    assert torch.equal(expected(backwards), expected(SALES))


@pytest.mark.parametrize(
    "rows",
    [SALES[::-1], pd.concat([SALES[24:], SALES[:24]]), SALES.sort_values(["firm", "market"]), SALES[:8][::-1]],
    ids=["newest first", "halves swapped", "by firm", "two periods"],
)
def test_a_stream_refuses_a_file_that_is_out_of_order(tmp_path, capsys, rows):
    rows.to_csv(tmp_path / "data.csv", index=False)
    assert stream(tmp_path / "data.csv", tmp_path / "run") == 2
    assert "out of order" in capsys.readouterr().err and not (tmp_path / "run" / "checkpoint.pt").exists()


def test_a_stream_joins_two_spellings_and_rejects_a_period_from_the_past(tmp_path):
    rows = SALES.assign(period=SALES["period"].mask(SALES["firm"] == "A", DAYS.repeat(4).astype(str)))
    pd.concat([rows[:20], rows[24:28], rows[20:24], rows[28:]]).to_csv(tmp_path / "data.csv", index=False)
    assert stream(tmp_path / "data.csv", tmp_path / "run") == 0
    assert same(tmp_path / "run", expected(pd.concat([SALES[:20], SALES[24:]])))
    assert list(rejects(tmp_path / "run")["line"]) == [26, 27, 28, 29]


@pytest.mark.parametrize(("days", "is_doubted"), [(5, True), (14, False)])
def test_a_stream_doubts_its_dates_only_if_none_shows_their_order(tmp_path, capsys, monkeypatch, days, is_doubted):
    monkeypatch.setattr("training.streaming.sources.HEAD_BYTES", 1000)
    relabelled(table(days), [f"3/{day + 1}/2020" for day in range(days)]).to_csv(tmp_path / "data.csv", index=False)
    assert stream(tmp_path / "data.csv", tmp_path / "run") == 0
    for said in (capsys.readouterr().err, str(metrics(tmp_path / "run")["warnings"])):
        assert ("ambiguous, and are read month-first" in said) == is_doubted


def test_a_stream_takes_years_and_months(tmp_path):
    months = pd.date_range("2019-08", periods=12, freq="MS").repeat(4)
    SALES.drop(columns="period").assign(year=months.year, month=months.month).to_csv(tmp_path / "d.csv", index=False)
    assert stream(tmp_path / "d.csv", tmp_path / "run") == 0
    found = metrics(tmp_path / "run")
    assert same(tmp_path / "run", expected(SALES)) and found["last_period"] == "2020-07"
    assert not any("Ignored" in note for note in found["warnings"])


def test_days_without_separators_need_their_order():
    days = ["31012020", "01022020", "15122019"]
    assert ordered(days, dates="day-first") == ["15122019", "31012020", "01022020"]
    with pytest.warns(tg.FitWarning, match="sorted as numbers.*--dates day-first"):
        assert ordered(days) == ["01022020", "15122019", "31012020"]


def test_a_learner_doubts_a_period_dated_before_the_last():
    frame, learner = relabelled(table(3), ["2020-01-02", "2020-01-03", "2020-01-01"]), tg.OnlineLearner()
    learner.learn_many(frame[:8])
    with pytest.warns(tg.FitWarning, match="dated before the one that was learned last"):
        learner.learn_one(frame[8:])
