"""The stream reads a table as `read_table` does, however it was saved and however its bytes arrive."""

import random

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgames as tg
from tests.streams import table
from torchgames.data.writing import write_table
from training.streaming import periods, schema, sources
from training.streaming.screening import LINE, ROW, Schema, Screen

TABLE = table(6).replace("A", "=A, Inc.")
CSV = TABLE.to_csv(index=False, lineterminator="\n")
NAMES, NUMBERS = ["period", "firm", "market"], ["quantity", "capacity", "signal"]


def read(path, limit=2**20, **format):
    """The sound rows and the rejects, with `limit` bytes arriving at a time."""
    format = tg.TableFormat(**format)
    source, screen, pieces = (
        sources.Source(path, format, False, sources.Place()),
        Screen(Schema.of(tg.Cournot), format),
        [],
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sources, "HEAD_BYTES", limit)
        while not source.ended:
            pieces += source.read(limit) or []
    source.close()
    found = [screen.rows(piece) for piece in (*pieces, *source.tail())]
    rows = [row for sound, _, _ in found for row in sound.to_pylist()]
    return pd.DataFrame(rows), sorted(reject for _, rejects, _ in found for reject in rejects)


def assert_reads_as_a_whole(path, **format):
    whole = tg.read_table(path, tg.TableFormat(**format))
    for limit in (2**20, 37):
        rows, rejects = read(path, limit, **format)
        assert not rejects
        for column in set(whole.columns) & {*NAMES, *NUMBERS}:
            values = whole.text(column) if column in NAMES else whole.numbers(column)
            pd.testing.assert_series_equal(rows[column], pd.Series(values, name=column), check_exact=True)
        assert [f"{path.name}, {whole._cells.unit} {line}" for line in rows[LINE]] == list(
            map(whole.where, range(len(whole)))
        )


@pytest.mark.parametrize(
    "data",
    [
        CSV.encode("utf-8-sig"),
        CSV.replace("\n", "\r\n").encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.replace("\n", "\r").encode("cp1252"),
        CSV.rstrip().encode(),
        f"Sales by period,\n\n{CSV.replace('period,firm', ' Period , FIRM')}\n,,,,,\n  \n".encode(),
        TABLE.to_csv(index=False, sep=";", decimal=",").encode(),
        TABLE.assign(quantity=[f"{1000 * n:,}.5" if n % 5 else "n/a" for n in range(24)]).to_csv(sep="\t").encode(),
        TABLE.assign(note='two\n"lines"').to_csv(index=False).encode(),
        CSV.replace("\n", ",\n").replace(",\n", "\n", 1).encode(),
        TABLE.to_json(orient="records", lines=True).replace("\n", "\n\n").encode("utf-16"),
    ],
    ids=range(11),
)
def test_dialects(tmp_path, data):
    (tmp_path / "table").write_bytes(data)
    assert_reads_as_a_whole(tmp_path / "table")


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet", "xlsx"])
def test_formats_long_and_wide(tmp_path, suffix):
    write_table(TABLE.rename(columns={"firm": "Airline"}), path := tmp_path / f"table.{suffix}")
    assert_reads_as_a_whole(path, columns={"firm": "airline"})
    write_table(
        TABLE.pivot(index=["period", "market", "signal"], columns="firm", values="quantity").reset_index(), path
    )
    assert_reads_as_a_whole(path, wide=True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"period;firm;quantity\n1;A;1.234\n", "--decimal"),
        ("period,firm,quantity\n1,Газпром,1\n2,Газпром,2\n".encode("cp1251"), "--encoding"),
        (b"period,who,quantity\n1,A,1\n", "no column 'firm'"),
        (b"\x1f\x8b" + bytes(50), "cannot be unpacked"),
    ],
)
def test_what_no_row_is_to_blame_for_stops_the_stream(tmp_path, data, message):
    (tmp_path / "table").write_bytes(data)
    with pytest.raises(tg.InputError, match=message):
        read(tmp_path / "table")


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.booleans())
def test_damage_is_judged_alike_however_the_bytes_arrive(tmp_path_factory, seed, as_json):
    draw, path = random.Random(seed), tmp_path_factory.getbasetemp() / "fuzzed"
    rows = (TABLE.to_json(orient="records", lines=True) if as_json else CSV).encode().splitlines(keepends=True)
    head, body = b"".join(rows[:6]), bytearray(b"".join(rows[6:]))
    for _ in range(draw.randint(1, 8)):
        at = draw.randrange(len(body))
        junk = draw.choice([b'"', b",", b"\n", b"\r", b"\0", b"\xff", b"\xc3", b"{", b"}", b" ", b"\\u", b"[", b""])
        body[at : at + draw.choice([0, 1, 9])] = junk
    path.write_bytes(head + body)
    (whole, rejects), (pieces, others) = read(path), read(path, draw.randint(60, 400))
    pd.testing.assert_frame_equal(whole, pieces)
    assert rejects == others
    assert len(whole) >= 5 and not set(whole[LINE]) & {reject.line for reject in rejects}
    written = (head + body).splitlines()
    if as_json or b'"' not in body.replace(b'"=A, Inc."', b""):
        kept = {number for number, line in enumerate(written, 1) if line.strip(b" ,")} - {1} | {1} & {as_json}
        assert kept <= {*whole[LINE], *(reject.line for reject in rejects)}


@pytest.mark.parametrize(
    ("labels", "old", "late"),
    [
        ([str(number) for number in range(95, 105)], "96", True),
        ([f"2024-{month:02}" for month in range(1, 11)], "2024-02", True),
        ([f"1/{day}/2024" for day in range(1, 11)], "1/1/2025", False),
        (["1", "90", "3", "4", "5", "6", "7"], "2", True),
        (["w1", "w9", "w3", "w4", "w5", "w6", "w7"], "w2", False),
    ],
)
@pytest.mark.filterwarnings("ignore:The dates are ambiguous")
def test_late_rows_are_known_beyond_the_labels_that_are_kept(monkeypatch, labels, old, late):
    monkeypatch.setattr(periods, "LABELS_KEPT", 3)
    order = periods.Periods()
    for line, label in enumerate([*labels, old]):
        row = pa.table(
            {"period": pa.array([label], pa.large_string()), LINE: [line], ROW: pa.array([""], pa.large_string())}
        )
        order = schema.unpack_periods(schema.pack_periods(order))
        rejects = order.add(row, ["period"])[1]
    assert bool(rejects) == late and len(order.closed) == 3


@pytest.mark.parametrize(
    "labels",
    [
        list(map(str, pd.date_range("2023-10-28 22:00", periods=60, freq="5min", tz="UTC").tz_convert("CET"))),
        [*map(str, range(1, 35)), "340", "350", *map(str, range(35, 60))],
    ],
    ids=["a clock set back", "two typos"],
)
def test_labels_that_only_seem_to_go_back_are_not_late(labels):
    text = pa.array(labels, pa.large_string())
    complete, rejects = periods.Periods().add(
        pa.table({"period": text, LINE: range(len(labels)), ROW: text}), ["period"]
    )
    assert not rejects and len(complete) == len(labels) - 1
