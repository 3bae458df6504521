"""A file as people save it gives the table of a clean one, or an error that says where and why."""

import csv
import datetime
import io
import pathlib
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

from jaxnest.voi import read_table
from jaxnest.voi._reading import sheets

SAMPLE = pathlib.Path(__file__).parents[1] / "data" / "analysis.csv"
CLEAN = pd.read_csv(SAMPLE, dtype=str).map(float)
GERMAN, FRENCH, SWISS = (str.maketrans(",.", x) for x in (".,", "\xa0,", "\u2019."))
SPELLINGS = {
    "plain": str,
    "decimal comma": lambda x: str(x).replace(".", ","),
    "thousands": lambda x: f"{x:,}",
    "pounds": lambda x: f"{'-' * (x < 0)}£{abs(x):,}",
    "accounts": lambda x: f" $({-x:,})" if x < 0 else f" ${x:,} ",
    "euros": lambda x: f"{x:,} €".translate(GERMAN),
    "spaces": lambda x: f"{x:,}".translate(FRENCH),
    "francs": lambda x: f"CHF {x:,}".translate(SWISS),
    "exponents": lambda x: f"{x:.12E}",
}
LAYOUTS = {
    "clean": lambda rows: rows,
    "title": lambda rows: [["Analysis 3; final, 2026"], *rows],
    "details": lambda rows: [["Stroke"], ["Runs", "12"], [], *rows, [], ["Source: model 2"]],
    "gaps": lambda rows: [[], *(["", *x[:2], "", *x[2:], ""] for x in rows), [""] * 8],
    "empty rows": lambda rows: [y for x in rows for y in (x, [""] * 5)],
    "write.csv": lambda rows: [[i or "", *x] for i, x in enumerate(rows)],
    "write.table": lambda rows: [rows[0], *([i + 1, *x] for i, x in enumerate(rows[1:]))],
    "pandas": lambda rows: [[i - 1 if i else "Unnamed: 0", *x] for i, x in enumerate(rows)],
}


def rows_of(spelling):
    return [list(CLEAN), *([spelling(x) for x in row] for row in CLEAN.to_numpy().tolist())]


def workbook(path, **sheets):
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    sheet.write(i, j, cell)
    else:
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
    book.save(path)
    return path


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "table.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read_table(path, **options)

    return read


def assert_clean(table):
    pd.testing.assert_frame_equal(table, CLEAN, check_exact=True)


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_way_to_save_text(read, layout, delimiter):
    for spelling in SPELLINGS.values():
        for encoding, end in [
            ("utf-8", "\n"),
            ("utf-8-sig", "\r\n"),
            ("utf-16", "\r\n"),
            ("utf-16-be", "\n"),
            ("cp1252", "\r"),
        ]:
            writer = csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator=end)
            writer.writerows(LAYOUTS[layout](rows_of(spelling)))
            assert_clean(read(text.getvalue().encode(encoding)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["", "\x1a", "\x00" * 64])
def test_a_small_file_keeps_its_names_in_any_encoding(read, encoding, end):
    assert list(read(f"coût,£\n1,2\n{end}".encode(encoding))) == ["coût", "£"]


@pytest.mark.parametrize("name", ["book.xlsx", "book.xls"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_way_to_save_a_workbook(tmp_path, layout, name):
    for spelling in (
        float,
        SPELLINGS["euros"],
        lambda x: x if x < 3000 else f"{x:,}".translate(GERMAN),
    ):
        assert_clean(read_table(workbook(tmp_path / name, runs=LAYOUTS[layout](rows_of(spelling)))))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_any_number_survives(tmp_path_factory, numbers):
    folder, rows = tmp_path_factory.mktemp("any"), [["x"], *([x] for x in numbers)]
    (folder / "x.csv").write_text("\n".join(str(x) for (x,) in rows))
    for path in folder / "x.csv", workbook(folder / "x.xls", runs=rows):
        assert read_table(path).x.tolist() == numbers


def test_options_and_rarer_forms(read):
    assert read("a;b\n1,234;5\n", decimal=",").a[0] == 1.234
    assert read("a;b\n1,234;5\n", decimal=".").a[0] == 1234
    assert read("a\n1,5\n2\n").a.tolist() == [1.5, 2]
    assert read("sep=;\na;b\n12.5%;TRUE\n\u22123;FALSE\n").to_numpy().tolist() == [
        [0.125, 1],
        [-3, 0],
    ]
    with pytest.raises(ValueError, match=r"column 'a' holds 'x', which is text.*columns="):
        read("a,b,c\nx,1,2\ny,3,4\n", columns=["a", "b"])
    assert list(read("who,b,a\nAnn,1,2\n", columns=["a", "b"])) == ["a", "b"]
    assert list(read("1,2\n3,4\n", header=0)["1"]) == [2, 4]
    assert list(read("x,y\n2020,2021\n3,4\n", header=2)) == ["2020", "2021"]
    assert list(read("цена,b\n1,2\n".encode("cp1251"), encoding="cp1251")) == ["цена", "b"]
    assert read(",a,b\n3,1,1\n1,2,2\n2,3,3\n").index.tolist() == [2, 0, 1]
    assert read(",a,b\nx,1,1\ny,2,2\n").index.tolist() == ["x", "y"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1;2\n3;1,234\n", r"Row 3, column 'b' holds '1,234', which is ambiguous.*decimal="),
        ("a\tb\n1.234\t2\n", "Row 2, column 'a' holds '1.234', which is ambiguous"),
        ("a;b\n0,5;2\n0,7;0.5\n", "Row 3, column 'b' holds '0.5'.* a decimal comma"),
        ("Title\n\na,b\n1,2\n\n3,high\n", "Row 6, column 'b' holds 'high', which is no number"),
        ("a,b\n1,2\n3\n", "Row 3, column 'b' is empty"),
        ("a,b\nNA,#DIV/0!\n1,2\n", "Row 2, column 'a' holds 'NA', so a value is missing"),
        ("a,b,c\nx,y,3\n1,2,3\n4,5,6\n", "Row 1 and row 2 could each be the header"),
        ("a,b\n1,2\n3,4\n1,000,5\n", "Row 4, column 3 holds '5', but the header has 2"),
        ("a,,b\n1,2,3\n", "Row 2, column 2, which has no name, holds '2'"),
        (",a,b\n0.5,1,2\n", "Only distinct row numbers"),
        (",a,b\n1,1,2\n2,3,4\nMean,2,3\n", "Row 4, column 1.* holds 'Mean'.*totals"),
        ("a,b\n£1,2\n$3,4\n", "Row 3, column 'a' .* another currency"),
        ("a,b\n1,2\n01/02/2024,4\n", "no number"),
        ("a,b\n1,1e999\n", "too large"),
        ("a,a\n1,2\n", "both named 'a'"),
        ("1,2\n3,4\n", "header=0"),
        ("a,b\n", "No row has numbers"),
        ("", "It is empty"),
        (b"a,b\n\x81,2", "Row 2 is not Windows-1252 text"),
        (b"\xef\xbb\xbfa,b\n1,2\n\ncaf\xe9 note", "Row 4 is not utf-8 text"),
        (b"\x89PNG\x00\x00\x01\x02", "neither text nor"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0 and no more", "damaged"),
    ],
)
def test_what_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_sheets_dates_and_formulas(tmp_path):
    path = workbook(
        tmp_path / "book.xlsx",
        runs=rows_of(float),
        dated=[["a", "b"], [1, 2], [3, datetime.date(2026, 1, 2)]],
        unsaved=[["a", "b"], [1, 2], [3, "=A3"]],
    )
    assert_clean(read_table(path, sheet="runs"))
    for sheet, message in [
        (None, r"the sheets \['runs', 'dated', 'unsaved'\]"),
        ("other", "sheet must be one of"),
        ("dated", "Row 3, column 'b' holds '2026-01-02"),
        (3, "Row 3, column 'b' is empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_table(path, sheet=sheet)


def test_size_limits(read, tmp_path, monkeypatch):
    rows = np.arange(300_000.0).reshape(-1, 2)  # more than one chunk
    assert (read(pd.DataFrame(rows, columns=["a", "b"]).to_csv()).to_numpy() == rows).all()
    monkeypatch.setattr(sheets, "MAX_CELLS", 1000)
    monkeypatch.setattr(sheets, "MAX_BYTES", 2**20)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(2**21))
    for content, message in [
        ("a,b\n" + "1,2\n" * 500, "more than 1,000 cells"),
        (bytes(2**21), "over 1 MiB"),
        (packed.getvalue(), "over 1 MiB"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content)
