"""From a netCDF raster with gaps to a stored fit and a zarr map with uncertainty.

The job runs twice, through the command and through the accessor, and the results are the same.

    python examples/pipeline.py [FOLDER]
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import projmcml_xr as pm

FORMULA = "nests ~ canopy"


def make_survey(path: Path) -> None:
    """A raster as a data portal serves it: north up, packed, and surveyed only in part."""
    truth = pm.simulate(shape=(30, 40), beta=[1.0], intercept=0.5, phi=0.3, seed=1)
    lake = np.hypot(truth.x - 0.7, truth.y - 0.3) < 0.12
    visited = np.random.default_rng(1).random(truth.z.shape) < 0.6
    survey = xr.Dataset(
        {
            "nests": (("lat", "lon"), truth.z.where(visited).where(~lake).values, {"long_name": "nests"}),
            "canopy": (("lat", "lon"), truth.x1.where(~lake).values, {"long_name": "canopy cover"}),
        },
        {
            "lat": ("lat", 47.0 - 0.01 * np.arange(30), {"units": "degrees_north"}),
            "lon": ("lon", 8.0 + 0.01 * np.arange(40), {"units": "degrees_east"}),
        },
    )
    packed = {"dtype": "int16", "_FillValue": -9999}
    survey.to_netcdf(path, encoding={"nests": packed, "canopy": {**packed, "scale_factor": 1e-4}})


def through_the_command(survey: Path, folder: Path) -> None:
    """`python -m projmcml_xr` is `projmcml`, whether or not that is on the PATH."""
    fit, risk = folder / "fit.zarr", folder / "map.zarr"
    for arguments in (
        ["fit", survey, FORMULA, "--seed", "1", "-o", fit],
        ["predict", fit, survey, "--exceeds", "5", "-o", risk],
    ):
        subprocess.run([sys.executable, "-m", "projmcml_xr", *arguments, "--overwrite"], check=True)


def through_the_accessor(survey: Path, folder: Path) -> None:
    with pm.open_data(survey) as ds:
        fit = ds.projmcml.fit(FORMULA, seed=1)
        fit.to_zarr(folder / "fit.zarr", overwrite=True)
        fit.predict(ds, exceeds=5).to_zarr(folder / "map.zarr", mode="w", consolidated=False)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    make_survey(folder / "survey.nc")
    through_the_command(folder / "survey.nc", folder / "command")
    through_the_accessor(folder / "survey.nc", folder / "accessor")
    first, second = (pm.open_data(folder / way / "map.zarr") for way in ("command", "accessor"))
    xr.testing.assert_allclose(first, second)
    print(f"\nThe two maps in {folder} agree. Each holds {', '.join(map(str, first.data_vars))}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/pipeline"))
