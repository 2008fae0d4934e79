"""One data set of each design, fitted at ranks 25, 50, 75 and 100 (the paper's section 5).

python examples/paper/simulations.py poisson      # or binary, or lattice

With --data these are the paper's own data sets; without it, new draws from the same designs.
"""

import functools
import warnings

import study

import projmcml_xr as pm


def at_rank(ds, model, replicates, source, method, chosen_rank):
    fit, table = study.timed_fit(ds, **model, rank=chosen_rank, method=method, seed=1)
    if replicates and method == "mcml":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.FitWarning)
            boot = fit.bootstrap(replicates)
        table["boot_lower"], table["boot_upper"] = boot.lower.values, boot.upper.values
    return table


def main():
    parser = study.parser(__doc__)
    parser.add_argument("design", choices=["poisson", "binary", "lattice"])
    parser.add_argument("--ranks", nargs="+", type=int, default=[25, 50, 75, 100])
    parser.add_argument("--methods", nargs="+", default=["mcml", "park-haran"])
    parser.add_argument("--bootstrap", type=int, default=200, metavar="REPLICATES")
    options = parser.parse_args()
    design = study.DESIGNS[options.design]
    if options.data is None:
        ds, source = design.data(0), "simulated"
    elif options.design == "lattice":
        rows = study.read(options, "paper_lattice.csv")
        ds, source = rows.assign(x1=rows.x, x2=rows.y).set_index(["y", "x"]).to_xarray(), "paper"
    else:
        ds, source = (
            study.read(options, f"paper_{options.design}.csv").query("split == 'train'").to_xarray(),
            "paper",
        )
    cases = [
        {"source": source, "method": m, "chosen_rank": rank}
        for m in options.methods
        for rank in options.ranks
    ]
    function = functools.partial(at_rank, ds, design.model, options.bootstrap)
    table = study.run(f"{options.design}-{options.bootstrap}", function, cases, options)
    columns = ["estimate", "lower", "upper", "boot_lower", "boot_upper", "loglik", "converged", "seconds"]
    study.show(table.set_index(["method", "rank", "parameter"]).filter(columns))


if __name__ == "__main__":
    main()
