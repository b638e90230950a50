"""One table, saved in every way, reads the same; and what cannot be read says where and why."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from torchgames.data import table_format
from torchgames.data.table import TableFormat, read_table, write_table
from torchgames.errors import InputError

FIRMS = ["Société Générale", "NA", "007"]
QUANTITIES = [1234.5, np.nan, -0.25]
CSV = "period,firm,quantity\n1,Société Générale,1234.5\n1,NA,\n2,007,-0.25\n"
SEMICOLONS = "period;firm;quantity\n1;Société Générale;1.234,5\n1;NA;n/a\n2;007;-0,25\n"
EXTENSIONS = ["csv", "tsv", "jsonl", "parquet", "xlsx"]


@pytest.fixture
def read(tmp_path):
    def read(content, name="sales.csv", **format):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, TableFormat(**format))

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def parquet(**columns):
    pq.write_table(pa.table(columns), buffer := io.BytesIO(), store_schema=False)
    return buffer.getvalue()


def assert_sales(table):
    assert table.columns == ["period", "firm", "quantity"]
    assert table.text("period").tolist() == ["1", "1", "2"]
    assert table.text("firm").tolist() == FIRMS
    assert_array_equal(table.numbers("quantity"), QUANTITIES)


SAVED_AS = {
    "plain": (CSV, "line 4"),
    **{name: (CSV.encode(name), "line 4") for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "crlf": (CSV.replace("\n", "\r\n"), "line 4"),
    "cr": (CSV.replace("\n", "\r"), "line 4"),
    "no last line end": (CSV.rstrip(), "line 4"),
    "tabs": (CSV.replace(",", "\t"), "line 4"),
    "semicolons": (SEMICOLONS, "line 4"),
    "sep line": ("sep=;\n" + SEMICOLONS, "line 5"),
    "title": ("Sales, by firm, in tonnes\nPeriod,2024\n\n" + CSV, "line 7"),
    "padded title": ("Sales;;\n;;\n" + SEMICOLONS, "line 6"),
    "empty rows": (CSV.replace("\n", "\n\n,,\n"), "line 10"),
    "rows of spaces": (CSV.replace("\n", "\n  \n"), "line 7"),
    "padding": (CSV.replace("period", "PERIOD").replace(",", " , ").replace("NA", '"NA"'), "line 4"),
    "delimiter ends rows": (CSV.replace("\n", ",\n").replace("quantity,", "quantity"), "line 4"),
    "delimiter ends header": (CSV.replace("quantity", "quantity,"), "line 4"),
    "line break in a cell": (CSV.replace("NA", '"NA\n"'), "line 5"),
    "thousands": (CSV.replace("1234.5", '"1,234.50"'), "line 4"),
    "odd spelling": (CSV.replace("é", "e\u0301").replace(" ", "\xa0").replace("-", "−"), "line 4"),
    "json": (
        '{"period": 1, "firm": "Société Générale", "quantity": 1234.5}\n\n{"firm": "NA", "period": 1.0}\n'
        '{"period": "2", "firm": "007", "quantity": "-0,25"}',
        "line 4",
    ),
    "parquet": (parquet(period=[1.0, 1.0, 2.0], firm=FIRMS, quantity=QUANTITIES), "row 3"),
    "xlsx": (
        workbook(
            Sales=[
                ["Sales"],
                [],
                [None, "Period", "Firm", "Quantity"],
                [None, 1, FIRMS[0], 1234.5],
                [None, 1, "NA", "#N/A"],
                [None, 2, "007", "-0,25"],
            ]
        ),
        "row 6",
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_reads_the_same_and_knows_its_lines(read, form):
    content, last = SAVED_AS[form]
    table = read(content)
    assert_sales(table)
    assert table.where(2) == f"sales.csv, {last}"


def test_a_dataframe_keeps_its_named_index_and_a_table_passes_through():
    frame = pd.DataFrame({"period": [1.0, 1, 2], "Firm": pd.Categorical(FIRMS), "quantity": QUANTITIES})
    table = read_table(frame.set_index("period"))
    assert_sales(table)
    assert table.where(0) == "the DataFrame, row 1"
    assert read_table(table) is table


def test_dates_become_iso_text(read):
    days = [datetime.datetime(2024, 1, 31), datetime.datetime(2024, 2, 1, 9, 30)]
    expected = ["2024-01-31", "2024-02-01T09:30:00"]
    for table in (
        read_table(pd.DataFrame({"period": days})),
        read(parquet(period=days)),
        read(workbook(Sales=[["period"], *zip(days)])),
        read("".join(f'{{"period": "{day}"}}\n' for day in expected)),
    ):
        assert table.text("period").tolist() == expected


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_header_without_familiar_names_is_found_below_a_title(read, delimiter):
    table = read("Link flows, 2024\n\nFrom|To|Volume\n1|2|4.5\n2|1|3\n".replace("|", delimiter))
    assert table.columns == ["from", "to", "volume"]
    assert table.numbers("volume").tolist() == [4.5, 3]


def test_columns_are_mapped_and_displace_a_namesake(read):
    table = read(
        "Quarter, Airline ,firm\nQ1,KLM,x\n", columns={"period": "quarter", "firm": "AIRLINE", "quantity": "q"}
    )
    assert table.columns == ["period", "firm", "unmapped firm"]
    assert table.text("firm").tolist() == ["KLM"]
    assert list(table.frame()) == ["Quarter", "Airline", "firm"]


@pytest.mark.parametrize(
    ("content", "format", "expected"),
    [
        ("period,quantity\n1,1.234\n", {}, 1.234),
        ("period\tquantity\n1\t1.234\n", {}, 1.234),
        ("period;quantity\n1;1.234\n", {"decimal": ","}, 1234),
        ("period;quantity\n1;1,234\n", {"decimal": ","}, 1.234),
        ("period;quantity\n1;1,234\n2;0,5\n", {}, 1.234),
        ("period;quantity;price\n1;1.234;2,5\n", {}, 1234),
        ('period,quantity,price\n1,"1,234",2.5\n', {}, 1234),
        ('period,quantity\n1,"1,234"\n2,"1,234,567"\n', {}, 1234),
        ("period;quantity\n1;1\u202f234,5\n", {}, 1234.5),
        ("period;quantity\n1;1'234.5\n", {}, 1234.5),
        ('period,quantity\n1,"12,34,567"\n', {}, 1234567),
        ("period,quantity\n1,-Inf\n", {}, -np.inf),
        ('{"period": 1, "quantity": 1.234}\n{"period": 2, "quantity": "0,5"}', {"decimal": ","}, 1.234),
    ],
)
def test_the_decimal_mark_is_settled_by_the_whole_table(read, content, format, expected):
    assert read(content, **format).take(np.array([0])).numbers("quantity").tolist() == [expected]


@pytest.mark.parametrize(
    ("content", "format", "message"),
    [
        ('period,quantity\n1.5,7\n2.5,"1,234"\n', {}, "line 3: quantity is '1,234'.*--decimal . to read it as 1234"),
        ("period;quantity\n1;1.234\n", {}, "line 2: quantity is '1.234'.*--decimal"),
        ("period;quantity;month\n1;1.234;01.2024\n2;987;02.2024\n", {}, "line 2: quantity is '1.234'.*--decimal"),
        ("period\tquantity\n1\t1.234\n2\t987\n", {}, "line 2: quantity is '1.234'.*--decimal"),
        ("period;quantity\n1;1,5\n2;2.5\n", {}, "line 3: quantity is '2.5'.*one mark throughout"),
        ("period,quantity\n\n1,12 kg\n", {}, "line 3: quantity is '12 kg', which is not a number"),
        ("period,quantity\n1,2\n1,2,5\n", {}, "line 3: '1,2,5' has 3 cell"),
        ("period,quantity,price\n1,2,3\n1,2,5,\n", {}, "line 3: '1,2,5,' has 4 cell"),
        ("period,quantity\n1,2\n\n3\n", {}, "line 4: '3' has 1 cell"),
        ('period,quantity,note\n1,2,"a\n2,3,b\n', {}, "line 2: a quote is not closed"),
        ('period,quantity,note\n1,2,"a\n2,3,"b\n', {}, "line 2: a quote is not closed"),
        ("Title\nperiod,Quantity,quantity\n1,2,3\n", {}, "line 2: columns 2 and 3 are both called 'quantity'"),
        ("period,quantity\n1,2\n ,3\n", {}, "line 3: period is empty"),
        ("period,sales\n1,2\n", {}, "no column 'quantity'; it has 'period', 'sales'.*--columns quantity="),
        (CSV, {"columns": {"capacity": "seats"}}, "no column 'seats', which --columns names for capacity"),
        (CSV, {"wide": True}, "Leave out --wide"),
        ("period,quantity\n", {}, "no rows"),
        ("", {}, "empty"),
        (CSV.encode() + b"3,\xff,1\n", {}, "line 5: the text is not valid utf-8"),
        (CSV + "3,A\0,1\n", {}, "line 5: found a zero byte"),
        ('{"period": 1}\n{"period": 2', {}, "line 2: cannot read"),
        ('{"period": 1, "period": 2}', {}, "line 1: .*a key appears twice"),
        ('{"period": ' + "[" * 5000, {}, "line 1: cannot read"),
        (b"PAR1 cut short", {}, "not a readable Parquet file"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx workbook"),
        (b"\xd0\xcf\x11\xe0", {}, "old or password-protected Excel"),
        (workbook(Sales=[["period", "quantity"], [1, "=1+1"]]), {}, "row 2: the formula in B2 has never been computed"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_input_names_the_place_and_the_cause(read, content, format, message):
    with pytest.raises(InputError, match=f"^sales.csv.*{message}"):
        table = read(content, **format)
        table.text("period")
        table.numbers("quantity")


@pytest.mark.parametrize(
    "format", [{"decimal": ";"}, {"delimiter": "::"}, {"encoding": "klingon"}, {"encoding": "hex"}]
)
def test_a_bad_flag_is_named(format):
    with pytest.raises(InputError, match=f"--{next(iter(format))}"):
        TableFormat(**format)


@pytest.mark.parametrize("firm", ["Müller & Söhne", "Conceição", "L’Oréal®", "Ørsted", "Hämäläinen", "ÉLECTRICITÉ"])
def test_western_text_needs_no_flag(read, firm):
    assert read(f"period,firm,price (€)\n1,{firm},2\n".encode("cp1252")).text("firm").tolist() == [firm]


@pytest.mark.parametrize(
    ("firm", "encoding"),
    [
        *[("Газпром", "cp1251"), ("Łódź", "cp1250"), ("Dvořák", "cp1250"), ("Şişecam", "cp1254")],
        *[("東京電力", "cp932"), ("Société", "mac-roman"), ("Müller", "cp850")],
    ],
)
def test_another_code_page_is_asked_for(read, firm, encoding):
    content = f"period,firm\n1,{firm}\n".encode(encoding)
    with pytest.raises(InputError, match=r"line 2: .*--encoding"):
        read(content)
    assert read(content, encoding=encoding).text("firm").tolist() == [firm]


def test_a_sheet_is_chosen_only_when_the_choice_is_plain(read):
    rows = [["period", "quantity"], [1, 2]]
    assert read(workbook(Notes=[["Read me"]], Sales=rows)).where(0) == "sales.csv, sheet 'Sales', row 2"
    two = workbook(Old=rows, New=[rows[0], [1, 3]])
    with pytest.raises(InputError, match="'Old', 'New' with --sheet"):
        read(two)
    assert read(two, sheet="new").numbers("quantity").tolist() == [3]


def test_a_wide_table_melts_row_by_row(read):
    table = read("Period;Électricité;NA;signal\n1;1,5;;7\n2;1.000;3;8\n", wide=True)
    assert table.columns == ["period", "signal", "firm", "quantity"]
    assert table.text("firm").tolist() == ["Électricité", "NA"] * 2
    assert_array_equal(table.numbers("quantity"), [1.5, np.nan, 1000, 3])
    assert table.numbers("signal").tolist() == [7, 7, 8, 8]
    assert table.where(2) == "sales.csv, line 3"


def test_a_wide_table_to_predict_has_empty_firms():
    table = read_table(pd.DataFrame({"period": [1], "A": [None], "B": [np.nan]}), TableFormat(wide=True), action="bid")
    assert table.text("firm").tolist() == ["A", "B"]
    assert_array_equal(table.numbers("bid"), [np.nan, np.nan])


def test_taken_rows_keep_their_lines_and_leave_bad_cells_behind(read):
    table = read("period,quantity\n1,x\n2,5\n3,6\n").take(np.array([False, True, True])).take(np.array([1]))
    assert (len(table), table.where(0), table.numbers("quantity").tolist()) == (1, "sales.csv, line 4", [6])


@pytest.mark.parametrize(("limit", "value"), [("BYTES", 20), ("ROWS", 2), ("COLUMNS", 2), ("CELLS", 8)])
@pytest.mark.parametrize("form", ["plain", "json", "parquet", "xlsx"])
def test_a_table_beyond_a_limit_is_refused(read, monkeypatch, form, limit, value):
    monkeypatch.setattr(table_format, f"MAX_{limit}", value)
    with pytest.raises(InputError, match=f"limit of {value} {limit.lower()}"):
        read(SAVED_AS[form][0])


def test_a_small_file_that_unpacks_beyond_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(table_format, "MAX_BYTES", 100_000)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 200_000)
    for content in (buffer.getvalue(), parquet(firm=["x" * 1000] * 200)):
        with pytest.raises(InputError, match="unpacked, holds more than"):
            read(content)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_a_frame_written_out_reads_back_the_same(read, tmp_path, extension):
    write_table(read(SEMICOLONS).frame(), path := tmp_path / "new" / f"out.{extension}")
    assert_sales(read_table(path))
    assert list(path.parent.iterdir()) == [path]


def test_a_frame_keeps_headers_codes_and_whole_numbers(read, tmp_path):
    frame = read("Period;Zip;Seats;Fare;Country\n1.10;01234;1.200;2,50;NA\n1.20;98765;;3;NA\n").frame()
    write_table(frame, tmp_path / "out")
    expected = "Period,Zip,Seats,Fare,Country\n1.10,01234,1200,2.5,NA\n1.20,98765,,3.0,NA\n"
    assert (tmp_path / "out").read_text() == expected


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_formulas_and_extreme_numbers_round_trip(tmp_path, extension):
    firms, values = ["=1+1", "@A", "-B", "'=C", "'t Hooft", "-5"], [-1.5, np.inf, -np.inf, 1e-300, 1 / 3, np.nan]
    write_table(pd.DataFrame({"firm": firms, "+x": values}), path := tmp_path / f"out.{extension}")
    table = read_table(path)
    assert table.text("firm").tolist() == firms
    assert_array_equal(table.numbers("+x"), values)


def test_formulas_cannot_run(tmp_path):
    frame = pd.DataFrame({"=h": ["=1+1", " +A", "-5"], "x": [-1, -2, -3]})
    write_table(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "'=h,x\n'=1+1,-1\n' +A,-2\n-5,-3\n"
    write_table(frame, tmp_path / "out.xlsx")
    assert [cell.data_type for cell in openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]] == ["s"] * 4


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.xlsx").write_text("old")
    with pytest.raises(InputError, match=r"out\.xlsx: xlsx cannot hold"):
        write_table(pd.DataFrame({"firm": ["\x07"]}), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_a_bad_path_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="Cannot write"):
        write_table(pd.DataFrame({"x": [1]}), tmp_path)


def test_a_cell_merged_over_rows_holds_in_each(read):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [("period", "capacity"), (1, 3), (2, None), (3, None), (4, None)]:
        book.active.append(row)
    book.active.merge_cells("B2:B4")
    book.save(saved)
    assert_array_equal(read(saved.getvalue(), "sales.xlsx").numbers("capacity"), [3, 3, 3, np.nan])
