"""Every way to give a graph gives one fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")

SIDE = 9
NORTH, EAST = np.divmod(np.arange(SIDE**2), SIDE)
CODES = np.array([f"{1001 + 2 * index:05d}" for index in range(SIDE**2)])
MATRIX = 1.0 * (np.abs(NORTH[:, None] - NORTH) + np.abs(EAST[:, None] - EAST) == 1)
EDGES = CODES[np.argwhere(np.triu(MATRIX))]
SHUFFLE = np.random.default_rng(0).permutation(SIDE**2)


def counties():
    rng = np.random.default_rng(0)
    a = rng.random(SIDE**2)
    count = rng.poisson(np.exp(2 + a + np.sin(0.7 * NORTH) * np.cos(0.6 * EAST))).astype(float)
    return xr.Dataset({"count": ("county", count), "a": ("county", a)}, {"county": CODES})


def fit(ds, method="laplace", **graph):
    return ds.projmcml.fit("count ~ a", spatial=pm.Lattice("county", **graph), rank=10, method=method, seed=0)


@pytest.fixture(scope="module")
def plain():
    return fit(counties(), edges=EDGES)


FORMS = {
    "both ways": {"edges": np.r_[EDGES, EDGES[:, ::-1]]},
    "self-loops": {"edges": np.r_[EDGES, np.c_[CODES, CODES]]},
    "zeros lost from the codes": {"edges": EDGES.astype(int)},
    "row-standardised": {"adjacency": sparse.csr_array(MATRIX / MATRIX.sum(axis=1, keepdims=True))},
    "labelled in another order": {"adjacency": pd.DataFrame(MATRIX, CODES, CODES).iloc[SHUFFLE, SHUFFLE]},
    "dict": {"adjacency": {CODES[index]: CODES[MATRIX[index] > 0] for index in SHUFFLE}},
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_graph_give_one_fit(plain, form):
    xr.testing.assert_allclose(fit(counties(), **FORMS[form]).estimates, plain.estimates)


def test_rows_are_matched_by_label_and_keep_their_order_and_their_codes(plain):
    fitted = fit(counties().isel(county=SHUFFLE), edges=EDGES).fitted
    assert fitted.county.values.tolist() == CODES[SHUFFLE].tolist()
    xr.testing.assert_allclose(fitted, plain.fitted.isel(county=SHUFFLE), atol=1e-4)


def test_codes_with_leading_zeros_survive_files(plain, tmp_path):
    counties().to_dataframe().to_csv(tmp_path / "data.csv")
    pd.DataFrame(EDGES, columns=["from", "to"]).to_csv(tmp_path / "edges.csv", index=False)
    fit(pm.open_data(tmp_path / "data.csv"), edges=pm.open_data(tmp_path / "edges.csv")).to_zarr(
        tmp_path / "fit"
    )
    xr.testing.assert_allclose(pm.open_fit(tmp_path / "fit").predict(counties()), plain.fitted)


@pytest.mark.parametrize("method", ["laplace", "mcml"])
def test_islands_and_separate_pieces_fit(method):
    matrix = MATRIX * ((EAST[:, None] < 4) == (EAST < 4))
    matrix[0] = matrix[:, 0] = 0
    result = fit(counties(), method, adjacency=matrix)
    assert result.diagnostics.converged
    assert np.isfinite(result.fitted.to_dataarray()).all()
    assert "1 area is an island" in result.summary()
    assert "2 separate pieces" in result.summary()


def test_areas_without_a_response_stay_in_the_graph_and_are_predicted(plain):
    ds, hidden = counties(), np.arange(3, SIDE**2, 7)
    ds["count"][hidden] = np.nan
    result = fit(ds, edges=EDGES)
    assert result.diagnostics.n_dropped == len(hidden)
    assert "81 areas" in result.summary()
    predicted, informed = (each.fitted.isel(county=hidden) for each in (result, plain))
    assert (np.abs(predicted.link - informed.link) < 3 * predicted.link_sd).all()
    assert_allclose(np.corrcoef(predicted.field, informed.field)[0, 1], 1, atol=0.1)
