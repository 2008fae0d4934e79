"""A level whose responses are all alike says nothing of the rest, so the fit is the one without its rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")


@pytest.mark.parametrize(
    ("seed", "rank", "level", "present"),
    [
        (1, "auto", 2, False),
        (2, "auto", 2, False),  # the field nearly separates the other rows too
        (3, "auto", 0, False),  # the reference level, so that every other level runs away with it
        (4, "full", 2, False),
        (5, "full", 2, True),
    ],
)
def test_a_level_of_like_responses_leaves_the_other_estimates_alone(seed, rank, level, present):
    ds = pm.simulate(300, intercept=1, seed=seed).assign(year=("site", np.arange(300) % 4))
    alike = ds.year.values == level
    ds["z"] = (ds.z > 2).where(~alike, present)
    model = {"formula": "z ~ x1 + C(year)", "family": "binomial", "rank": rank, "seed": 1}
    with pytest.warns(pm.SeparationWarning, match="year"):
        fit = pm.fit(ds, **model)
    assert fit.diagnostics.converged
    assert_allclose(fit.fitted.response[alike], float(present), atol=1e-3)

    found, expected = (
        each.estimates.sel(parameter=["x1", "sigma2", "phi"])
        for each in (fit, pm.fit(ds.sel(site=~alike), **model))
    )
    assert_array_less(abs(found.estimate - expected.estimate), 0.15 * expected.std_error)
    assert_allclose(found.std_error, expected.std_error, rtol=0.15)
