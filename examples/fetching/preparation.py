"""Each function turns downloaded files into one table or Dataset, with the manual's names and rounding."""

import warnings

import numpy as np
import pandas as pd
import rdata
import xarray as xr
from scipy import ndimage

SPECIES = ["AMRE", "BAWW", "BHVI", "BLBW", "BLPW", "BTBW", "BTNW", "CAWA", "MAWA", "NAWA", "OVEN", "REVI"]


def read(path, name):
    # rdata warns of each R class that it does not know, and reads it as the list or data frame beneath.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return rdata.read_rda(path)[name]


def columns(table, **names):
    """Those columns under new names, with NumPy's types."""
    return pd.DataFrame({new: np.array(table[old].tolist()) for new, old in names.items()})


def six_digits(table):
    return table.map(lambda value: float(f"{value:.6g}") if isinstance(value, float) else value)


def unchanged(path):
    return path.read_bytes()


def pcod(path):
    names = ["year", "X", "Y", "depth", "depth_scaled", "density", "present"]
    return read(path, "pcod")[names].astype(float).round(4).astype({"year": int, "present": int})


def pcod_grid(path):
    """The source repeats its cells for each year."""
    cells = read(path, "qcs_grid")[["X", "Y", "depth", "depth_scaled"]].drop_duplicates()
    return cells.astype(float).round(4).astype({"X": int, "Y": int})


def birds(path):
    """A species is present if it was seen on any visit. A visit that was not made is missing."""
    survey = read(path, "hbef2015")
    x, y = np.asarray(survey["coords"]).round().astype(int).T
    elevation = np.asarray(survey["occ.covs"])[:, 0].round(1)
    seen = np.ma.filled(np.ma.asarray(survey["y"]) == 1, False).any(axis=2).astype(int)
    return pd.DataFrame({"x": x, "y": y, "elevation": elevation, **dict(zip(SPECIES, seen, strict=True))})


def bei(path):
    return columns(read(path, "bei"), x="x", y="y")


def bei_grid(path):
    images = read(path, "bei.extra")
    return xr.Dataset(
        {name: (("y", "x"), images[name]["v"].astype("float32")) for name in ("elev", "grad")},
        {"y": images["elev"]["yrow"].astype(int), "x": images["elev"]["xcol"].astype(int)},
    )


def satellite(path):
    """Despite their names, `Lon` and `Lat` are projected coordinates, in hundreds of kilometres."""
    cells = columns(read(path, "all.sat.temps"), x="Lon", y="Lat", seen="MaskTemp", true="TrueTemp")
    cells[["x", "y"]] = (100 * cells[["x", "y"]]).round(5)
    grid = cells.set_index(["y", "x"]).astype("float32").to_xarray().sortby("y", ascending=False)
    image = xr.Dataset({"temperature": grid.seen, "held_out": grid.true.where(grid.seen.isnull())})
    image.temperature.attrs = {"units": "degC", "long_name": "land surface temperature, for fitting"}
    image.held_out.attrs = {"units": "degC", "long_name": "land surface temperature, for scoring"}
    image.x.attrs = image.y.attrs = {"units": "km"}
    return image


def pacific(anomalies, places, land):
    """The clouds are the highest 40% of smoothed noise, drawn anew for each month."""
    values = np.asarray(read(anomalies, "SSTdata"), float)
    values = np.where(np.asarray(read(land, "SSTlandmask")).reshape(-1, 1) == 1, np.nan, values)
    lon, lat = np.asarray(read(places, "SSTlonlat"), float).T
    months = pd.date_range("1970-01", periods=values.shape[1], freq="MS")
    cells = xr.DataArray(
        values.T, {"time": months, "lat": ("cell", lat), "lon": ("cell", lon)}, ("time", "cell")
    )
    sst = cells.set_index(cell=["lat", "lon"]).unstack().sortby(["lat", "lon"])

    noise = np.random.default_rng(5).standard_normal(sst.shape)
    cover = ndimage.gaussian_filter(noise, (0, 2.5, 2.5), mode="wrap")
    hidden = cover > np.quantile(cover, 0.6)
    cube = xr.Dataset({"sst": sst.where(~hidden), "held_out": sst.where(hidden)})
    cube.sst.attrs = {"units": "K", "long_name": "sea surface temperature anomaly"}
    cube.held_out.attrs = {"units": "K"}
    cube.lat.attrs, cube.lon.attrs = {"units": "degrees_north"}, {"units": "degrees_east"}
    for variable in cube.values():
        variable.encoding = {"dtype": "int16", "scale_factor": 0.005, "_FillValue": -32768, "zlib": True}
    return cube


def cloud(path):
    """`train_block` leaves out a square of 30 cells a side. `train_random` is a draw of 6,000 cells."""
    cells = columns(read(path, "MODIS_cloud_df"), x="x", y="y", cloud="z")
    cells[["x", "y"]] = cells[["x", "y"]].rank(method="dense").astype(int)
    cells["train_random"] = np.random.default_rng(1).permutation(len(cells)) < 6000
    cells["train_block"] = ~(cells.x.between(90, 119) & cells.y.between(64, 93))
    return cells.set_index(["y", "x"]).to_xarray().sortby(["y", "x"]).astype("int8")


def infant(path):
    counties = pd.read_csv(path, sep=r"\s+")
    return counties.assign(cofips=counties.cofips.map("{:05d}".format))


def infant_edges(counties, adjacency):
    codes = infant(counties).cofips.to_numpy()
    later, earlier = np.tril(np.asarray(read(adjacency, "A")), -1).nonzero()
    return pd.DataFrame({"cofips_a": codes[earlier], "cofips_b": codes[later]})


def pollock(path):
    """A haul has a row for each age, which are summed."""
    ages = read(path, "bering_sea_pollock_ages")
    ages = columns(ages, year="Year", lat="Lat", lon="Lon", density="Abundance_per_hectare")
    return six_digits(ages.astype({"year": int}).groupby(["year", "lat", "lon"], as_index=False).sum())


def snapper(path):
    names = {"year": "Year", "lat": "Lat", "lon": "Lon", "area": "AreaSwept_km2", "z": "Response_variable"}
    samples = columns(read(path, "red_snapper"), **names, kind="Data_type").astype({"year": int})
    kinds = {"Encounter": "seen", "Count": "count", "Biomass_KG": "weight"}
    return six_digits(samples.assign(kind=samples.kind.map(kinds)))
