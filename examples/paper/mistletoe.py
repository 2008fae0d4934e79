"""Dwarf mistletoe in 4,000 Minnesota forest stands, at rank 50 (the paper's section 6.1).

python examples/paper/mistletoe.py --data FOLDER

Data: Minnesota Department of Natural Resources; Hanks, Hooten and Baker (2011).
"""

import functools

import numpy as np
import study

import projmcml_xr as pm

FORMULA = "`infected.mndnr` ~ 0 + x + y + age + ba + height + volume"
VARIANTS = {
    "mcml": {},
    "mcml at the paper's range": {"fixed": {"phi": 35847.78}},
    "park-haran": {"method": "park-haran"},
}


def one_fit(train, test, variant):
    model = {"formula": FORMULA, "family": "binomial", "spatial": pm.Matern("x", "y"), "rank": 50}
    fit, table = study.timed_fit(train, **model, **VARIANTS[variant], seed=1)
    chance = fit.predict(test).response
    loss = -float(np.log(chance.where(test["infected.mndnr"] == 1, 1 - chance)).mean())
    return table.assign(log_loss=loss, warnings=fit.diagnostics.attrs["warnings"])


def main():
    options = study.parser(__doc__).parse_args()
    stands = study.read(options, "mistletoe.csv")
    function = functools.partial(
        one_fit, *(stands[stands.split == part].to_xarray() for part in ("train", "test"))
    )
    table = study.run("mistletoe", function, [{"variant": name} for name in VARIANTS], options)
    columns = ["estimate", "lower", "upper", "loglik", "log_loss", "converged", "seconds"]
    study.show(
        table.assign(loglik=table.loglik.map("{:.2f}".format)).set_index(["variant", "parameter"])[columns]
    )
    said = table.reindex(columns=["variant", "warnings"]).dropna()  # a resumed case may have no record
    for variant, warnings in said.drop_duplicates().itertuples(index=False):
        print(f"{variant}: {warnings or 'no warnings'}")


if __name__ == "__main__":
    main()
