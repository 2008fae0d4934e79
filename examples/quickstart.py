"""Simulate a survey, fit it, map it, and save both under ./quickstart-output."""

from pathlib import Path

import numpy as np
import xarray as xr

import projmcml_xr as pm

# A region with log E[z] = x1 + x2 + field, of which we count z at 1,000 sites.
region = pm.simulate(shape=(100, 100), beta=(1, 1), sigma2=1, phi=0.2, seed=1)
rows, columns = np.random.default_rng(1).integers(100, size=(2, 1000))
survey = region.isel(y=xr.Variable("site", rows), x=xr.Variable("site", columns))

fit = survey.projmcml.fit("z ~ x1 + x2", family="poisson", spatial=pm.Matern("x", "y"), seed=1)
print(fit)

predicted = fit.predict(region)
covered = abs(predicted.link - region.link) < 1.96 * predicted.link_sd
print(f"\nThe map's 95% intervals hold the truth in {float(covered.mean()):.0%} of {covered.size:,} cells.")

output = Path("quickstart-output")
output.mkdir(exist_ok=True)
fit.to_zarr(output / "fit.zarr", overwrite=True)
predicted.to_netcdf(output / "map.nc")
print(f"Saved {output / 'fit.zarr'} and {output / 'map.nc'}.")
