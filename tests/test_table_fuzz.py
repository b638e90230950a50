"""Whatever the bytes, the table parsers give the right answer or an InputError."""

import csv
import io
from contextlib import suppress

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchgames.data.formulas import escape, unescape
from torchgames.data.numerals import decimal_mark, parse_numbers
from torchgames.data.table import TableFormat, read_table, write_table
from torchgames.errors import InputError

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
PIECES = [*',;\t"\n\r .-{}[]:\0é', "period", "firm", "1", "234", "NA", "sep=", '"period": ', '{"a": 1}\n', "\\ud800"]
names = st.text("aé7 ,;\t\"'=-@\n", min_size=1, max_size=6).filter(lambda name: name.strip() == name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def read_everything(path, content, wide=False):
    path.write_bytes(content)
    with suppress(InputError):
        table = read_table(path, TableFormat(wide=wide))
        assert table.frame().shape == (len(table), len(table.columns))
        for column in table.columns:
            for read in (table.text, table.numbers):
                with suppress(InputError):
                    assert len(read(column)) == len(table)


@quick
@given(
    st.sampled_from([b"", b"period,firm\n", b"a;b\n1;", b'{"period": 1}\n', b"\xff\xfe"]),
    st.binary(max_size=40) | st.lists(st.sampled_from(PIECES), max_size=25).map(lambda parts: "".join(parts).encode()),
    st.booleans(),
)
def test_any_text_reads_or_is_refused(folder, start, rest, wide):
    read_everything(folder / "any.csv", start + rest, wide)


@pytest.mark.parametrize("extension", ["parquet", "xlsx"])
def test_a_damaged_file_reads_or_is_refused(folder, extension):
    write_table(pd.DataFrame({"period": ["a", "b"], "quantity": [1.5, 2]}), path := folder / f"damaged.{extension}")
    whole = path.read_bytes()
    for position in range(4, len(whole), len(whole) // 25):
        read_everything(path, whole[:position] + b"\xff" + whole[position + 1 :])


@quick
@given(
    st.lists(st.tuples(names, st.floats(allow_nan=False)), min_size=1, max_size=4),
    st.sampled_from(["csv", "tsv", "jsonl"]),
)
def test_what_is_written_is_read(folder, rows, extension):
    frame = pd.DataFrame(rows, columns=["period", "quantity"])
    write_table(frame, path := folder / f"round.{extension}")
    table = read_table(path)
    assert table.numbers("quantity").tolist() == frame["quantity"].tolist()
    assert table.text("period").tolist() == frame["period"].tolist()


@quick
@given(st.lists(st.tuples(names, st.sampled_from(["", "\n", " \n"])), min_size=1, max_size=4))
def test_every_row_knows_its_line(folder, rows):
    text, lines = io.StringIO("period,firm\n"), []
    text.seek(0, io.SEEK_END)
    for name, gap in rows:
        text.write(gap)
        lines.append(text.getvalue().count("\n") + 1)
        csv.writer(text, lineterminator="\n").writerow([1, name])
    (path := folder / "lines.csv").write_bytes(text.getvalue().encode())
    table = read_table(path)
    assert [table.where(row) for row in range(len(table))] == [f"lines.csv, line {line}" for line in lines]


@quick
@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "\xa0,", "'."]))
def test_grouped_numbers_keep_their_value(cents, marks):
    cells = pa.array([f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))])
    assert decimal_mark(cells) == marks[1]
    values, bad = parse_numbers(cells, marks[1])
    assert (values.tolist(), bad.tolist()) == ([cents / 100], [False])


@quick
@given(st.text("0123456789.,e+- xinfa", max_size=7))
def test_a_cell_reads_the_same_beside_a_bad_one(cell):
    (alone, bad_alone), (beside, bad_beside) = (parse_numbers(pa.array(cells)) for cells in ([cell], [cell, "x"]))
    assert (repr(alone[0]), bad_alone[0]) == (repr(beside[0]), bad_beside[0])


@quick
@given(st.text("'=+-@ \ta1", max_size=5))
def test_unescape_undoes_escape(text):
    assert unescape(escape(text)) == text
