"""The search on awkward data: it finds the highest maximum, and says only what it has checked."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel

KINDS = ("rare", "clustered", "heavy-tailed", "two scales")
# Set this to "FIRST:LAST" to run the property on more data sets than the suite has time for.
SETS = range(*map(int, os.environ.get("PROJMCML_AWKWARD_SETS", "0:4").split(":")))


def field(xy, phi, nu, rng):
    correlation = MaternKernel(nu)(cdist(xy, xy) / phi) + 1e-8 * np.eye(len(xy))
    return np.linalg.cholesky(correlation) @ rng.normal(size=len(xy))


def awkward(index):
    """A table and the arguments of its fit. The kinds take turns."""
    rng, kind = np.random.default_rng([2026, index]), KINDS[index % 4]
    n, nu = int(np.exp(rng.uniform(np.log(60), np.log(400)))), rng.choice([0.5, 1.5, 2.5])
    xy, a, family = (
        rng.uniform(size=(n, 2)),
        rng.normal(size=n),
        rng.choice(["poisson", "binomial", "gaussian"]),
    )
    if kind == "clustered":
        centres = rng.uniform(size=(rng.integers(3, 12), 2))
        xy = centres[rng.integers(len(centres), size=n)] + 10 ** rng.uniform(-2.5, -1.3) * rng.normal(
            size=(n, 2)
        )
    link = 0.3 * a + rng.uniform(0.3, 1.3) * field(xy, 10 ** rng.uniform(-1.7, -0.3), nu, rng)
    if kind == "two scales":
        link = 0.3 * a + sum(
            rng.uniform(0.4, 1.2) * field(xy, phi, 2.5, rng) for phi in (0.4, rng.uniform(0.01, 0.05))
        )
    if kind == "rare":
        distance = np.linalg.norm(xy - rng.uniform(size=2), axis=1) + rng.choice([0, 0.05, 0.3]) * rng.normal(
            size=n
        )
        z, family = 1 * (distance.argsort().argsort() < rng.integers(3, 12)), "binomial"
    elif kind == "heavy-tailed":
        noise, family = rng.uniform(0.1, 0.6) * rng.standard_t(3, n), rng.choice(["poisson", "gaussian"])
        z = (
            rng.poisson(np.exp(np.minimum(link + noise, 8)))
            if family == "poisson"
            else np.exp(2 * link + noise)
        )
    elif family == "gaussian":
        z = link + rng.uniform(0.1, 0.8) * rng.normal(size=n)
    else:
        z = rng.poisson(np.exp(link)) if family == "poisson" else 1 * (rng.random(n) < special.expit(link))
    table = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "a": a, "z": z})
    return table, {"family": str(family), "spatial": pm.Matern("x", "y", nu=nu), "seed": index}


def told(data, formula="z ~ a", **options):
    """A fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm.FitWarning)
        return pm.fit(data, formula, **{"seed": 1, **options}), " ".join(str(each.message) for each in caught)


def fixed_ranges(index):
    """Six ranges from below the sites' spacing to beyond their extent, shifted anew for each data set."""
    return np.exp(np.linspace(-5.5, 0, 6) + np.random.default_rng([7, index]).uniform(0, 1.1))


@pytest.mark.parametrize("index", SETS)
def test_no_fixed_range_beats_the_free_fit(index):
    table, options = awkward(index)
    free = float(told(table, **options)[0].diagnostics.loglik)
    held = {
        phi: float(told(table, **options, fixed={"phi": phi})[0].diagnostics.loglik)
        for phi in fixed_ranges(index)
    }
    assert max(held.values()) < free + 0.3, (free, held)
