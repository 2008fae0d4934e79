"""Areas: sudden infant deaths in North Carolina's 100 counties, 1974-78. Needs the `examples` extra.

The data installs with libpysal. It is from Cressie (1993), Statistics for Spatial Data, Wiley, pages 386-389,
as distributed by the GeoDa Center.
"""

import warnings
from contextlib import closing
from importlib.resources import files

import libpysal
import numpy as np
import pandas as pd
from libpysal.io.util.shapefile import shp_file

import projmcml_xr as pm

folder = files("libpysal") / "examples/sids2"
with closing(libpysal.io.open(str(folder / "sids2.dbf"))) as records:
    table = pd.DataFrame(records.read(), columns=records.header)
# For the map, each county stands at the middle of its bounding box.
with closing(shp_file(str(folder / "sids2.shp"))) as shapes:
    outlines = [np.array(shape["Vertices"]) for shape in shapes]
table[["lon", "lat"]] = [(each.min(axis=0) + each.max(axis=0)) / 2 for each in outlines]

names = {"FIPSNO": "county", "SID74": "deaths", "BIR74": "births", "NWBIR74": "nonwhite"}
ds = table.rename(columns=names).set_index("county").to_xarray()

warnings.simplefilter("ignore", pm.BoundaryWarning)  # the summary repeats each warning

# The GAL file lists each county's neighbours by the same codes.
counties = pm.Lattice("county", adjacency=str(folder / "sids2.gal"))
fit = ds.projmcml.fit("deaths ~ I(nonwhite / births)", exposure="births", spatial=counties, seed=1)
print(fit)

rates = fit.predict(ds.assign(births=1000, nonwhite=1000 * ds.nonwhite / ds.births))
rates = rates[["response", "response_lower", "response_upper"]].to_dataframe().set_index(table.NAME)
print("\nThe highest rates, per 1,000 births:")
print(rates.nlargest(5, "response").round(2))

fit.plot.field(coords=("lon", "lat")).savefig("north_carolina_sids.png", dpi=150)
print("Saved north_carolina_sids.png.")
