"""Each subcommand gives what the library gives."""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import projmcml_xr as pm
from projmcml_xr.front.accessor import Accessor
from projmcml_xr.front.command import actions
from projmcml_xr.front.command.parser import parse

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")

QUICK = "--rank 12 --method laplace --seed 0"


@pytest.mark.parametrize(
    "line", ["data.nc count~a -o out.nc", "data.nc -o out.nc count~a", "--formula count~a data.nc -o out.nc"]
)
def test_fit_stores_and_prints_the_fit(projmcml, fit, line):
    done = projmcml(f"fit {line} {QUICK}")
    assert (done.status, done.out, done.err) == (0, f"{fit.summary()}\n", "")
    assert projmcml("summary out.nc").out == done.out
    assert json.loads(projmcml("summary out.nc --json").out) == fit.summary().to_dict()


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--coords y x --nu 0.5 --planar --restricted --reml --fixed phi=0.4 --start sigma2=2 a=1",
            {
                "spatial": pm.Matern("y", "x", nu=0.5, geographic=False, restricted=True),
                "reml": True,
                "fixed": {"phi": 0.4},
                "start": {"sigma2": 2, "a": 1},
            },
        ),
        (
            "--geographic --nugget --exposure n --rank 0.95",
            {"spatial": pm.Matern(geographic=True, nugget=True), "exposure": "n", "rank": 0.95},
        ),
        (
            "--lattice y x --contiguity queen --unrestricted --family binomial --link probit --trials n",
            {
                "spatial": pm.Lattice("y", "x", contiguity="queen", restricted=False),
                "family": "binomial",
                "link": "probit",
                "trials": "n",
            },
        ),
        (
            "--method mcml --control chains=6 ess=1e2 --control sampler=hmc",
            {"method": "mcml", "control": pm.Control(chains=6, ess=100, sampler="hmc")},
        ),
    ],
)
def test_flags_mirror_the_arguments(projmcml, survey, flags, options):
    ds = survey.assign(n=60)
    ds.to_netcdf("more.nc")
    expected = ds.projmcml.fit("count~a", **{"rank": 12, "method": "laplace", "seed": 0, **options})
    assert (
        json.loads(projmcml(f"fit more.nc count~a {QUICK} --json {flags}").out)
        == expected.summary().to_dict()
    )


@pytest.mark.parametrize(
    ("line", "functions"),
    [
        ("fit d y~1", [Accessor.fit, pm.open_data, pm.Matern, pm.Lattice]),
        ("predict f d -o o", [pm.Fit.predict]),
        ("bootstrap f d", [pm.Fit.bootstrap]),
        ("simulate -o o", [actions.simulation.simulate]),
    ],
)
def test_every_argument_has_a_flag(line, functions):
    names = {name for function in functions for name in inspect.signature(function).parameters}
    assert names - {"self", "path", "new", "spatial", "dims"} <= set(vars(parse(line.split())))


def test_a_parameter_may_have_an_equals_sign_in_its_name():
    assert parse(["fit", "d", "y~1", "--fixed", "bs(x, df=5)[1]=-2"]).fixed == {"bs(x, df=5)[1]": -2}


def test_every_file_of_a_graph_gives_the_fit_on_the_grid(projmcml, refused, survey):
    north, east = np.divmod(np.arange(120), 12)
    matrix = 1 * (np.abs(north[:, None] - north) + np.abs(east[:, None] - east) == 1)
    codes = np.array([f"{index:04d}" for index in range(120)])
    survey.to_dataframe().assign(code=codes).to_csv("areas.csv")
    edges = pd.DataFrame(codes[np.argwhere(matrix)], columns=["from", "to"])
    edges.to_csv("edges.csv", index=False)
    labelled = pd.DataFrame(matrix, codes, codes).iloc[np.roll(range(120), 5), np.roll(range(120), 5)]
    labelled.to_csv("labelled.csv")
    labelled.to_csv("headed.csv", index=False, sep=";")
    np.savetxt("bare.csv", matrix, "%d", ",")
    sparse.save_npz("matrix.npz", sparse.csr_array(matrix))
    areas = (
        f"{code} {row.sum()}\n{' '.join(codes[row > 0])}\n" for code, row in zip(codes, matrix, strict=True)
    )
    Path("graph.gal").write_text("120\n" + "".join(areas))

    def loglik(flags):
        done = projmcml(f"fit areas.csv count~a {QUICK} --json --lattice {flags}")
        return json.loads(done.out)["diagnostics"]["loglik"]

    files = ["labelled.csv", "headed.csv", "bare.csv", "matrix.npz", "graph.gal"]
    graphs = ["--edges edges.csv", *(f"--adjacency {name}" for name in files)]
    assert_allclose([loglik(f"code {graph}") for graph in graphs], loglik("y x"))
    Path("edges.csv").write_text("A,B\nB,C\n")
    Path("areas.csv").write_text("code,count\nA,1\nB,2\nC,4\n")
    assert "Add a header" in refused("fit areas.csv count~1 --lattice code --edges edges.csv")


@pytest.mark.parametrize("name", ["map.zarr", "map.nc"])
@pytest.mark.parametrize(("flag", "exceeds"), [("3", 3), ("3 5", [3, 5])])
def test_predict_writes_the_map(projmcml, survey, fit, name, flag, exceeds):
    done = projmcml(f"predict fit.nc data.nc -o {name} --level 0.8 --exceeds {flag}")
    assert (done.status, done.out, done.err) == (0, "", "")
    with pm.open_data(name) as written:
        xr.testing.assert_allclose(written, fit.predict(survey, level=0.8, exceeds=exceeds))
        assert written.attrs["formula"] == "count~a"


@pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")  # within rioxarray
@pytest.mark.parametrize(("name", "engine"), [("map.zarr", "zarr"), ("map.nc", "netcdf4")])
def test_a_map_keeps_its_projection_and_transform(projmcml, survey, name, engine):
    pytest.importorskip("rioxarray")
    ds = survey.rio.write_crs(32632).rio.write_transform()
    ds.to_netcdf("utm.nc")
    projmcml(f"predict fit.nc utm.nc -o {name}")
    with xr.open_dataset(name, engine=engine, decode_coords="all") as written:
        assert written.response.rio.crs.to_epsg() == 32632
        assert written.response.rio.transform() == ds.rio.transform()
    subset = f'{"ZARR" if engine == "zarr" else "NETCDF"}:"{name}":{"/" * (engine == "zarr")}response'
    with pytest.importorskip("rasterio").open(subset) as through_gdal:
        assert through_gdal.crs.to_epsg() == 32632


@pytest.mark.parametrize("block", [50, 1000])
def test_predictions_for_a_table_keep_its_columns(projmcml, refused, survey, fit, block, monkeypatch):
    monkeypatch.setattr(actions, "BLOCK_CELLS", block)
    survey.to_dataframe().assign(town="Orléans").to_csv("new.csv", sep="\t", decimal=",", encoding="cp1252")
    assert "--encoding 'cp1252'" in refused("predict fit.nc new.csv -o map.csv")
    done = projmcml("predict fit.nc new.csv -o map.csv --encoding cp1252 --delimiter tab --decimal , --json")
    assert json.loads(done.out)["sizes"] == {"row": 120}
    table = pd.read_csv("map.csv")
    assert set(table.town) == {"Orléans"}
    assert_allclose(table[["y", "x", "response"]], fit.fitted.response.to_dataframe().reset_index())


def test_bootstrap_prints_and_writes_the_intervals(projmcml, fit):
    expected = fit.bootstrap(4, level=0.5, seed=3)
    line = "bootstrap fit.nc data.nc --replicates 4 --level 0.5 --seed 3 --store store"
    record = json.loads(projmcml(f"{line} -o out.nc --json").out)
    assert record["estimates"]["a"]["bias"] == pytest.approx(expected.bias.sel(parameter="a").item())
    assert_allclose(xr.load_dataset("out.nc").replicates, expected.replicates)
    assert "50% intervals from 4 replicates, with seed 3" in projmcml(f"{line} -o out.csv").out
    assert len(pd.read_csv("out.csv")) == expected.replicates.size


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("-n 30 --beta 2 -1 0.5 --phi 0.3", {"n": 30, "beta": [2, -1, 0.5], "phi": 0.3}),
        (
            "--shape 6 8 --lattice --rank 5 --chunks 3 4 --family binomial --trials 7",
            {"shape": (6, 8), "lattice": True, "rank": 5, "family": "binomial", "trials": 7},
        ),
    ],
)
def test_simulate_writes_the_data(projmcml, flags, options):
    assert projmcml(f"simulate -o new.nc --seed 2 {flags}").status == 0
    xr.testing.assert_equal(xr.load_dataset("new.nc"), actions.simulation.simulate(**options, seed=2))


@pytest.mark.parametrize("output", ["map.nc", "map.zarr"])
@pytest.mark.parametrize(
    "stored",
    [
        {"units": "hours since 1950-01-01", "dtype": "int32"},
        {"units": "days since 2001-03-01", "dtype": "float64"},
        {"units": "days since 2001-03-01", "dtype": "float64", "calendar": "noleap"},
    ],
)
def test_a_map_keeps_the_units_of_its_times(projmcml, survey, output, stored):
    times = xr.date_range("2020-01-01", periods=2, freq="36h", calendar=stored.get("calendar", "standard"))
    new = survey.expand_dims(time=times).assign_coords(seen=("time", times))
    new.to_netcdf("new.nc", encoding={"time": stored, "seen": stored})
    done = projmcml(f"predict fit.nc new.nc -o {output}")
    assert (done.status, done.err) == (0, "")
    found, source = (xr.load_dataset(path, decode_times=False) for path in (output, "new.nc"))
    for name in "time", "seen":
        assert found[name].values.tolist() == source[name].values.tolist()
        assert found[name].calendar == source[name].calendar
        assert found[name].units.startswith(stored["units"])
