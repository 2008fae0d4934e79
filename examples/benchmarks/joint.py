"""Several responses, data of several kinds, and counts known only by area.

python examples/benchmarks/joint.py species [--nu 1.5]
python examples/benchmarks/joint.py birds
python examples/benchmarks/joint.py snapper
python examples/benchmarks/joint.py districts --folder FOLDER [--side 1000] [--areas 1000]
python examples/benchmarks/joint.py loadings [--datasets 200] [--seed 0]
python examples/benchmarks/joint.py totals [--datasets 200] [--seed 0]

The last two give the coverage of 95% intervals, in which doubtful fits count like the others.
"""

import argparse
import time
import warnings
from pathlib import Path

import harness
import numpy as np
import pandas as pd
import xarray as xr
from harness import isolated, real_data, show, timed
from scipy.spatial import KDTree

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel

NU, PHI = 1.5, 0.1
LOADINGS = np.array([[0.8, 0], [0.4, 0.6], [-0.5, 0.4], [0.3, -0.6]])


def community(count, loadings, rng):
    """Counts of each species at so many sites."""
    sites, a = rng.random((count, 2)), rng.normal(size=count)
    root = np.linalg.cholesky(MaternKernel(NU).between(sites, sites, np.log(PHI)) + 1e-9 * np.eye(count))
    fields = root @ rng.normal(size=(count, loadings.shape[1])) @ loadings.T
    link = rng.normal(0.5, 0.5, len(loadings)) + 0.3 * a[:, None] + fields
    coords = {"x": ("site", sites[:, 0]), "y": ("site", sites[:, 1]), "species": np.arange(len(loadings))}
    return xr.Dataset({"z": (("site", "species"), rng.poisson(np.exp(link))), "a": ("site", a)}, coords)


def shared(factors, nu):
    return pm.Matern("x", "y", nu=nu, across=pm.Across("species", factors))


def correlations_covered(fit, loadings):
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    found, truth = fit.correlation, unit @ unit.T
    return ((found.lower <= truth) & (truth <= found.upper)).values[np.tril_indices(len(truth), -1)].mean()


def fit_species(nu):
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.45, (50, 3))
    ds = community(2500, loadings, rng)
    fit, seconds = timed(pm.fit, ds, "z ~ 0 + C(species) + a", spatial=shared(3, nu), seed=1)
    return {
        "fit s": seconds,
        "processor s": time.process_time(),
        "parameters": int(fit.diagnostics.n_parameters),
        "converged": bool(fit.diagnostics.converged),
        "phi": float(fit.estimates.estimate.sel(parameter="phi")),
        "correlations covered": correlations_covered(fit, loadings),
    }


def birds():
    """First a fifth of the sites are held out, and then one species at every site."""
    table = real_data("birds.csv")
    ds = table[["x", "y", "elevation"]].rename_axis("site").to_xarray()
    ds["seen"] = xr.DataArray(table.iloc[:, 3:], dims=("site", "species"))
    held = xr.DataArray(np.random.default_rng(0).permutation(len(table)) % 5 == 0, dims="site")
    turn = (ds.site % 12) == xr.DataArray(np.arange(12), {"species": ds.species})
    terms, formula = "poly(elevation, 2)", "seen ~ 0 + species + species:poly(elevation, 2)"

    def score(formula, data, **model):
        hiding = data.assign(seen=data.seen.where(~data.hidden))
        fit = pm.fit(hiding, formula, family="binomial", seed=1, **model)
        return fit.predict(data).log_density.where(data.hidden)

    for case, hidden in (("new sites", held), ("one species hidden", turn)):
        data = ds.assign(hidden=hidden)
        apart = xr.concat(
            [score(f"seen ~ {terms}", data.sel(species=each)) for each in ds.species], "species"
        )
        joint = score(formula, data, spatial=shared(2, "auto"))
        gain = (joint - apart).mean("species")
        scores = {"joint": float(joint.mean()), "separate": float(apart.mean())}
        show([{"case": case, **scores, "error of the gap": float(gain.std() / np.sqrt(gain.count()))}])


def fit_snapper():
    kinds = pm.Families("kind", {"seen": ("binomial", "cloglog"), "count": "poisson", "weight": "tweedie"})
    model = {"family": kinds, "exposure": "area", "spatial": pm.Matern(nu=1, time=pm.Time("year", "iid"))}
    fit, seconds = timed(pm.fit, real_data("snapper.csv"), "z ~ 0 + C(year) + kind", seed=1, **model)
    return {
        "fit s": seconds,
        "processor s": time.process_time(),
        "converged": bool(fit.diagnostics.converged),
    }


def districts(side, areas, people, rng):
    """Counts in the areas nearest to some random cells, with so many expected in each."""
    axis, dims = np.linspace(0, 1, side), ("y", "x")
    cells = np.stack(np.meshgrid(axis, axis), axis=-1)
    label = KDTree(rng.permutation(cells.reshape(-1, 2))[:areas]).query(cells)[1]
    field, a, crowding = (next(harness.exact_fields(side, NU, each, rng)) for each in (PHI, 0.04, 0.04))
    population, link = np.exp(crowding - 0.5) * people * areas / side**2, 0.5 * a + 0.7 * field
    count = rng.poisson(np.bincount(label.ravel(), (population * np.exp(link)).ravel()))
    grids = {"label": label, "a": a, "population": population, "link": link + np.log(population)}
    variables = {name: (dims, each) for name, each in grids.items()} | {"count": ("district", count)}
    return xr.Dataset(variables, {"y": axis, "x": axis, "district": np.arange(areas)})


def fit_districts(ds, nu):
    return pm.fit(
        ds, "count ~ a", exposure="population", summed_over="label", spatial=pm.Matern(nu=nu), seed=1
    )


def links_covered(fit, ds):
    found = fit.predict(ds)
    return float((abs(found.link - ds.link) < 1.96 * found.link_sd).mean())


def time_districts(path, nu):
    ds = pm.open_data(path)
    fit, seconds = timed(fit_districts, ds, nu)
    return {
        "fit s": seconds,
        "processor s": time.process_time(),
        "nodes": int(fit.diagnostics["rank"]),
        "converged": bool(fit.diagnostics.converged),
        **fit.estimates.estimate.to_series(),
        "link covered": links_covered(fit, ds),
    }


def cover_loadings(seed):
    ds = community(150, LOADINGS, np.random.default_rng(seed))
    fit = pm.fit(ds, "z ~ 0 + C(species) + a", spatial=shared(2, NU), seed=seed)
    truth = pd.Series({f"loading[{j},{k + 1}]": each for (j, k), each in np.ndenumerate(LOADINGS) if j >= k})
    table = fit.estimates.to_dataframe().loc[truth.index]
    covered = (table.lower <= truth) & (truth <= table.upper)
    found = {"loadings": covered.mean(), "correlations": correlations_covered(fit, LOADINGS)}
    return {**covered, **found, "converged": bool(fit.diagnostics.converged)}


def cover_totals(seed):
    fit = fit_districts(ds := districts(40, 80, 30, np.random.default_rng(seed)), NU)
    slope = fit.estimates.sel(parameter="a")
    covered = {"slope": bool(slope.lower <= 0.5 <= slope.upper), "links": links_covered(fit, ds)}
    return covered | {"converged": bool(fit.diagnostics.converged)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["species", "birds", "snapper", "districts", "loadings", "totals"])
    parser.add_argument("--nu", type=float, help="by default the data chooses")
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--side", type=int, default=1000)
    parser.add_argument("--areas", type=int, default=1000)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    args = parser.parse_args()
    warnings.simplefilter("ignore", pm.FitWarning)
    if args.part == "species":
        show([isolated(fit_species, args.nu or "auto")])
    elif args.part == "birds":
        birds()
    elif args.part == "snapper":
        show([isolated(fit_snapper)])
    elif args.part == "districts":
        if not (path := args.folder / f"districts-{args.side}-{args.areas}.zarr").exists():
            ds = districts(args.side, args.areas, 100, np.random.default_rng(0))
            ds.chunk(x=500, y=500).to_zarr(path, consolidated=False)
        show([isolated(time_districts, path, args.nu or "auto")])
    else:
        one = cover_loadings if args.part == "loadings" else cover_totals
        found = pd.DataFrame(map(one, range(args.seed, args.seed + args.datasets))).astype(float)
        print(found.agg(["mean", "sem"]).T.round(3).to_string())


if __name__ == "__main__":
    main()
