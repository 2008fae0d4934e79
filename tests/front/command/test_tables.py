"""Tables as people save them, and remedies that work when they are followed."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import projmcml_xr as pm

AREAS = ["Åre", "NA", "2A", "01", "Öland", "12"]
TABLE = pd.DataFrame({"area": AREAS * 2, "z": [3, 9, 20, 30, 14, 2, 5, 8, 25, 24, 11, 4]})
EDGES = pd.DataFrame({"from": AREAS[:-1], "to": AREAS[1:]})
MATRIX = pd.DataFrame((np.eye(6, k=1) + np.eye(6, k=-1)) / 2, AREAS, AREAS)
MODEL = "z~1 --lattice area --prior leroux --method laplace --seed 1 --text area --json"


@pytest.fixture
def loglik(projmcml):
    """Of a fit by the command, with the flag that each refusal suggests added in turn."""

    def run(line):
        flags = []
        while (done := projmcml(f"fit {line}", *flags)).status == 2 and len(flags) < 6:
            flags += shlex.split(re.search(r"--[a-z-]+ '[^']*'", done.err)[0])
        assert done.status == 0, done.err
        return json.loads(done.out)["diagnostics"]["loglik"]

    TABLE.to_csv("clean.csv", index=False)
    EDGES.to_csv("clean_edges.csv", index=False)
    return run


@pytest.mark.parametrize(
    ("data", "graph"),
    [("utf-16", "utf-32"), ("cp1252", "cp1252"), ("utf-8", "cp1252"), ("cp1252", "utf-8-sig")],
)
def test_the_data_and_the_graph_each_have_an_encoding(loglik, data, graph):
    expected = loglik(f"clean.csv {MODEL} --edges clean_edges.csv")
    TABLE.to_csv("a.csv", index=False, encoding=data)
    EDGES.to_csv("edges.csv", index=False, encoding=graph)
    MATRIX.to_csv("matrix.csv", encoding=graph, sep=";", decimal=",")
    assert loglik(f"a.csv {MODEL} --edges edges.csv") == expected
    assert loglik(f"a.csv {MODEL} --adjacency matrix.csv") == expected


def test_one_workbook_holds_the_data_and_the_graph(loglik, refused):
    with pd.ExcelWriter("a.xlsx") as book:
        TABLE.to_excel(book, sheet_name="counts", index=False, startrow=2)
        EDGES.to_excel(book, sheet_name="pairs", index=False, startcol=1)
        MATRIX.to_excel(book, sheet_name="weights")
    assert "--group one of: counts" in refused(f"fit a.xlsx {MODEL} --edges a.xlsx")
    line = f"a.xlsx {MODEL} --group counts"
    assert "--graph-group one of: counts" in refused(f"fit {line} --edges a.xlsx")
    expected = loglik(f"clean.csv {MODEL} --edges clean_edges.csv")
    assert loglik(f"{line} --edges a.xlsx --graph-group pairs") == expected
    assert loglik(f"{line} --adjacency a.xlsx --graph-group weights") == expected


@pytest.mark.parametrize("output", ["out.csv", "out.nc"])
def test_a_sheets_codes_are_read_as_they_were_fitted(projmcml, output):
    table = pd.DataFrame(
        {"code": ["01", "12"] * 4, "z": [3, 9, 2, 12, 4, 8, 1, 10], "kg/ha": 2.5, "note": "-"}
    )
    table.to_excel("a.xlsx", index=False)
    table.query("code == '12'").assign(code=12).to_excel("new.xlsx", index=False)
    assert projmcml("fit a.xlsx z~code --no-field -o codes.nc").status == 0
    assert projmcml(f"predict codes.nc new.xlsx -o {output}").status == 0
    with pm.open_data(output) as found:
        np.testing.assert_allclose(found.link, np.log(39 / 4), rtol=1e-6)
    if output == "out.csv":
        assert ",2.5,'-" in Path(output).read_text()
