"""Points from the paper's designs, with default settings, against GPBoost and mgcv.

python examples/benchmarks/points.py [SIZE ...] [--family binomial] [--peers gpboost bam]

GPBoost runs on up to 20,000 points, and bam from there on. Our time is the least of three fits, each in a new
process, which loads the compiled loops. The first fit after installing must also compile them, and has a row
of its own. The error is the RMSE of the linear predictor at 5,000 new sites.
"""

import argparse
import os
import tempfile

import harness
import numpy as np
from harness import isolated, show

import projmcml_xr as pm

# GPBoost is told the true smoothness.
NU, REPEATS = 2.5, 3


def uncompiled(*arguments):
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        return harness.ours(*arguments)


def compare(size, family, peers):
    rows = pm.simulate(size + 5000, family=family, seed=0).to_dataframe()
    data = rows[:size], rows[size:], ["x1", "x2"], family
    runs = [isolated(harness.ours, *data, "auto") for _ in range(REPEATS)]
    results = {"projmcml-xr": min(runs, key=lambda run: run["fit s"])}
    if peers:
        results["the first after installing"] = isolated(uncompiled, *data, "auto")
    if "gpboost" in peers and size <= 20_000:
        results["GPBoost, Vecchia"] = isolated(harness.gpboost, *data, NU, "vecchia", "link")
    if "bam" in peers and size >= 20_000:
        results["bam, K = 25"] = isolated(harness.bam, *data, "te(x, y, k=25, bs='ps')")
    for name, result in results.items():
        error = np.sqrt(np.mean((result.pop("link") - rows.link[size:]) ** 2))
        result.pop("mean", None)
        results[name] = {"points": size, "model": name, **result, "error": error}
        results[name]["time ratio"] = result["fit s"] / results["projmcml-xr"]["fit s"]
    show(list(results.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", type=int, default=[5000, 1_000_000])
    parser.add_argument("--family", choices=["poisson", "binomial"], default="poisson")
    parser.add_argument("--peers", nargs="*", choices=["gpboost", "bam"], default=["gpboost", "bam"])
    args = parser.parse_args()
    for size in args.sizes:
        compare(size, args.family, args.peers)


if __name__ == "__main__":
    main()
