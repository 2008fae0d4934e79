"""Independent times at new sites beside a persistent field, whose factor is economised."""

import numpy as np
import pandas as pd
import pytest

import projmcml_xr as pm
from projmcml_xr.numerics.resolution import stations

FIELD = pm.Matern("x", "y", nu=0.5, time=pm.Time("year", "iid"))


def survey(count, years, miss, phi, noise):
    """Each year's trawls miss the stations by about so much."""
    rng = np.random.default_rng(0)
    sites = np.tile(rng.random((count, 2)), (years, 1)) + miss * rng.normal(size=(count * years, 2))
    year = np.repeat(np.arange(years), count)
    covariance = np.exp(-np.linalg.norm(sites - sites[:, None], axis=2) / phi) * (1 + (year == year[:, None]))
    z = np.linalg.cholesky(covariance + noise**2 * np.eye(len(year))) @ rng.normal(size=len(year))
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "year": year, "z": z})


def fitted(rows, monkeypatch):
    """By default, and then with every site and every neighbour."""
    found = pm.fit(rows, "z ~ 1", family="gaussian", spatial=FIELD, seed=1)
    monkeypatch.setattr("projmcml_xr.numerics.resolution.nodes.economised", lambda _, *given: given[:2])
    return found, pm.fit(rows, "z ~ 1", family="gaussian", spatial=FIELD, seed=1)


@pytest.mark.parametrize(("miss", "merged"), [(0.002, True), (0.3, False)])
def test_sites_share_a_node_only_if_the_data_cannot_tell(miss, merged, monkeypatch):
    rows = survey(60, 20, miss, 0.15, 0.3)
    found, whole = fitted(rows, monkeypatch)
    assert (found._surface.terms[0].size < len(rows) / 2) == merged
    assert (abs(found.estimates.estimate - whole.estimates.estimate) < 0.3 * whole.estimates.std_error).all()
    new = rows.assign(x=rows.x + 0.01)
    ours, theirs = found.predict(new), whole.predict(new)
    assert np.sqrt((((ours.link - theirs.link) / theirs.link_sd) ** 2).mean()) < 0.2


def test_neighbours_that_were_thinned_at_a_short_range_come_back(monkeypatch):
    rows, asked = survey(240, 5, 0.3, 0.5, 0.05), []
    seen = stations._neighbours_seen
    monkeypatch.setattr(
        stations, "_neighbours_seen", lambda *given: seen(*given) if asked else asked.append(1) or 2
    )
    found = pm.fit(rows, "z ~ 1", family="gaussian", spatial=FIELD, seed=1)
    assert asked
    assert found._surface.terms[1].prior.conditioning.index.shape[1] > 6
