"""One data set for each way of holding a field, with the route, the estimates and the time of its fit.

python examples/benchmarks/routes.py [NAME ...]             sets the fits against routes.json
python examples/benchmarks/routes.py [NAME ...] --record    writes them there

A change to the searches should keep each route, or show what it gains. Times compare only on one machine.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import projmcml_xr as pm
from projmcml_xr.numerics.terms.stored import stored_term

RECORD = Path(__file__).with_name("routes.json")
# A fit has moved if an estimate differs by this many standard errors, or the log-likelihood by this much.
MOVED, MOVED_LOGLIK = 0.3, 1.0


def waves(rng, sites, phi, nu):
    """A Matérn field of unit variance, from a sample of its spectrum. No package code is involved."""
    frequencies = rng.standard_normal((300, 2)) / np.sqrt(rng.chisquare(2 * nu, (300, 1)) / (2 * nu)) / phi
    phases = rng.uniform(0, 2 * np.pi, 300)
    runs = np.array_split(sites, 1 + len(sites) // 20_000)
    return np.concatenate([np.cos(run @ frequencies.T + phases).sum(axis=1) for run in runs]) / np.sqrt(150)


def survey(sites, *, phi=0.2, nu=2.5, times=1, revisited=True, layout="even", groups=10):
    """Counts `z` and measurements `h` at so many sites each time, under a field that follows an AR(1)."""
    rng = np.random.default_rng(1)
    places = rng.random((sites * (1 if revisited else times), 2))
    if layout == "grid":
        places = np.column_stack(np.divmod(np.arange(sites), round(sites**0.5))) / sites**0.5
    elif layout == "ring":
        places = (0.5 + 0.02 * places[:, :1]) * np.column_stack(
            [f(7 * places[:, 1]) for f in (np.cos, np.sin)]
        )
    places = np.tile(places, (times if revisited else 1, 1))
    rows = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "t": np.repeat(np.arange(times), sites)})
    rows["a"], rows["g"] = rng.standard_normal(len(rows)), rng.integers(groups, size=len(rows))
    field, link = waves(rng, places, phi, nu), 0.5 + 0.4 * rows.a.to_numpy()
    for now in range(times):
        link = link + 0.8 * field * (rows.t.to_numpy() == now)
        field = 0.7 * field + np.sqrt(0.51) * waves(rng, places, phi, nu)
    return rows.assign(z=rng.poisson(np.exp(link)), h=link + 0.3 * rng.standard_normal(len(rows)))


def points(nu=2.5, **options):
    return {"spatial": pm.Matern("x", "y", nu=nu, **options)}


def areas(prior, **options):
    return {"spatial": pm.Lattice("y", "x", prior=prior, **options)}


CHANGING = pm.Time("t", persistent=False)
MEASURED = {"formula": "h ~ a", "family": "gaussian"}
# Each name's arguments for `survey`, and for the fit.
CASES = {
    "few groups": ({"sites": 500}, {"formula": "z ~ a + (1|g)", "spatial": False}),
    "many groups": ({"sites": 9000, "groups": 2500}, {"formula": "z ~ a + (1|g)", "spatial": False}),
    "full rank": ({"sites": 150}, points()),
    "nugget": ({"sites": 300}, points(nugget=True)),
    "exact projection": ({"sites": 1000}, points()),
    "measurements": ({"sites": 1000}, points() | MEASURED),
    "given rank": ({"sites": 1000}, points() | {"rank": 50}),
    "anisotropic": ({"sites": 400}, points(anisotropic=True)),
    "landmarks": ({"sites": 6000, "layout": "ring"}, points()),
    "splines": ({"sites": 6000}, points()),
    "sites": ({"sites": 1500, "phi": 0.05, "nu": 0.5}, points(0.5)),
    "sites and gaps": ({"sites": 7000, "phi": 0.05, "nu": 0.5}, points(0.5) | MEASURED),
    "grid": ({"sites": 100_000}, points()),
    "moran": ({"sites": 900, "layout": "grid"}, areas("moran")),
    "bym2": ({"sites": 900, "layout": "grid"}, areas("bym2")),
    "changing, exact sites": ({"sites": 60, "times": 6}, points(time=pm.Time("t"))),
    "changing, sites": ({"sites": 450, "times": 4}, points(time=CHANGING) | MEASURED),
    "changing, exact visits": ({"sites": 80, "times": 5, "revisited": False}, points(time=CHANGING)),
    "changing, visits": ({"sites": 300, "times": 5, "revisited": False}, points(time=CHANGING) | MEASURED),
    "changing, grid": ({"sites": 3000, "times": 5, "revisited": False}, points(time=CHANGING)),
    "changing, projection": ({"sites": 200, "times": 5}, points(time=CHANGING) | {"rank": 40}),
    "changing, moran": ({"sites": 100, "times": 5, "layout": "grid"}, areas("moran", time=CHANGING)),
    "changing, bym2": ({"sites": 100, "times": 5, "layout": "grid"}, areas("bym2", time=CHANGING)),
    "varying": ({"sites": 300}, points(varying="a") | MEASURED),
}


def route(fit):
    """Each spatial term's kind and basis, and the number of coefficients of all the terms."""
    terms = fit._surface.terms
    held = [
        f"{stored_term(term)['kind']} on {type(term.field.basis).__name__}" for term in terms if term.field
    ]
    return f"{', '.join(held) or 'no field'}; {fit.diagnostics.projection}", sum(term.size for term in terms)


def measured(name):
    data, options = CASES[name]
    rows, began = survey(**data), time.process_time()
    fit = pm.fit(rows, **{"formula": "z ~ a", "seed": 1} | options)
    seconds, (way, size) = time.process_time() - began, route(fit)
    estimates = fit.summary().to_dict()["estimates"]
    return {
        "route": way,
        "coefficients": size,
        "seconds": round(seconds, 2),
        "converged": bool(fit.diagnostics.converged),
        "loglik": round(float(fit.diagnostics.loglik), 2),
        "estimates": {key: [each["estimate"], each["std_error"]] for key, each in estimates.items()},
    }


def compared(now, before):
    """A line that says how a fit differs from its record."""
    pairs = ((now["estimates"][key][0], *each) for key, each in before["estimates"].items())
    shift = max(abs(new - old) / error for new, old, error in pairs if error)
    gain = now["loglik"] - before["loglik"]
    flags = ["MOVED"] * (shift > MOVED or abs(gain) > MOVED_LOGLIK)
    flags += [f"WAS {before[key]}" for key in ("route", "converged") if now[key] != before[key]]
    speed = now["seconds"] / before["seconds"]
    return f"{shift:.2f} errors, {gain:+.2f} in log-likelihood, {speed:.2f} of the time {' '.join(flags)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, every case")
    parser.add_argument("--record", action="store_true", help="replace these cases in routes.json")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pm.FitWarning)
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for name in arguments.names or CASES:
        now = measured(name)
        change = "" if arguments.record else compared(now, record[name])
        print(f"{name}: {now['route']}, {now['coefficients']:,} coefficients, {now['seconds']} s. {change}")
        if arguments.record:
            record[name] = now
            lines = (f" {json.dumps(key)}: {json.dumps(each)}" for key, each in record.items())
            RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
