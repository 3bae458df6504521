"""A table reads back whole, or is refused. No row is lost, gained or changed in silence."""

import csv
import io
import zipfile

import numpy as np
import pytest
import xlwt
from hypothesis import event, given, settings
from hypothesis import strategies as st
from test_files import SPELLINGS, read, workbook  # noqa: F401  (`read` is a fixture)

from jaxnest.voi import read_table

NAMES = ["cost", "qaly", "risk"]
DRAWS = np.random.default_rng(0).lognormal([8, 0, -2], 0.5, (60, 3)).round(4)
TITLES = [[], ["Stroke model"], ['The "final" run, 2026'], ["Runs", 60], ["Limits", 20000, 30000]]
NOTES = [["Source: model 2"], ["Checked", "yes"], ["Runs", 60]]
REMARKS = ["", "fine", 'a 6" nail', "two\nlines", "one, two; three", "Total hip replacement"]
STATISTICS = {"Mean": np.mean, "SD": np.std, "Total": np.sum, "Keskiarvo": np.mean, "": np.sum}


@st.composite
def tables(draw):
    """The rows of a file, and whether something in them is not a draw or spoils one."""
    rows = [list(NAMES), *DRAWS.tolist()]
    label = draw(st.sampled_from([None, "", "Iteration", "Strategy"]))
    if label is not None:
        marks = {"": "run {}".format, "Iteration": int, "Strategy": lambda i: "AB"[i % 2]}
        rows = [[marks[label](i) if i else label, *row] for i, row in enumerate(rows)]
    if has_remarks := draw(st.booleans()):
        remarks = draw(st.lists(st.sampled_from(REMARKS), min_size=3, max_size=3))
        rows = [[*row, remarks[i % 3] if i else "Remarks"] for i, row in enumerate(rows)]
    fault = draw(st.sampled_from([None, None, "summary", "missing", "quote"]))
    if fault == "summary":
        name = draw(st.sampled_from(list(STATISTICS)))
        row = [name] * (label is not None) + STATISTICS[name](DRAWS, 0).tolist()
        block = [row] if label is not None or name != "SD" else [DRAWS.mean(0).tolist(), row]
        gap = [[]] * draw(st.booleans())
        is_above = draw(st.booleans())
        rows = [rows[0], *block[::-1], *gap, *rows[1:]] if is_above else [*rows, *gap, *block]
    elif fault == "missing":
        rows.insert(draw(st.integers(2, 59)), [""] * len(rows[0]))
    elif fault == "quote" and has_remarks:
        for place in draw(st.lists(st.integers(1, 60), min_size=1, max_size=2)):
            rows[place][-1] = "STRAY"
    titles = draw(st.lists(st.sampled_from(TITLES), max_size=3))
    notes = draw(st.lists(st.sampled_from(NOTES), max_size=2))
    is_plain = fault is None and all(len(x) < 2 for x in [*titles, *notes])
    return [*titles, [], *rows, [], *notes], fault, is_plain


@settings(max_examples=400)
@given(
    tables(),
    st.sampled_from([",", ";", "\t", ".xlsx", ".xls"]),
    st.sampled_from(["plain", "decimal comma", "pounds", "exponents"]),
    st.booleans(),
)
def test_any_table_is_read_whole_or_refused(tmp_path_factory, table, form, spelling, names_them):
    (rows, fault, is_plain), folder = table, tmp_path_factory.mktemp("table")
    if form.startswith("."):
        path = workbook(folder / f"table{form}", runs=rows)
    else:
        spelt = [[SPELLINGS[spelling](x) if isinstance(x, float) else x for x in r] for r in rows]
        csv.writer(text := io.StringIO(), delimiter=form).writerows(spelt)
        (path := folder / "table.csv").write_bytes(
            text.getvalue().replace("STRAY", '"oops').encode()
        )
    try:
        found = read_table(path, columns=NAMES if names_them else None)
    except ValueError:
        event("refused")
        assert not is_plain
    else:
        assert fault != "missing"
        np.testing.assert_array_equal(found[NAMES], DRAWS)


def test_a_cell_reads_the_same_whichever_columns_are_named(read):  # noqa: F811
    for columns in None, ["cost"]:
        with pytest.raises(ValueError, match=r"'12\.345', which is ambiguous"):
            read('cost,qaly\n12.345,"0,5"\n', columns=columns)
        assert read("cost;qaly\n12.345;0,5\n", columns=columns).cost[0] == 12345
    assert read('cost,qaly\n12.345,"0,5"\n', columns=["cost"], decimal=".").cost[0] == 12.345


def test_an_unclosed_quote_in_a_column_that_is_left_out(read):  # noqa: F811
    lines = [f"{i}.5,{'fine' if i != 299 else chr(34) + 'oops'}" for i in range(1000)]
    with pytest.raises(ValueError, match="Row 301 has an unclosed quote"):
        read("\n".join(["cost,note", *lines]), columns=["cost"])


@pytest.mark.parametrize("label", ["Mean", "SD", "Total", "Std. Dev.", "Lower 95% CI", "mean:"])
@pytest.mark.parametrize("name", ["", "Iteration"])
def test_rows_of_statistics(read, name, label):  # noqa: F811
    draws, row = ["a,1,2", "b,3,5", "c,4,1"], f"{label},7,7"
    for rows in [row, *draws], [*draws, row], [*draws[:2], row, *draws[2:]]:
        with pytest.raises(ValueError, match="summarise the draws"):
            read("\n".join([f"{name},cost,qaly", *rows]), columns=["cost", "qaly"])


def test_columns_of_text_are_left_out_and_named(read, caplog):  # noqa: F811
    table = read("cost,Optimal Strategy,Remarks\n1,Drug A,\n2,Drug B,\n3,Drug A,\n")
    assert table.to_dict("list") == {"cost": [1, 2, 3]}
    assert table.attrs["left_out"] == ["Optimal Strategy", "Remarks"]
    assert "['Optimal Strategy', 'Remarks']" in caplog.text


def test_settings_above_the_header(read, caplog):  # noqa: F811
    settings, body = "Setting,Value,Most\nThreshold,20000,30000\n", "a,b\n1,2\n3,4\n5,6\n"
    assert read(f"{settings}\n{body}").a.tolist() == [1, 3, 5]
    assert "taken as settings" in caplog.text
    with pytest.raises(ValueError, match="header="):
        read(settings + body)
    assert read(settings + body, header=3).a.tolist() == [1, 3, 5]


def test_empty_rows(read):  # noqa: F811
    for content in "a,b\n1,2\n,\n3,4\n5,6\n", 'a\n1\n""\n3\n5\n', "a\n1\n\n3\n5\n":
        with pytest.raises(ValueError, match=r"Row 3 is empty.*skip_empty"):
            read(content)
        assert read(content, skip_empty=True).a.tolist() == [1, 3, 5]
    assert read("a,b\n1,2\n\n3,4\n5,6\n,\n").a.tolist() == [1, 3, 5]


def test_formulas_with_no_saved_result(tmp_path):
    rows = [["a", "b"], [1, 2], [3, 4]]
    new = workbook(tmp_path / "new.xlsx", runs=[*rows, ["=A2", "=B2"]])
    old = workbook(tmp_path / "old.xls", runs=[*rows, [xlwt.Formula("A2"), xlwt.Formula("B2")]])

    def saved(name, result):
        with zipfile.ZipFile(new) as source, zipfile.ZipFile(tmp_path / name, "w") as target:
            for item in source.namelist():
                content = source.read(item).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
                target.writestr(item, content.replace(b"<v/>", b"<v>%d</v>" % result))
        return tmp_path / name

    for path in new, old, saved("as XlsxWriter has it.xlsx", 0):
        with pytest.raises(ValueError, match=r"Row 4, column 'a' .* no saved result"):
            read_table(path)
    assert read_table(saved("computed.xlsx", 7)).a.tolist() == [1, 3, 7]


@pytest.mark.parametrize("name", ["book.xlsx", "book.xls"])
def test_a_number_as_a_name(tmp_path, name):
    path = workbook(tmp_path / name, runs=[[0.5, 0.1, 2], [1, 2, 3], [4, 5, 6]])
    assert list(read_table(path, header=1)) == ["0.5", "0.1", "2"]
