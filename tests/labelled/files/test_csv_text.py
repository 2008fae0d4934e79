"""Text stays text in a spreadsheet, and comes back as it was."""

import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from projmcml_xr.labelled.files.opening import open_data
from projmcml_xr.labelled.files.writing import write

LABELS = ["=1+1", "+44", "-5", "@SUM(A1)", "\tx", "\rx", " =1", "'=1", "''-", "'s-Gravenhage", "a-b", "a\r=1"]


@pytest.mark.parametrize("kind", [np.array, pd.Categorical, lambda labels: pd.array(labels, "string")])
def test_labels_and_names_are_guarded_and_numbers_are_not(kind, tmp_path):
    numbers = -np.arange(1.5, len(LABELS) + 1)
    ds = xr.Dataset({"=level": ("@id", kind(LABELS)), "value": ("@id", numbers)}, {"@id": LABELS})
    write(ds, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'@id", "'=level", "value"]
    assert not any(cell.startswith(tuple("=+-@\t\r ")) for row in rows for cell in row[:2])
    assert [row[2] for row in rows] == list(map(str, numbers))
    back = open_data(tmp_path / "a.csv")
    assert back["=level"].values.tolist() == back["@id"].values.tolist() == LABELS
    np.testing.assert_array_equal(back.value, numbers)


def test_signed_labels_among_digits_come_back_as_text(tmp_path):
    write(xr.Dataset({"code": ("row", ["-1", "2", "3"])}), tmp_path / "a.csv")
    assert open_data(tmp_path / "a.csv").code.values.tolist() == ["-1", "2", "3"]
