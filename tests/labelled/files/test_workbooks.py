"""A sheet gives what its clean CSV file gives."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl.chart
import pytest
import xarray as xr

from projmcml_xr import DataError, open_data

CLEAN = """x,count,code,seen,day,at
0.1,1200,01005,TRUE,2024-01-31,2024-01-31 00:00:00
-2.25e-09,,12001,FALSE,2024-02-01,2024-02-01 06:30:00
"""
ROWS = [
    ["x", "count", "code", "seen", "day", "at"],
    [0.1, 1200, "01005", True, datetime.date(2024, 1, 31), datetime.datetime(2024, 1, 31)],
    [-2.25e-9, None, 12001, False, datetime.date(2024, 2, 1), datetime.datetime(2024, 2, 1, 6, 30)],
]


@pytest.fixture
def save(tmp_path):
    def save(edit=None, **sheets):
        book = openpyxl.Workbook()  # whose first sheet stays empty
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if edit:
            edit(book)
        book.save(tmp_path / "table.dat")
        return tmp_path / "table.dat"

    return save


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [["Spring survey"], [], ["Exported", 2024], *ROWS],
        [ROWS[0], [], ROWS[1], [" "], ROWS[2], []],
        [[], *([None, None, *row] for row in ROWS)],
        [ROWS[0], ["0.1", "1,200.0 ", *ROWS[1][2:]], ["-2.25e-9", "NA", *ROWS[2][2:]]],
    ],
    ids=["plain", "title", "empty rows", "away from the corner", "numbers as text"],
)
def test_a_sheet_gives_the_values_of_the_clean_file(save, tmp_path, rows):
    (tmp_path / "clean.csv").write_text(CLEAN)
    xr.testing.assert_identical(open_data(save(data=rows)), open_data(tmp_path / "clean.csv"))


def test_notes_and_charts_are_no_tables(save):
    def add_chart(book):
        book.create_chartsheet("figure").add_chart(openpyxl.chart.BarChart())

    assert "code" in open_data(save(add_chart, about=[["Spring survey"], [], ["Depths in m"]], plots=ROWS))


def test_one_of_several_sheets_must_be_named_unless_the_rest_are_hidden(save):
    path = save(plots=ROWS, notes=[["a"], [7]])
    for group in None, "Plots":
        with pytest.raises(DataError, match="group= one of: plots, notes"):
            open_data(path, group=group)
    assert open_data(path, group="notes").a.item() == 7
    path = save(lambda book: setattr(book["plots"], "sheet_state", "hidden"), plots=ROWS, notes=[["a"], [7]])
    assert open_data(path).a.item() == 7
    assert "code" in open_data(path, group="plots")


@pytest.mark.parametrize(
    ("cells", "message", "options", "values"),
    [
        (["ZA", "NA"], "line 3 has 'NA'.*text=", {"text": "a"}, ["ZA", "NA"]),
        (["APAC", "NA"], "line 3 has 'NA'.*text=", {"text": "a"}, ["APAC", "NA"]),
        ([0.5, "1,234"], "line 3 has '1,234'.*decimal=", {"decimal": ","}, [0.5, 1.234]),
        ([0.5, "1,234"], "line 3 has '1,234'.*decimal=", {"decimal": "."}, [0.5, 1234]),
        ([1, 2, "2b"], "line 4 has '2b'.*text=", {"text": "a"}, ["1", "2", "2b"]),
    ],
)
def test_an_ambiguity_is_named_and_an_option_settles_it(save, cells, message, options, values):
    path = save(data=[["a", "b"], *([cell, 1] for cell in cells)])
    with pytest.raises(DataError, match=message):
        open_data(path)
    assert open_data(path, **options).a.values.tolist() == values


def test_a_merged_label_holds_for_its_rows_and_an_error_is_missing(save):
    rows = [["site", "z"], ["north", 1], [None, "#DIV/0!"], ["south", 3]]
    ds = open_data(save(lambda book: book["data"].merge_cells("A2:A3"), data=rows))
    assert ds.site.values.tolist() == ["north", "north", "south"]
    np.testing.assert_array_equal(ds.z, [1, np.nan, 3])


def test_faults_are_named(save, tmp_path):
    for rows, message in [
        ([], "no table"),
        ([["a", "b"], [1, 2], [3, 4, None, "check this"], [5, 6]], "column 4 has values but no name"),
        ([["a", "b"], ["p", 2], ["q", 4], ["Total", 6]], "line 4 is labelled 'Total'"),
    ]:
        with pytest.raises(DataError, match=message):
            open_data(save(data=rows))
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as file:
        file.writestr("table.csv", CLEAN)
    for content in save(data=ROWS).read_bytes()[:2000], archive.getvalue():
        (tmp_path / "broken.xlsx").write_bytes(content)
        with pytest.raises(DataError, match=r"truncated.*unpack"):
            open_data(tmp_path / "broken.xlsx")
