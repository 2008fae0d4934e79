"""In a small policy, small data takes every route, and each gives the fit of the exact field."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")

CHANGING = pm.Time("t", "iid", persistent=False)


@functools.cache
def survey(sites, phi, nu, times=1, revisited=True, ring=False, fine=0.0):
    """Measurements of a field that is drawn anew at each time, and perhaps of a `fine` one too."""
    rng, parts, xy = np.random.default_rng(0), [], None
    for now in range(times):
        xy = xy if revisited and now else rng.random((sites, 2))
        if ring:
            xy = (0.5 + 0.01 * xy[:, :1]) * np.column_stack([np.cos(7 * xy[:, 1]), np.sin(7 * xy[:, 1])])
        distance, a = cdist(xy, xy), rng.normal(size=sites)
        covariance = MaternKernel(nu)(distance / phi) + fine * MaternKernel(nu)(distance / 0.02)
        z = 0.5 * a + np.linalg.cholesky(covariance + 0.25 * np.eye(sites)) @ rng.normal(size=sites)
        parts.append(pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "t": now, "a": a, "z": z}))
    return pd.concat(parts, ignore_index=True)


def fitted(design, **options):
    spatial = pm.Matern("x", "y", nu=design["nu"], time=CHANGING if "times" in design else None)
    return pm.fit(survey(**design), "z ~ a", family="gaussian", spatial=spatial, seed=1, **options)


def route(fit):
    field = fit._surface.terms[0].field
    return (
        fit.diagnostics.projection
        if fit.diagnostics.projection != "neighbours"
        else type(field.basis).__name__
    )


def assert_agree(fit, other):
    shifts = abs(fit.estimates.estimate - other.estimates.estimate) / other.estimates.std_error
    assert shifts.max() < 0.3, shifts.to_series()


SMOOTH, ROUGH = {"sites": 300, "phi": 0.5, "nu": 2.5}, {"sites": 300, "phi": 0.15, "nu": 0.5}
MANY = {"sites": 600, "phi": 0.25, "nu": 2.5}
REVISITED = {"sites": 90, "phi": 0.2, "nu": 0.5, "times": 3}
MOVING = {"sites": 70, "phi": 0.2, "nu": 0.5, "times": 3, "revisited": False}
ROUTES = {
    "exact projection": (SMOOTH, {"exact_span_sites": 300}, "exact"),
    "splines": (SMOOTH, {"exact_projection_sites": 100}, "splines"),
    "landmarks": (
        SMOOTH | {"ring": True},
        {"exact_projection_sites": 100, "least_evenness": (0.9, 0.9)},
        "landmarks",
    ),
    "sites": (ROUGH, {}, "SiteBasis"),
    "grid": (MANY, {}, "GridBasis"),
    "changing sites": (REVISITED, {}, "SiteBasis"),
    "visits": (MOVING, {}, "VisitBasis"),
}


@pytest.mark.parametrize("name", ROUTES)
def test_each_route_gives_the_exact_fit(small_policy, name):
    design, changes, expected = ROUTES[name]
    fit, exact = fitted(design, control=small_policy(**changes)), fitted(design, rank="full")
    assert route(fit) == expected
    assert_agree(fit, exact)
    assert float(fit.diagnostics.loglik) == pytest.approx(float(exact.diagnostics.loglik), abs=1)


THRESHOLDS = ["scanned_nodes", "tested_rows", "listed_sites", "exact_span_sites", "exact_sites", "few_nodes"]
THRESHOLDS += ["exact_projection_sites", "few_sites"]


@pytest.mark.parametrize(
    ("design", "threshold", "size"),
    [
        *((design, each, 300) for design in (SMOOTH, ROUGH) for each in THRESHOLDS),
        (MOVING, "exact_visits", 210),
    ],
)
def test_one_row_across_a_threshold_moves_no_estimate(small_policy, design, threshold, size):
    """The threshold moves and the rows stay, so that the row's own effect does not blur the comparison."""
    assert_agree(*(fitted(design, control=small_policy(**{threshold: each})) for each in (size - 1, size)))


def test_fine_structure_is_found_when_only_patches_of_the_rows_are_tested(small_policy):
    """The broad field makes a maximum at a long range, from which no coarse rung sees the higher one."""
    design = {"sites": 900, "phi": 1.0, "nu": 2.5, "fine": 1.0}
    fit = fitted(design, control=small_policy())
    assert fit.estimates.estimate.sel(parameter="phi") < 0.05
    assert fit.diagnostics.loglik > fitted(design, fixed={"phi": 0.025}).diagnostics.loglik - 1
