"""Infant mortality in 3,071 US counties, at rank 50 (the paper's section 6.2).

python examples/paper/infant.py --data FOLDER

Data: the 2008 Area Resource File, as prepared by Hughes and Haran (2013).
"""

import functools

import numpy as np
import study

import projmcml_xr as pm

FORMULA = "deaths ~ I(low_weight / births) + black + hispanic + gini + affluence + stability"
# The paper's table, in the formula's order and then τ. It gives three decimals.
PUBLISHED = [-5.423, 8.802, 0.004, -0.004, -0.575, -0.077, -0.029, 7.815]


def one_fit(counties, edges, method):
    spatial = pm.Lattice("cofips", edges=edges)
    table = study.timed_fit(
        counties, formula=FORMULA, spatial=spatial, exposure="births", rank=50, method=method, seed=1
    )[1]
    beyond_rounding = np.maximum(np.abs(table.estimate - PUBLISHED) - 0.0005, 0)
    return table.assign(paper=PUBLISHED, gap_in_std_errors=beyond_rounding / table.std_error)


def main():
    options = study.parser(__doc__).parse_args()
    counties = study.read(options, "infant.csv").set_index("cofips").to_xarray()
    function = functools.partial(one_fit, counties, study.read(options, "infant_edges.csv"))
    table = study.run("infant", function, [{"method": "mcml"}, {"method": "park-haran"}], options)
    columns = [
        "paper",
        "estimate",
        "gap_in_std_errors",
        "std_error",
        "mc_error",
        "lower",
        "upper",
        "converged",
        "seconds",
    ]
    study.show(table.set_index(["method", "parameter"])[columns])


if __name__ == "__main__":
    main()
