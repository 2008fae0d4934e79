"""How often 95% intervals hold the true value, over simulated data sets (the paper's coverage tables).

python examples/paper/interval_coverage.py    # the default intervals
python examples/paper/interval_coverage.py --bootstrap 99 --datasets 100 --designs poisson binary lattice
python examples/paper/interval_coverage.py --method park-haran --rank 50 --datasets 100
"""

import warnings

import numpy as np
import study

import projmcml_xr as pm


def one_dataset(design, method, chosen_rank, replicates, index):
    design = study.DESIGNS[design]
    rank = int(chosen_rank) if chosen_rank.isdigit() else chosen_rank
    fit, table = study.timed_fit(design.data(index), **design.model, method=method, rank=rank, seed=index)
    table["truth"] = table.parameter.map(design.truth)
    if replicates:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.FitWarning)
            boot = fit.bootstrap(replicates)
        table["boot_lower"], table["boot_upper"] = boot.lower.values, boot.upper.values
        table["replicates_"], table["errors_"] = (
            boot[name].values.T.tolist() for name in ("replicates", "replicate_std_error")
        )
        table["failed"] = int(boot.failed.sum())
    return table


def intervals(table):
    """Each kind of interval, as lower and upper limits. Positive parameters work on the log scale."""
    positive = table.parameter.isin(["sigma2", "phi", "tau"]).to_numpy()
    estimate, error = table.estimate.to_numpy(), table.std_error.to_numpy()

    def around(down, up):
        """Limits from distances on the working scale."""
        with np.errstate(over="ignore"):
            return [np.where(positive, estimate * np.exp(step), estimate + step) for step in (down, up)]

    spread = np.where(positive, error / estimate, error)
    kinds = {
        "default": (table.lower, table.upper),
        "Wald, log scale": around(-1.96 * spread, 1.96 * spread),
        "Wald, as the paper": (estimate - 1.96 * error, estimate + 1.96 * error),
    }
    if "replicates_" in table:
        draws, errors = (np.array(table[name].tolist()).T for name in ("replicates_", "errors_"))
        steps = np.where(positive, np.log(np.abs(draws / estimate)), draws - estimate)
        pivots = steps / np.where(errors > 0, np.where(positive, errors / draws, errors), spread)
        low, high = np.nanquantile(steps, [0.025, 0.975], axis=0, method="weibull")
        least, most = np.quantile(np.nan_to_num(pivots), [0.025, 0.975], axis=0, method="weibull")
        kinds["percentile"], kinds["basic"] = around(low, high), around(-high, -low)
        kinds["studentised"] = around(-most * spread, -least * spread)
        kinds["fit.bootstrap"] = table.boot_lower, table.boot_upper
    return kinds


def main():
    parser = study.parser(__doc__)
    parser.add_argument("--designs", nargs="+", choices=study.DESIGNS, default=list(study.DESIGNS))
    parser.add_argument("--datasets", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the number of the first data set")
    parser.add_argument("--method", default="mcml", choices=["mcml", "laplace", "park-haran"])
    parser.add_argument("--rank", default="auto")
    parser.add_argument("--bootstrap", type=int, default=0, metavar="REPLICATES")
    options = parser.parse_args()
    common = {"method": options.method, "chosen_rank": options.rank, "replicates": options.bootstrap}
    indices = range(options.first, options.first + options.datasets)
    cases = [{"design": design, **common, "index": index} for index in indices for design in options.designs]
    table = study.run("coverage", one_dataset, cases, options)
    kinds = intervals(table)
    for kind, (lower, upper) in kinds.items():
        table[kind] = (lower <= table.truth) & (table.truth <= upper)  # a missing interval counts as a miss
    study.show(table.groupby(["design", "parameter"], sort=False)[[*kinds, "boundary", "estimate"]].mean())
    about = ["converged", "rank", "seconds"] + ["failed"] * bool(options.bootstrap)
    study.show(table.groupby("design", sort=False)[about].mean())


if __name__ == "__main__":
    main()
