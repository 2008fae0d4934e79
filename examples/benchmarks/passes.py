"""The two passes on one core, against this machine's own rates.

python examples/benchmarks/passes.py

A pass's floor is the time of one exponential, plus that of its multiplications at the rate of a large matrix
product. The rows are one block of a raster of 10⁷ counts, with three covariates.
"""

import itertools

import numpy as np
from harness import show, timed
from threadpoolctl import threadpool_limits

from projmcml_xr.numerics.bases.grid import Chart, Grid
from projmcml_xr.numerics.families import find_family
from projmcml_xr.numerics.likelihood.blocks import Block, Observation
from projmcml_xr.numerics.rows import Rows

DRAWS, SIDE, COVARIATES = 680, 512, 3
# A draw goes forward and back through the covariates and sixteen splines. So does the expansion's score,
# and its Gram matrix takes each covariate times all of those, and 49 moments.
WIDTH = COVARIATES + 16
OF_A_DRAW, OF_THE_EXPANSION = 2 * WIDTH, (2 + COVARIATES) * WIDTH + 49


def nanoseconds(count, function, *arguments, **options):
    return min(timed(function, *arguments, **options)[1] for _ in range(7)) / count * 1e9


def beside_floor(name, measured, multiplications, precision):
    rng = np.random.default_rng(0)
    values, square = rng.random(2**15, precision), rng.random((1000, 1000), precision)
    exponential = nanoseconds(len(values), np.exp, values, out=values.copy())
    products = multiplications * nanoseconds(1000**3, np.matmul, square, square)
    share = (exponential + products) / measured
    return {"pass": name, "ns": measured, "exp": exponential, "products": products, "share of floor": share}


def main():
    rng, n = np.random.default_rng(0), SIDE**2
    sites, ones = np.indices((SIDE, SIDE)).reshape(2, -1).T / 3163, np.ones(n)
    counts, covariates = rng.poisson(3, n).astype(float), rng.random((n, COVARIATES))
    rows = Rows(counts, ones, 0 * ones, covariates, sites, np.arange(n), ones, np.empty((n, 0)))
    splines = Grid.over(Chart.over(sites, False), np.zeros(2), np.ones(2), 1950).columns(sites)
    block = Block.of(rows, splines.as_splines(covariates, splines.touched.max() + 1))
    poisson, centre = Observation(find_family("poisson")), np.zeros(block.design.size)
    steps = rng.normal(0, 0.01, (len(centre), DRAWS)).astype(np.float32)
    shifts = itertools.count(1e-3, 1e-3)  # a block keeps η at its last centre
    with threadpool_limits(1):
        draws = nanoseconds(n * DRAWS, block.excess, poisson, centre, steps)
        expansion = nanoseconds(n, lambda: block.curvature(poisson, centre + next(shifts), None))
        show(
            [
                beside_floor("draws, for each row and draw", draws, OF_A_DRAW, np.float32),
                beside_floor("expansion, for each row", expansion, OF_THE_EXPANSION, np.float64),
            ]
        )


if __name__ == "__main__":
    main()
