"""Time and memory by the number of nodes, and the factorisation against this machine's matrix products.

python examples/benchmarks/nodes.py [factor] [matern:NODES ...] [bym2:AREAS ...]
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from harness import exact_fields, isolated, show, timed
from scipy.spatial import Delaunay
from threadpoolctl import threadpool_limits

import projmcml_xr as pm
from projmcml_xr.execution.runner import ThreadRunner, workers
from projmcml_xr.numerics.running import Runner
from projmcml_xr.numerics.sparse.factor import Factor
from projmcml_xr.numerics.sparse.matrices import Symmetric
from projmcml_xr.numerics.sparse.tree import Tree
from projmcml_xr.numerics.sparse.vecchia import Conditioning

PARTS = ["factor", "matern:10000", "matern:100000", "matern:1000000", "bym2:3000", "bym2:100000"]


def fitted(ds, **options):
    fit, seconds = timed(pm.fit, ds, "z ~ x1 + x2", seed=1, **options)
    estimates = " ".join(f"{value:.3g}" for value in fit.estimates.estimate.values)
    found = {name: fit.diagnostics[name].item() for name in ("rank", "converged")}
    return {"fit s": seconds, **found, "estimates": estimates}


def matern(nodes):
    """Measurements of a rough field, with σ² = 1 and a range of thirty times their spacing.

    The sites are a random ninth of a raster. `simulate` is not exact between sites as close as these.
    """
    rng, side = np.random.default_rng(0), round(3 * nodes**0.5)
    field = next(exact_fields(side, 0.5, 30 / nodes**0.5, rng))
    down, across = np.divmod(rng.choice(side**2, nodes, replace=False), side)
    x1, x2 = rng.random((2, nodes))
    z = x1 + x2 + field[down, across] + rng.normal(0, np.sqrt(0.05), nodes)
    del field
    rows = pd.DataFrame({"x": across / (side - 1), "y": down / (side - 1), "x1": x1, "x2": x2, "z": z})
    return fitted(rows, family="gaussian", spatial=pm.Matern("x", "y", nu=0.5))


def bym2(areas):
    """About eight cases to an area, on the graph of random sites' Voronoi cells."""
    ds = pm.simulate(areas, intercept=1, sigma2=0.2, nu=1.0, phi=10 / areas**0.5, nugget=0.05, seed=0)
    corners = Delaunay(np.column_stack([ds.x, ds.y])).simplices
    edges = np.vstack([corners[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    ds = xr.Dataset({name: ds[name].variable for name in ("z", "x1", "x2")}, {"site": np.arange(areas)})
    return fitted(ds, spatial=pm.Lattice("site", edges=edges, prior="bym2"))


def factor():
    """10⁵ random sites with 15 neighbours. Operations are those of a plain Cholesky factorisation."""
    rng = np.random.default_rng(0)
    sites, square = rng.random((100_000, 2)), rng.random((2000, 2000))
    pattern = Conditioning.of(sites, 15, ThreadRunner()).pattern
    tree, values = Tree.of(pattern, sites), np.full(len(pattern), -1e-3)
    values[pattern.diagonal] = 10
    rows = []
    for cores, runner in ((1, Runner()), (workers(), ThreadRunner())):
        with threadpool_limits(cores):
            rate = 2 * 2000**3 / min(timed(np.matmul, square, square)[1] for _ in range(5))
            runs = [timed(Factor.of, tree, Symmetric(pattern, values), runner)[1] for _ in range(5)]
            inverse = Factor.of(tree, Symmetric(pattern, values), runner).inverse
            rows.append(
                {
                    "cores": cores,
                    "operations": tree.operations,
                    "factor s": min(runs),
                    "inverse s": min(timed(inverse)[1] for _ in range(3)),
                    "products, GFLOP/s": rate / 1e9,
                    "share of that rate": tree.operations / min(runs) / rate,
                }
            )
    return rows


if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        kind, _, size = part.partition(":")
        show(
            factor()
            if kind == "factor"
            else [{"field": kind, **isolated({"matern": matern, "bym2": bym2}[kind], int(size))}]
        )
