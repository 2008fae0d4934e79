"""The draws pass on one core, against this machine's own rates for its exponentials and matrix products.

python examples/benchmarks/draws_pass.py
"""

import numpy as np
from harness import show, timed
from threadpoolctl import threadpool_limits

from projmcml_xr.numerics.families import find_family
from projmcml_xr.numerics.likelihood.blocks import Block, Observation
from projmcml_xr.numerics.likelihood.designs import TiledDesign
from projmcml_xr.numerics.projection.bases import Chart, Grid
from projmcml_xr.numerics.rows import Rows

DRAWS, SIDE = 680, 512


def nanoseconds(count, function, *arguments, **options):
    return (
        min(timed(function, *arguments, **options)[1] for _ in range(5 if count > 1e7 else 200)) / count * 1e9
    )


def main():
    rng, n = np.random.default_rng(0), SIDE**2
    sites = np.indices((SIDE, SIDE)).reshape(2, -1).T / 3163  # one block of a raster of 10⁷ cells
    counts, ones = rng.poisson(3, n), np.ones(n)
    rows = Rows(counts, ones, 0 * ones, rng.random((n, 3)), sites, np.arange(n), ones, np.empty((n, 0)))
    splines = Grid.over(Chart.over(sites, False), np.zeros(2), np.ones(2), 1950).columns(sites)
    design = TiledDesign.of(rows.design, splines.cell, splines.touched, splines.places, splines.entries)
    steps = rng.normal(0, 0.01, (design.size, DRAWS)).astype(np.float32)
    values, square = rng.random(2**16, np.float32), rng.random((1000, 1000), np.float32)
    with threadpool_limits(1):
        whole = nanoseconds(
            n * DRAWS,
            Block.of(rows, design).excess,
            Observation(find_family("poisson")),
            np.zeros(design.size),
            steps,
        )
        exponential = nanoseconds(len(values), np.expm1, values, out=values.copy())
        products = 2 * 19 * nanoseconds(1000**3, np.matmul, square, square)  # forward and back, 19 columns
    floor = exponential + products
    show(
        [
            {
                "pass, ns a row and draw": whole,
                "expm1": exponential,
                "products": products,
                "share of the floor's speed": floor / whole,
            }
        ]
    )


if __name__ == "__main__":
    main()
