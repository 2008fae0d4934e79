"""Draw the README's figure: python examples/readme_map.py [docs/map.png]. Needs the `plot` extra."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm

import projmcml_xr as pm

# A survey that missed a round patch, where the map should own up to knowing less.
region = pm.simulate(shape=(200, 200), intercept=2.5, beta=(), phi=0.2, seed=4)
rows, columns = np.random.default_rng(1).integers(200, size=(2, 900))
survey = region.isel(y=xr.Variable("site", rows), x=xr.Variable("site", columns))
survey = survey.isel(site=np.hypot(survey.x - 0.68, survey.y - 0.35) > 0.18)

predicted = survey.projmcml.fit("z ~ 1", seed=1).predict(region)

figure, panels = plt.subplots(1, 3, figsize=(10, 3.05), layout="compressed")
counts = {"cmap": "magma", "norm": LogNorm(0.4, 150, clip=True)}
square = {"origin": "lower", "extent": (0, 1, 0, 1)}
panels[0].scatter(survey.x, survey.y, 14, np.maximum(survey.z, 0.4), linewidths=0, **counts)
mean = panels[1].imshow(predicted.response, **counts, **square)
spread = panels[2].imshow(predicted.link_sd, cmap="viridis", vmin=0, **square)
figure.colorbar(mean, ticks=[1, 3, 10, 30, 100], format="%g", extend="both").minorticks_off()
figure.colorbar(spread)
titles = f"Counts at {survey.sizes['site']} sites", "Fitted mean", "Uncertainty (sd of the log mean)"
for axes, title in zip(panels, titles, strict=True):
    axes.set(title=title, xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect="equal")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs/map.png", dpi=100)
