"""The examples run from any directory, without a warning, and find what they should."""

import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pandas as pd
import pytest
import xarray as xr

import projmcml_xr as pm

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def run(name):
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


@pytest.mark.parametrize("folder", [".", "paper", "benchmarks"])
def test_no_script_hides_a_module_from_numba(folder):
    """Python looks in a script's folder first, and numba imports whatever is called ``coverage``."""
    command = "import sys; sys.path.insert(0, sys.argv[1]); import numba"
    done = subprocess.run([sys.executable, "-c", command, EXAMPLES / folder], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_quickstart_needs_no_extra_and_runs_twice():
    without_extras = (
        "import runpy, sys; sys.modules.update(matplotlib=None, libpysal=None); runpy.run_path(sys.argv[1])"
    )
    command = [sys.executable, "-X", "utf8", "-c", without_extras, EXAMPLES / "quickstart.py"]
    first = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert (first.returncode, first.stderr) == (0, "")
    assert "z ~ x1 + x2" in first.stdout

    region = run("quickstart.py")["region"]
    fit, predicted = pm.open_fit("quickstart-output/fit.zarr"), xr.load_dataset("quickstart-output/map.nc")
    for name, truth in {"x1": 1, "x2": 1, "phi": 0.2}.items():
        row = fit.estimates.sel(parameter=name)
        assert abs(row.estimate - truth) < 3 * row.std_error
    assert predicted.sizes == {"y": 100, "x": 100}
    assert xr.corr(predicted.field, region.field) > 0.9


def test_tokyo_mortality():
    found = run("tokyo_mortality.py")
    estimates = found["fit"].estimates
    assert found["fit"].diagnostics.n_obs == 262
    assert estimates.upper.sel(parameter="scale(professional)") < 0
    assert estimates.lower.sel(parameter="scale(unemployment)") > 0
    assert 0.5 < found["risk"].response.min() < 1 < found["risk"].response.max() < 2
    assert plt.imread("tokyo_mortality.png").std() > 0.1


def test_north_carolina_sids():
    found = run("north_carolina_sids.py")
    ds, rates = found["ds"], found["rates"].response.to_numpy()
    assert found["fit"].estimates.lower.sel(parameter="I(nonwhite / births)") > 0
    assert float((rates * ds.births).sum()) / 1000 == pytest.approx(int(ds.deaths.sum()), rel=0.02)
    assert plt.imread("north_carolina_sids.png").std() > 0.1


def test_cod_index_on_a_part_of_its_data(data_folder, tmp_path, monkeypatch):
    survey = pd.read_csv(data_folder / "pcod.csv").query("year in (2004, 2007)").iloc[::3]
    survey.to_csv("pcod.csv", index=False)
    pd.read_csv(data_folder / "pcod_grid.csv").iloc[::20].to_csv("pcod_grid.csv", index=False)
    monkeypatch.setattr(sys, "argv", ["cod_index.py", str(tmp_path), "--map", "cod.png"])
    with warnings.catch_warnings(action="ignore", category=pm.FitWarning):  # so few trawls show little
        tonnes = run("cod_index.py")["tonnes"]
    # The trawls are a random sample, so their mean density gives an index too.
    plain = survey.groupby("year").density.mean().to_numpy() * tonnes.n_cells * 4 / 1000
    assert ((tonnes.lower < plain) & (plain < tonnes.upper)).all()
    # Each variance alone could be twenty times its estimate, but not both at once.
    assert ((tonnes.lower < tonnes.estimate) & (tonnes.upper < 10 * tonnes.estimate)).all()
    assert plt.imread("cod.png").std() > 0.1


def test_notebook(tmp_path):
    notebook = nbformat.read(EXAMPLES / "from_data_to_map.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    # On a slow machine a progress bar would appear on standard error, where warnings are looked for.
    no_bar = "from projmcml_xr.execution import progress; progress.PATIENCE = float('inf')"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(no_bar))
    inline = "--IPKernelApp.matplotlib=inline"
    nbclient.NotebookClient(notebook, timeout=120, extra_arguments=[inline]).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output for output in outputs if output.get("name") == "stderr"]
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert (kinds.count("image/png"), kinds.count("text/html")) == (3, 1)
    risk = xr.load_dataset("tokyo_risk.nc")
    assert 0.5 < risk.response.min() < 1 < risk.response.max() < 2
    assert risk.exceedance.max() > 0.99
