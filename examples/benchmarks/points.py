"""Many points from the paper's Poisson design, with default settings, against GPBoost and mgcv.

python examples/benchmarks/points.py [SIZE ...]

The error is the RMSE of the linear predictor at 5,000 new sites.
"""

import sys

import harness
import numpy as np
from harness import isolated, show

import projmcml_xr as pm


def main():
    for size in [int(each) for each in sys.argv[1:]] or [20_000, 100_000, 1_000_000]:
        rows = pm.simulate(size + 5000, seed=0).to_dataframe()
        data = rows[:size], rows[size:], ["x1", "x2"], "poisson"
        results = {"projmcml-xr": isolated(harness.ours, *data, 2.5)}
        if size <= 20_000:
            results["GPBoost, Vecchia"] = isolated(harness.gpboost, *data, 2.5)
        for knots in (20, 25):
            results[f"bam, K = {knots}"] = isolated(harness.bam, *data, f"te(x, y, k={knots}, bs='ps')")
        for name, result in results.items():
            error = np.sqrt(np.mean((result.pop("link") - rows.link[size:]) ** 2))
            result.pop("mean", None)
            results[name] = {"points": size, "model": name, **result, "error": error}
            results[name]["time ratio"] = result["fit s"] / results["projmcml-xr"]["fit s"]
        show(list(results.values()))


if __name__ == "__main__":
    main()
