"""Small cubes, and the controls that send one to either solver."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

import projmcml_xr as pm
from projmcml_xr.numerics.policy import Policy


class Sparse(pm.Control):
    policy = Policy(first_rank=10, scanned_nodes=200, exact_sites=40, few_sites=20, exact_visits=60)


class Iterative(pm.Control):
    policy = replace(Sparse.policy, tied_nodes=12, tied_work_to_a_row=0, few_times=4, slab_nodes=400)


def cube(family="gaussian", rho=0.6, lasting=0.0, side=9, times=12):
    """A rough field that changes, with a fifth of its cells missing."""
    rng, axis, dims = np.random.default_rng(0), np.linspace(0, 1, side), ("t", "y", "x")
    sites = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    in_space = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.3))
    in_time = np.linalg.cholesky(rho ** abs(np.arange(times) - np.arange(times)[:, None]))
    field = in_time @ rng.normal(size=(times, side**2)) @ in_space.T
    field = 0.8 * field + lasting * in_space @ rng.normal(size=side**2)
    a, g = rng.normal(size=field.shape), rng.integers(6, size=field.shape)
    link = 0.5 + 0.4 * a + field + lasting * rng.normal(size=6)[g]
    responses = {
        "gaussian": lambda: link + 0.5 * rng.normal(size=link.shape),
        "poisson": lambda: rng.poisson(np.exp(link)),
        "binomial": lambda: rng.random(link.shape) < special.expit(2 * link - 1),
    }
    z = np.where(rng.random(link.shape) < 0.2, np.nan, responses[family]())
    variables = {
        name: (dims, each.reshape(times, side, side)) for name, each in {"z": z, "a": a, "g": g}.items()
    }
    return xr.Dataset(variables, {"t": np.arange(times), "y": axis, "x": axis}, {"family": family})


def fit_cube(ds, control, formula="z ~ a", process="ar1", persistent=False, nu=0.5, areas=False, **options):
    time = pm.Time("t", process, persistent=persistent)
    spatial = pm.Lattice("y", "x", time=time) if areas else pm.Matern("x", "y", nu=nu, time=time)
    return pm.fit(ds, formula, family=ds.family, spatial=spatial, control=control, seed=1, **options)
