"""Points: deaths at working age in 262 municipalities around Tokyo, 1990. Needs the `examples` extra.

The data installs with libpysal. It is from Japan's Vital Statistics and Population Census, as prepared for
Nakaya, Fotheringham, Brunsdon and Charlton (2005), Geographically weighted Poisson regression for disease
association mapping, Statistics in Medicine 24, 2695-2717.
"""

from importlib.resources import files

import pandas as pd

import projmcml_xr as pm

COLUMNS = {
    "db2564": "deaths",
    "eb2564": "expected",
    "OCC_TEC": "professional",
    "OWNH": "owners",
    "POP65": "elderly",
    "UNEMP": "unemployment",
}

table = pd.read_csv(files("libpysal") / "examples/tokyo/Tokyomortality.csv", index_col="IDnum0")
ds = table.rename(columns=COLUMNS).rename_axis("municipality").to_xarray()
ds["easting"] = (ds.X_CENTROID / 1000).assign_attrs(units="km")
ds["northing"] = (ds.Y_CENTROID / 1000).assign_attrs(units="km")

# With expected deaths as the exposure, a coefficient is a log relative risk per standard deviation.
fit = ds.projmcml.fit(
    "deaths ~ scale(professional) + scale(owners) + scale(elderly) + scale(unemployment)",
    exposure="expected",
    spatial=pm.Matern("easting", "northing", nu=0.5),
    seed=1,
)
print(fit)

# Per expected death, the predicted mean is the relative risk.
risk = fit.predict(ds.assign(expected=1.0), exceeds=1.0)
raised = int((risk.exceedance > 0.95).sum())
print(f"\nRelative risks run from {float(risk.response.min()):.2f} to {float(risk.response.max()):.2f}.")
print(f"{raised} municipalities have a risk above 1 with a probability of over 95%.")

fit.plot.field().savefig("tokyo_mortality.png", dpi=150)
print("Saved tokyo_mortality.png.")
