"""Small Gaussian models with every parameter known, and their exact predictions by dense algebra."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import projmcml_xr as pm
from tests.cubes import Iterative, Sparse

NOISE = 0.2


def matern(rows, nu, phi):
    scaled = np.sqrt(2 * nu) * cdist(rows[["x", "y"]], rows[["x", "y"]]) / phi
    return {0.5: 1, 1.5: 1 + scaled, 2.5: 1 + scaled + scaled**2 / 3}[nu] * np.exp(-scaled)


def same(rows, name):
    return 1.0 * np.equal.outer(rows[name].to_numpy(), rows[name].to_numpy())


def changing(rows):
    return matern(rows, 0.5, 0.4) * (0.5 + 0.7 ** abs(np.subtract.outer(*[rows.t.to_numpy()] * 2)))


@dataclass
class Case:
    """`parts` gives each term's covariance among some rows."""

    spatial: object
    fixed: dict
    parts: dict
    options: dict = field(default_factory=dict)
    formula: str = "z ~ a"
    sites: int = 120
    times: int = 1
    revisited: bool = True

    def rows(self, sites, times, seed):
        rng = np.random.default_rng(seed)
        places = np.tile(rng.random((sites, 2)), (len(times), 1))
        places = places if self.revisited else rng.random(places.shape)
        rows = pd.DataFrame(places, columns=["x", "y"]).assign(t=np.repeat(times, sites))
        return rows.assign(a=rng.normal(size=len(rows)), g=rng.integers(8 + seed, size=len(rows)))

    def covariance(self, rows, without=()):
        return sum(
            (each(rows) for name, each in self.parts.items() if name not in without), 0 * same(rows, "x")
        )

    def data(self):
        rows = self.rows(self.sites, np.arange(self.times), 0)
        root = np.linalg.cholesky(self.covariance(rows) + NOISE * np.eye(len(rows)))
        return rows.assign(z=1 + 0.5 * rows.a + root @ np.random.default_rng(1).normal(size=len(rows)))

    def new(self):
        """With a time beyond the data's, and groups that it lacks."""
        return self.rows(15, [0] if self.times == 1 else [1, self.times - 1, self.times + 1], 2)

    def fit(self):
        fixed = {**self.fixed, "dispersion": NOISE}
        return pm.fit(
            self.data(),
            self.formula,
            family="gaussian",
            spatial=self.spatial,
            fixed=fixed,
            seed=1,
            **self.options,
        )

    def kriged(self, data, new, without=()):
        """The mean and the covariance of the link at new rows, with a flat prior on the coefficients."""
        both, n = pd.concat([data, new]), len(data)
        design, kept = np.column_stack([np.ones(len(both)), both.a]), self.covariance(both, without)
        precision = np.linalg.inv(self.covariance(data) + NOISE * np.eye(n))
        spread = np.linalg.inv(design[:n].T @ precision @ design[:n])
        weights = kept[n:, :n] @ precision
        left = design[n:] - weights @ design[:n]
        mean = weights @ data.z + left @ spread @ design[:n].T @ precision @ data.z
        return mean, kept[n:, n:] - weights @ kept[:n, n:] + left @ spread @ left.T


def _single(nu, phi, **settings):
    parts = {"field": lambda rows: matern(rows, nu, phi)}
    return Case(pm.Matern("x", "y", nu=nu), {"sigma2": 1, "phi": phi}, parts, **settings)


def _summed(**settings):
    return Case(
        {"broad": pm.Matern("x", "y", nu=2.5), "fine": pm.Matern("x", "y", nu=0.5)},
        {"sigma2[broad]": 1, "phi[broad]": 0.4, "sigma2[fine]": 0.3, "phi[fine]": 0.05},
        {"broad": lambda rows: matern(rows, 2.5, 0.4), "fine": lambda rows: 0.3 * matern(rows, 0.5, 0.05)},
        **settings,
    )


def _changing(**settings):
    fixed = {"sigma2": 0.5, "phi": 0.4, "sigma2_time": 1, "rho": 0.7}
    return Case(pm.Matern("x", "y", nu=0.5, time=pm.Time("t")), fixed, {"field": changing}, **settings)


_NEIGHBOURS = {"control": pm.Control(projection="neighbours")}
CASES = {
    "exact": _single(0.5, 0.2),
    "projected": _single(2.5, 0.5, options={"rank": 45}),
    "neighbours": _single(0.5, 0.2, options=_NEIGHBOURS),
    "summed": _summed(),
    "summed neighbours": _summed(options=_NEIGHBOURS),
    "sites at each time": _changing(sites=30, times=5),
    "visits": _changing(sites=30, times=5, revisited=False),
    "sparse cube": _changing(sites=40, times=8, options={"control": Sparse(), "rank": "full"}),
    "iterative cube": _changing(sites=40, times=8, options={"control": Iterative(), "rank": "full"}),
    "groups and a slope": Case(
        pm.Matern("x", "y", nu=1.5, varying="a"),
        {"sigma2": 1, "phi": 0.3, "sigma2[a|field]": 0.2, "sigma2[g]": 0.5},
        {
            "field": lambda rows: matern(rows, 1.5, 0.3) * (1 + 0.2 * np.outer(rows.a, rows.a)),
            "groups": lambda rows: 0.5 * same(rows, "g"),
        },
        formula="z ~ a + (1|g)",
    ),
}
