"""The paper's data sets: against GPBoost, and the cost of the bootstrap.

PROJMCML_DATA=FOLDER python examples/benchmarks/small.py

Without PROJMCML_DATA it draws a data set from the paper's Poisson design and skips the real ones.
"""

import functools
import os
import statistics
import warnings

import harness
from distributed import Client
from harness import XY, isolated, real_data, show, timed

import projmcml_xr as pm


def poisson_rows():
    if "PROJMCML_DATA" in os.environ:
        return real_data("paper_poisson.csv").query("split == 'train'")
    return pm.simulate(1000, seed=0).to_dataframe()


def repeated(contender):
    """The median of five fits."""
    rows = poisson_rows()
    runs = [contender(rows, rows[:5], ["0", "x1", "x2"], "poisson", 2.5)["fit s"] for _ in range(5)]
    return {"fit s": statistics.median(runs)}


def real_fits():
    counties, stands = (
        real_data("infant.csv").set_index("cofips"),
        real_data("mistletoe.csv").query("split == 'train'"),
    )
    infant = "deaths ~ I(low_weight / births) + black + hispanic + gini + affluence + stability"
    graph = {"spatial": pm.Lattice("cofips", edges=real_data("infant_edges.csv")), "exposure": "births"}
    mistletoe = "`infected.mndnr` ~ 0 + x + y + age + ba + height + volume"
    return {
        "infant s": timed(counties.to_xarray().projmcml.fit, infant, **graph, rank=50, seed=1)[1],
        "mistletoe s": timed(
            stands.to_xarray().projmcml.fit, mistletoe, family="binomial", spatial=XY, rank=50, seed=1
        )[1],
    }


def bootstrap_costs(one_fit):
    fit = poisson_rows().to_xarray().projmcml.fit("z ~ 0 + x1 + x2", spatial=XY, rank=50, seed=1)
    seconds = {"default threads": timed(fit.bootstrap, 200)[1]}
    for workers in (1, 2):
        with Client(n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
            fit.bootstrap(8)  # lets the workers import the package
            seconds[f"{workers} worker(s)"] = timed(fit.bootstrap, 200)[1]
    return [
        {
            "200 replicates on": name,
            "s": value,
            "in fits": value / one_fit,
            "speed-up": seconds["1 worker(s)"] / value,
        }
        for name, value in seconds.items()
    ]


def main():
    warnings.simplefilter("ignore", pm.FitWarning)
    contenders = {
        "projmcml-xr, rank 50": functools.partial(harness.ours, rank=50),
        "GPBoost, exact": functools.partial(harness.gpboost, approximation="none"),
        "GPBoost, Vecchia": harness.gpboost,
    }
    rows = [{"model": name, **isolated(repeated, contender)} for name, contender in contenders.items()]
    show([{**row, "ratio": row["fit s"] / rows[0]["fit s"]} for row in rows])
    if "PROJMCML_DATA" in os.environ:
        show([isolated(real_fits)])
    show(bootstrap_costs(rows[0]["fit s"]))


if __name__ == "__main__":
    main()
