"""Tables as spreadsheets and statistics offices give them: dressed numbers, totals, notes and archives."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import torchgames as tg
from tests.streams import expected, lines, metrics, rejects, same, stream, table
from tests.test_table import workbook
from torchgames.data import table_format
from torchgames.data.numerals import decimal_mark, parse_numbers

pytestmark = pytest.mark.usefixtures("no_report")
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)

SALES = table(8).round(3)
CSV = SALES.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    """The table in this content, and the notices about it."""

    def read(content, known=None, **format):
        if not isinstance(content, pd.DataFrame):
            (tmp_path / "sales").write_bytes(content.encode() if isinstance(content, str) else content)
            content = tmp_path / "sales"
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = tg.read_table(content, tg.TableFormat(**format), known=known)
        return found, " ".join(str(warning.message) for warning in caught)

    return read


def assert_sales(found):
    assert found.text("firm").tolist() == SALES["firm"].tolist()
    assert_array_equal(found.numbers("quantity"), SALES["quantity"])
    assert found.periods().labels == list(map(str, range(1, 9)))


@quick
@given(
    st.integers(-(10**9), 10**9),
    st.sampled_from(
        ["{}", "${}", "US$ {}", "{} €", "£{}", "{}\xa0kr.", "CHF {}", "{} EUR", "{}%", "{} %", "R {}", "{}円"]
    ),
    st.sampled_from(["-{}", "−{}", "–{}", "({})", "{}-", "( {} )"]),
    st.booleans(),
    st.sampled_from([",.", ".,", " ,"]),
)
def test_a_dressed_number_keeps_its_value(cents, unit, minus, minus_outside, marks):
    text = f"{abs(cents) / 100:,.2f}".translate(str.maketrans(",.", marks))
    for dress in (unit, minus) if minus_outside else (minus, unit):
        text = dress.format(text) if dress == unit or cents < 0 else text
    cells = pa.array([text])
    assert decimal_mark(cells) == marks[1]
    assert parse_numbers(cells, marks[1])[0].tolist() == [cents / (10_000 if "%" in unit else 100)]


def test_a_flagged_number_keeps_its_value_with_a_notice(read):
    found = read("period,firm,quantity\n1,A,2.5 p\n1,B,3*\n1,C,4 (e)\n1,D,: c\n1,E,5 \n")[0]
    with pytest.warns(tg.FitWarning, match="some numbers of quantity carry a flag"):
        assert_array_equal(found.numbers("quantity"), [2.5, 3, 4, np.nan, 5])


def test_codes_that_look_like_money_stay_text(read):
    frame = read("period,round,size\n1,R1,3 p\n2,R2,4 p\n")[0].frame()
    assert frame[["round", "size"]].to_numpy().tolist() == [["R1", "3 p"], ["R2", "4 p"]]


def test_flags_are_missing_and_other_words_stay_errors():
    values, bad = parse_numbers(pa.array([": c", ":z", "(D)", "(NA)", "[x]", ".a", "$ -   "]))
    assert_array_equal(values, [*[np.nan] * 6, 0])
    assert not bad.any()
    assert parse_numbers(pa.array(["$", "%", "5 MWH", "$5%", "(-5)", "-5-", "(5", "$5 €", "5k", "1-2", "5%%"]))[1].all()


def test_a_column_has_one_currency(read, tmp_path):
    assert read("period,price\n1,€2\n2,3 EUR\n3,4\n")[0].numbers("price").tolist() == [2, 3, 4]
    with pytest.raises(tg.InputError, match="line 4: price is in GBP, but in USD above"):
        read("period,price\n1,$2\n2,\n3,£4\n")[0].numbers("price")
    rows = lines(SALES.assign(price=["$1"] * 31 + ["€1"]))
    for count in (17, None):
        (tmp_path / "data.csv").write_bytes(b"".join(rows[:count]))
        assert stream(tmp_path / "data.csv", tmp_path / "run") == 0
    assert rejects(tmp_path / "run")["line"].tolist() == [33]


def with_totals(frame, by=("period", "market"), **names):
    totals = frame.groupby(list(by), as_index=False).agg({"quantity": "sum", "signal": "first"}).assign(**names)
    return pd.concat([frame, totals]).sort_values("period", key=lambda labels: labels.astype(int), kind="stable")


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (with_totals(SALES, firm="Total"), "16 row(s) of the firm 'Total'"),
        (with_totals(SALES, firm="Branche"), "the firm 'Branche'"),
        (with_totals(SALES, firm=""), "without a firm"),
        (with_totals(SALES, ["period"], firm="All firms", market="World"), "the firm 'All firms'"),
        (with_totals(SALES, ["period", "firm"], market="All"), "the market 'All'"),
        (pd.concat([SALES, pd.DataFrame({"period": ["Grand total"], "quantity": 9})]), "the period 'Grand total'"),
        (pd.concat([SALES, pd.DataFrame({"period": ["All"], "firm": "All", "quantity": 9})]), "the period 'All'"),
        (pd.concat([SALES, pd.DataFrame({"quantity": [SALES["quantity"].sum()]})]), "without a period"),
    ],
    ids=range(8),
)
def test_totals_are_left_out_with_a_notice(read, rows, said):
    found, notices = read(rows.to_csv(index=False))
    assert_sales(found)
    assert said in notices


@quick
@given(st.integers(0, 2**32), st.integers(2, 6), st.integers(0, 3), st.sampled_from(["Total", "TOTAL SA", "Bloc"]))
def test_a_column_is_a_total_if_it_sums_the_others_and_else_a_firm(seed, firms, decimals, name):
    amounts = np.random.default_rng(seed).uniform(100, 900, (12, firms + 1))
    for last, is_firm in ((amounts[:, -1], True), (amounts[:, :-1].sum(1), False)):
        wide = pd.DataFrame(amounts[:, :-1]).assign(**{name: last}).round(decimals).rename_axis("period")
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = tg.read_table(wide, tg.TableFormat(wide=True))
        assert (name in found.text("firm"), len(found), not caught) == (is_firm, 12 * (firms + is_firm), is_firm)


def test_a_rounded_total_and_a_mean_are_left_out_and_a_larger_total_is_doubted(read):
    firms = pd.DataFrame(np.random.default_rng(0).uniform(10, 20, (9, 3)).round(2), columns=list("ABC"))
    firms, total = firms.rename_axis("period"), firms.sum(axis=1)
    found, notices = read(firms.assign(Total=total.round(), Average=(total / 3).round(2)), wide=True)
    assert set(found.text("firm")) == set("ABC") and "'Average', as the mean of the others" in notices
    found, notices = read(firms.assign(Total=1.2 * total), wide=True)
    assert "Total" in found.text("firm") and "'Total' is always somewhat more than the sum" in notices


def test_a_leader_who_always_sells_as_much_as_the_rest_is_a_firm(read):
    size = np.arange(1.0, 9.0)
    found, notices = read(pd.DataFrame({"period": size, "A": 2 * size, "B": size, "C": size}), wide=True)
    assert (len(found), notices) == (24, "")


def test_a_fitted_game_knows_its_firms_from_totals(read):
    rows = pd.DataFrame({"period": 1, "firm": ["A", "B", "Total"], "quantity": [1, 2, 3]})
    assert len(read(rows, known={"firm": ["A", "B", "Total"]})[0]) == 3
    assert len(read(rows.drop(columns="quantity"), known={"firm": ["A", "B"]})[0]) == 2


def test_a_stream_leaves_out_totals_and_notes(tmp_path):
    rows = [*lines(with_totals(SALES, firm="Total")), b"Total,A,north,9,9,9\n", b"Source: us\n"]
    for count in (20, None):
        (tmp_path / "data.csv").write_bytes(b"".join(rows[:count]))
        assert stream(tmp_path / "data.csv", tmp_path / "run") == 0
    assert same(tmp_path / "run", expected(SALES)) and len(rejects(tmp_path / "run")) == 2
    assert any("'Total' are left out" in note for note in metrics(tmp_path / "run")["warnings"])


@pytest.mark.parametrize(
    "footer",
    [
        "Source: trade press\n",
        "Confidential\n",
        "Grand total,,,99.5\n",
        "Notes\n1,without exports\n",
        "\n\nNotes:,,,,,\n1) without exports,,,,,\nprovisional,,,,,\n",
        '"Figures for the south, are estimates"\n',
        "* revised, in part, by the office\nLast update,2024-03-01\n:,not available",
    ],
)
def test_footnotes_and_units_are_passed_over(read, footer):
    header, *body = CSV.splitlines(keepends=True)
    found, notices = read("".join([header, ",,,1000 t,t,%\n", *body, footer]))
    assert_sales(found)
    assert "line 2: passed over '1000 t, t, %' as a row of units" in notices and "as a footnote" in notices


def test_a_sheet_has_notes_too(read):
    rows = [list(SALES), ["week", None, None, "tonnes"], *SALES.to_numpy().tolist(), [], ["Source:", "trade press"]]
    found, notices = read(workbook(Sales=rows))
    assert_sales(found)
    assert "row 2: passed over 'week, tonnes'" in notices and "row 36: passed over 'Source:, trade press'" in notices


@settings(quick, max_examples=40)
@given(st.data())
def test_a_table_reads_the_same_under_any_mixture_of_dressings(tmp_path_factory, data):
    def chosen(*options):
        return data.draw(st.sampled_from(options))

    rows = chosen(SALES, with_totals(SALES, firm=chosen("Total", "All firms", "Branche")))
    months = pd.period_range("2019-09", periods=9, freq="M").strftime(chosen("%b %Y", "%Y-%m", "%m/%Y"))
    money = chosen("{}", "${}", "{} €")
    rows = rows.assign(period=months[rows["period"].astype(int)], quantity=rows["quantity"].round(3).map(money.format))
    rows = rows.sample(frac=1, random_state=data.draw(st.integers(0, 99)))
    header, body = rows.to_csv(index=False).split("\n", 1)
    text = (
        chosen("", "Sales by month\n\n") + header + chosen("\n", "\n,,,t,t,%\n") + body + chosen("", "\nSource: us\n")
    )
    (path := tmp_path_factory.mktemp("dressed") / "sales").write_bytes(chosen(bytes, gzip.compress)(text.encode()))
    game = tg.Cournot.from_table(SALES, calibrate=False)
    with warnings.catch_warnings(action="ignore"):
        torch.testing.assert_close(game.read(path).batch, game.read(SALES).batch, equal_nan=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + "9,A\n", "line 34: '9,A' has 2 cell"),
        ("firm,period,quantity\nOak and Ash Mills,w1,2\nOak and Ash\n", "line 3: 'Oak and Ash' has 1 cell"),
        (CSV.replace("\n2,A", "\nSource: us\n2,A", 1), "line 6: 'Source: us' has 1 cell"),
        ("period,firm,quantity\nw1,A,many\nw1,B,2\nw2,B,3\n", "line 2: quantity is 'many'"),
    ],
    ids=range(4),
)
def test_damaged_rows_do_not_pass_for_notes(read, content, message):
    with pytest.raises(tg.InputError, match=message):
        read(content)[0].numbers("quantity")


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return buffer.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped(readme_txt="Hello", sales_csv=data)]


@pytest.mark.parametrize("pack", PACKERS, ids=["gzip", "bzip2", "xz", "zip"])
def test_a_packed_table_is_read_within_the_limit(read, monkeypatch, pack):
    assert_sales(read(packed := pack(CSV.encode()))[0])
    with pytest.raises(tg.InputError, match=r"cannot be unpacked|cut short"):
        read(packed[:-30])
    monkeypatch.setattr(table_format, "MAX_BYTES", len(CSV) - 1)
    with pytest.raises(tg.InputError, match="unpacked, holds more than the limit"):
        read(packed)


def test_one_of_several_zipped_tables_is_chosen(read):
    two = zipped(old_csv="period\n1\n", new_csv=CSV)
    with pytest.raises(tg.InputError, match=r"'old\.csv', 'new\.csv'\. Choose one with --sheet"):
        read(two)
    assert_sales(read(two, sheet="new.csv")[0])


def test_a_packed_stream_sets_bad_lines_aside_too(tmp_path):
    (tmp_path / "data.gz").write_bytes(gzip.compress(CSV.replace("\n2,A", "\njunk\n2,A", 1).encode()))
    for _ in range(2):
        assert stream(tmp_path / "data.gz", tmp_path / "run") == 0
    assert same(tmp_path / "run", expected(SALES)) and rejects(tmp_path / "run")["line"].tolist() == [6]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_gives_labels_and_dates(read, version):
    months = pd.date_range("2020-11", periods=8, freq="MS").repeat(4)
    rows = SALES.assign(firm=SALES["firm"].astype("category"), period=months)
    rows.to_stata(buffer := io.BytesIO(), write_index=False, version=version, convert_dates={"period": "tm"})
    found = read(buffer.getvalue())[0]
    assert found.text("firm").tolist() == SALES["firm"].tolist()
    assert found.periods().labels[:3] == ["2020-11-01", "2020-12-01", "2021-01-01"]
    assert_array_equal(found.numbers("quantity"), SALES["quantity"])
    with pytest.raises(tg.InputError, match="not a readable Stata file"):
        read(buffer.getvalue()[:300])
