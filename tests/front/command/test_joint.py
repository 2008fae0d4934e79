"""The flags for several responses, kinds of row and totals, and the counting of points."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import projmcml_xr as pm

QUICK = "--nu 2.5 --rank 12 --seed 0 --json"


def test_several_responses_give_their_correlations_and_a_map_each(projmcml, survey):
    rows = survey.to_dataframe().reset_index()
    other = np.random.default_rng(1).poisson(np.exp(np.sin(4 * rows.x) - np.cos(4 * rows.y) + 1))
    pd.concat([rows.assign(code="01"), rows.assign(code="12", count=other)]).to_csv("two.csv", index=False)
    assert projmcml(f"fit two.csv count~code --across code --factors 2 {QUICK} -o two.nc").status == 0
    found = json.loads(projmcml("correlation two.nc --json").out)["correlations"][1]
    expected = float(pm.open_fit("two.nc").correlation.estimate[0, 1])
    assert (found["code"], found["code_other"], found["estimate"]) == ("01", "12", expected)
    rows.assign(code=12).to_csv("new.csv", index=False)
    assert projmcml("predict two.nc new.csv -o map.csv").status == 0
    assert np.corrcoef(pd.read_csv("map.csv").response, other)[0, 1] > 0.7


@pytest.mark.parametrize("kinds", [("01", "12"), (1, 12)])
def test_kinds_of_row_may_be_codes(projmcml, survey, kinds):
    rows = survey.to_dataframe().reset_index().assign(k=np.resize(kinds, 120))
    rows.assign(count=rows["count"].where(rows.k == kinds[0], np.sign(rows["count"]))).to_csv(
        "kinds.csv", index=False
    )
    families = f"--kind k --families {kinds[0]}=poisson 12=binomial:cloglog"
    assert projmcml(f"fit kinds.csv count~a {families} {QUICK} -o kinds.nc").status == 0
    rows.assign(k=12).drop(columns="count").to_csv("new.csv", index=False)
    assert projmcml("predict kinds.nc new.csv -o map.csv").status == 0
    assert pd.read_csv("map.csv").response.max() <= 1


def test_a_hurdle_takes_both_further_formulas(projmcml):
    done = projmcml(
        "fit data.nc count~1 --family hurdle_gamma --presence ~a --dispersion ~x --no-field --json"
    )
    assert {"presence/a", "dispersion/x"} < set(json.loads(done.out)["estimates"])


def test_totals_are_fitted_and_their_cells_mapped(projmcml, survey):
    label = survey["count"].copy(data=np.arange(120).reshape(10, 12) // 2)
    totals = np.bincount(label.values.ravel(), survey["count"].values.ravel())
    survey.assign(label=label, count=("area", totals)).to_netcdf("totals.nc")
    done = projmcml(f"fit totals.nc count~a --summed-over label {QUICK} -o summed.nc")
    assert json.loads(done.out)["model"]["summed_over"] == "label"
    assert projmcml("predict summed.nc totals.nc -o map.nc").status == 0
    assert float(xr.load_dataset("map.nc").response.sum()) == pytest.approx(totals.sum(), rel=0.05)


def test_points_are_counted(projmcml):
    pd.DataFrame({"x": [0.1, 0.11, 0.9], "y": [0.2, 0.2, 1.0]}).to_csv("trees.csv", index=False)
    xr.load_dataset("data.nc")[["a"]].to_netcdf("grid.nc")
    assert projmcml("count trees.csv grid.nc --bounds 0 0 1 1 -o cells.nc").status == 0
    cells = xr.load_dataset("cells.nc")
    assert (cells["count"].sum(), cells["count"].max(), cells.area.sum()) == (3, 2, pytest.approx(1))


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("fit data.nc count~a --factors 2", "--factors needs --across"),
        ("fit data.nc count~a --families a=poisson", "go together"),
        ("fit data.nc count~a --no-field --across a", "leave out --across"),
        ("correlation fit.nc", "Across"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(refused, line, said):
    assert said in refused(line)
