"""The rows of a text file or a workbook, as cells of text."""

import codecs
import collections
import contextlib
import csv
import functools
import io
import itertools
import math
import pathlib
import re
import zipfile
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from jaxnest._checks import optional_import
from jaxnest.voi._reading import spelling

Row = tuple[int, list[str]]  # its number, from 1, and its cells up to the last that is not empty

MAX_BYTES = 2**29
MAX_CELLS = 20_000_000
SAMPLE = 200  # rows, from which the layout is judged
UNSAVED = "#UNSAVED!"  # the cell of a formula with no saved result
# Those that are told apart. Among more, a few accents would pass for another alphabet's letters.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_PADDING = "\x1a\x00"  # which old programs write at the end of a file
_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The end of a formula in a sheet's XML, and the start of its saved result.
_FORMULA = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^>]*/>)\s*(?:<(?:\w+:)?v>(0<|[^<]))?")
_SMALLER = "Save only the columns that you need, or read it with pandas."


class Source(NamedTuple):
    """A file that is open."""

    rows: Iterator[Row]  # that are not empty
    delimiter: str | None = None  # if it is text
    blank_lines: Collection[int] = ()  # the empty rows so far that did not even hold a delimiter


@contextlib.contextmanager
def opened(path: pathlib.Path, sheet: str | int | None, encoding: str | None) -> Iterator[Source]:
    """Opens a text file or one sheet of a workbook. The file's bytes tell its kind."""
    _check_bytes(path.stat().st_size)
    data = path.read_bytes()
    if data.startswith((_ZIP, _COMPOUND)):
        with (_new_workbook if data.startswith(_ZIP) else _old_workbook)(data) as sheets:
            yield Source(_chosen({name: _filled(_texts(rows)) for name, rows in sheets}, sheet))
        return
    if sheet is not None:
        raise ValueError("It is a text file, so it has no sheets. Leave out sheet.")
    text = _decoded(data, encoding)
    del data
    declared = re.match(r'"?sep=([,;\t|])"?[,;]*(?=[\r\n])', text)
    text = text[declared.end() :] if declared else text
    delimiter = declared[1] if declared else _delimiter(text[: 2**22])
    check_cells(text.count(delimiter) + max(text.count("\n"), text.count("\r")))
    blank_lines: set[int] = set()
    yield Source(_filled(_records(text, delimiter, blank_lines)), delimiter, blank_lines)


def shown(cell: str) -> str:
    """Returns a cell as its reader saw it.

    A workbook's number is held in an exact form of its own.
    """
    return repr(float(cell)) if re.fullmatch(r"-?\d{17}e-?\d+", cell) else cell


def check_cells(count: int) -> None:
    """Refuses a file with too many cells. Empty cells count too."""
    if count > MAX_CELLS:
        raise ValueError(f"It has more than {MAX_CELLS:,} cells, which is the limit. {_SMALLER}")


def _check_bytes(count: int) -> None:
    if count > MAX_BYTES:
        raise ValueError(f"It holds over {MAX_BYTES >> 20} MiB, which is the limit. {_SMALLER}")


def _decoded(data: bytes, encoding: str | None) -> str:
    import chardet  # here, so that the rest of jaxnest runs from a checkout without it

    # Padding would pass for binary data. In UTF-16 and UTF-32, zeros are a part of each character.
    content = data if 0 in (unpadded := data.rstrip(_PADDING.encode())) else unpadded
    detect = functools.partial(chardet.detect, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS)
    is_utf8 = data.startswith(codecs.BOM_UTF8)  # even if damaged, when chardet would guess another
    name = encoding or ("utf-8" if is_utf8 else detect(content)["encoding"])
    try:
        text = name and data.decode(name).lstrip("\ufeff").rstrip(_PADDING)
    except LookupError:
        raise ValueError(f"encoding must be one that Python knows, got {name!r}.") from None
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Row {row} is not {name} text. Name its encoding, as in encoding='cp932'."
        ) from None
    if text is None or "\x00" in text:
        raise ValueError(
            "It is neither text nor an Excel workbook. Save it as CSV or .xlsx, or pass encoding=."
        )
    return text


def _delimiter(text: str) -> str:
    """Finds the delimiter. No number holds a tab or a semicolon, so those come before a comma."""
    lines = [x for x in re.split(r"[\r\n]+", text, maxsplit=SAMPLE)[:SAMPLE] if x.strip()]
    late = lines[len(lines) // 2 :]
    is_padded = all(re.search(r"[,;]\t|\t[,;]", x) for x in late)
    for mark in ";|" if is_padded else "\t;|":
        if 2 * sum(mark in x for x in late) > len(late):
            return mark
    # One column with decimal commas, under a header that has none.
    named = [x for x in lines if not re.fullmatch(r"[^\w\"]*\d[\d.]*(,\d+)*([eE].?\d+)?\W*", x)]
    is_alone = named and len(named) <= len(lines) // 2 and "," not in named[-1]
    is_alone = is_alone and named[-1] == lines[len(named) - 1] and "," in "".join(late)
    return ";" if is_alone else ","


def _records(text: str, delimiter: str, blank_lines: set[int]) -> Iterator[list[str]]:
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\r?\n|\r|\n)|[^\r\n]+", text))
    reader, count, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0, 0
    try:
        for count, cells in enumerate(reader, 1):
            if len(cells) < 2 and not "".join(cells).strip():
                blank_lines.add(count)
            if reader.line_num > line + 1 and _holds_rows(cells, delimiter):
                raise ValueError(
                    f"Row {count} has an unclosed quote, which would take the rows after it into "
                    "one cell. Close it or delete it."
                )
            line = reader.line_num
            yield cells
    except csv.Error as error:
        raise ValueError(
            f"Row {count + 1} cannot be split into cells: {error}. Look for an unclosed quote."
        ) from None


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    """Returns whether a cell of several lines has the delimiters of a whole row, and numbers."""
    return any(
        cell.count(delimiter) >= len(cells) - 1
        and any(spelling.is_number(x.strip()) for x in re.split(f"[\r\n{delimiter}]", cell))
        for cell in cells
        if "\n" in cell or "\r" in cell
    )


def _filled(rows: Iterable[list[str]]) -> Iterator[Row]:
    count = 0
    for number, cells in enumerate(rows, 1):
        check_cells(count := count + len(cells))
        cells = list(map(str.strip, cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


@contextlib.contextmanager
def _new_workbook(data: bytes) -> Iterator[list[tuple[str, Iterable[Any]]]]:
    openpyxl = optional_import("openpyxl", extra="tables")
    with _as_damage():
        archive = zipfile.ZipFile(io.BytesIO(data))
    _check_bytes(sum(x.file_size for x in archive.infolist()))
    with contextlib.ExitStack() as stack:

        def sheets(data_only: bool) -> list[Any]:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
            for sheet in stack.enter_context(contextlib.closing(book)).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
            return book.worksheets

        with _as_damage():
            values, unsaved = sheets(True), _unsaved_results(archive)
            if not unsaved:
                found = [(x.title, x.iter_rows(values_only=True)) for x in values]
            else:
                pairs = zip(values, sheets(False), strict=True)
                found = [(x.title, _with_unsaved(x, y, unsaved)) for x, y in pairs]
        yield found


def _unsaved_results(archive: zipfile.ZipFile) -> tuple[Any, ...]:
    """Gives the results that stand for none in this workbook's formulas, if any has none."""
    names = archive.namelist()
    sheets = (archive.read(name) for name in names if "worksheets/" in name)
    starts = {match[1] for sheet in sheets for match in _FORMULA.finditer(sheet)}
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to compute them all.
    books = (archive.read(name) for name in names if name.endswith("workbook.xml"))
    if starts == {b"0<"} and any(b'fullCalcOnLoad="1"' in book for book in books):
        return None, 0
    return (None,) * (None in starts)


def _with_unsaved(values: Any, formulas: Any, unsaved: tuple[Any, ...]) -> Iterator[list[object]]:
    def value(cell: Any, formula: Any) -> object:
        # A formula whose result is the empty text has the type "str".
        is_unsaved = formula.data_type == "f" and cell.data_type == "n" and cell.value in unsaved
        return UNSAVED if is_unsaved else cell.value

    for rows in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        yield list(map(value, *rows))


@contextlib.contextmanager
def _old_workbook(data: bytes) -> Iterator[list[tuple[str, Iterable[Any]]]]:
    xlrd = optional_import("xlrd", extra="tables")

    def value(cell: Any) -> object:  # errors and dates are stored as numbers
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value:
            return UNSAVED
        return "a date" if cell.ctype == xlrd.XL_CELL_DATE else cell.value

    with _as_damage():
        book = xlrd.open_workbook(file_contents=data, ragged_rows=True, logfile=io.StringIO())
    with book:
        yield [(x.name, (map(value, row) for row in x.get_rows())) for x in book.sheets()]


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the readers have no common kind
        raise ValueError(
            f"It is damaged, has a password, or is no Excel workbook ({error}). Save it again as "
            ".xlsx or CSV."
        ) from error


def _texts(rows: Iterable[Iterable[object]]) -> Iterator[list[str]]:
    def text(cell: Any) -> str:
        if not isinstance(cell, float) or not math.isfinite(cell):
            return "" if cell is None else str(cell)
        if cell.is_integer():
            return str(int(cell))
        # Exact, and with no decimal mark, so it says nothing of how the cells of text are written.
        digits, _, exponent = f"{cell:.16e}".partition("e")
        return f"{digits.replace('.', '')}e{int(exponent) - 16}"

    with _as_damage():
        for row in rows:
            yield list(map(text, row))


def _chosen(sheets: dict[str, Iterator[Row]], sheet: str | int | None) -> Iterator[Row]:
    if sheet is not None:
        known = collections.ChainMap[Any, Iterator[Row]](sheets, dict(enumerate(sheets.values())))
        if sheet not in known:
            raise ValueError(f"sheet must be one of {list(sheets)}, or its place, got {sheet!r}.")
        return known[sheet]
    firsts = {name: row for name, rows in sheets.items() if (row := next(rows, None))}
    if len(firsts) > 1:
        raise ValueError(f"It has the sheets {list(firsts)}. Name one with sheet=.")
    return itertools.chain(firsts.values(), *(sheets[name] for name in firsts))
