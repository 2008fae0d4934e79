"""A rough field: 20,431 mistletoe stands, scored by log loss on 5,000 others.

PROJMCML_DATA=FOLDER python examples/benchmarks/rough.py [RANK ...]

Without ranks it sets the default fit against GPBoost and mgcv. With them it fits each in turn, at ν = 0.5.
"""

import functools
import sys

import harness
import numpy as np
from harness import isolated, real_data, show


def main():
    stands = real_data("mistletoe.csv").rename(columns={"infected.mndnr": "z"})
    train, test = stands[stands.split == "rest"], stands[stands.split != "rest"]
    contenders = {
        f"rank {rank}": (functools.partial(harness.ours, rank=int(rank)), 0.5) for rank in sys.argv[1:]
    } or {
        "projmcml-xr": (harness.ours, "auto"),
        "projmcml-xr, ν = 0.5": (harness.ours, 0.5),
        "GPBoost, Vecchia": (harness.gpboost, 0.5),
        "bam, k = 800": (harness.bam, "s(x, y, k=800)"),
    }
    for name, (contender, smoothness) in contenders.items():
        result = isolated(contender, train, test, ["age", "ba", "height", "volume"], "binomial", smoothness)
        chance, _ = result.pop("mean"), result.pop("link", None)
        show([{"model": name, **result, "log loss": -np.mean(np.log(np.where(test.z, chance, 1 - chance)))}])


if __name__ == "__main__":
    main()
