"""Agreement with fits from a separate dense program, on published and real data."""

import json

import numpy as np
import pandas as pd
import pytest

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")

CASES = [
    "paper_poisson",
    "paper_poisson_rank150",
    "paper_poisson_restricted",
    "paper_binary",
    "paper_lattice",
    "infant",
    "mistletoe_paper_range",
    "mistletoe_rank400",
    "rongelap",
    "rongelap_nugget",
    "loaloa",
    "loaloa_nugget",
]
POSITIVE = ("sigma2", "phi", "tau", "nugget")


@pytest.fixture
def fit_case(data_folder, references):
    def fit(name, **changes):
        case = references[name]
        rows = pd.read_csv(data_folder / case["file"], dtype={"cofips": str})
        rows = rows[rows.split == case["split"]] if case["split"] else rows
        space = dict(case["spatial"])
        if space.pop("kind") == "Matern":
            spatial = pm.Matern(*space.pop("coords"), **space)
        else:
            edges = pd.read_csv(data_folder / space["edges"], dtype=str) if "edges" in space else None
            rows, spatial = rows.set_index(space["dims"]), pm.Lattice(*space["dims"], edges=edges)
        options = {
            key: case[key]
            for key in ("formula", "family", "rank", "trials", "exposure", "fixed")
            if key in case
        }
        return rows.to_xarray().projmcml.fit(**{**options, "spatial": spatial, **changes})

    return fit


def gaps(fit, estimates, errors):
    """Distances in standard errors, on the log scale for positive parameters."""
    found = fit.estimates.estimate.to_series()
    return {
        name: abs(
            np.log(found[name] / value) * value if name.partition("[")[0] in POSITIVE else found[name] - value
        )
        / errors[name]
        for name, value in estimates.items()
    }


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("name", CASES)
def test_mcml_reaches_the_exact_maximum(fit_case, references, name, seed):
    fit, exact = fit_case(name, seed=seed), references[name]["exact"]
    assert fit.diagnostics.converged
    assert max(gaps(fit, exact["estimate"], exact["std_error"]).values()) < 0.15
    for parameter, error in exact["std_error"].items():
        found = float(fit.estimates.std_error.sel(parameter=parameter))
        assert found == pytest.approx(error, rel=0.15 if parameter == "nugget" else 0.07), parameter
    assert float(fit.diagnostics.loglik) == pytest.approx(exact["loglik"], abs=0.25)


@pytest.mark.parametrize("name", CASES)
def test_laplace_reaches_its_own_maximum(fit_case, references, name):
    fit, case = fit_case(name, method="laplace"), references[name]
    assert fit.diagnostics.converged
    assert max(gaps(fit, case["laplace"]["estimate"], case["exact"]["std_error"]).values()) < 0.15
    assert float(fit.diagnostics.loglik) == pytest.approx(case["laplace"]["loglik"], abs=0.25)


@pytest.mark.parametrize("name", ["paper_poisson", "paper_poisson_restricted", "paper_binary", *CASES[-4:]])
def test_nearest_neighbours_agree_with_full_rank(fit_case, name):
    full = fit_case(name, rank="full", seed=1).estimates.to_dataframe()
    fit = fit_case(name, rank="auto", control=pm.Control(projection="neighbours"), seed=1)
    assert fit.diagnostics.converged
    assert max(gaps(fit, full.estimate.to_dict(), full.std_error).values()) < 0.3


@pytest.mark.parametrize("start", [None, {"phi": 35847.78}])
def test_mistletoe_reaches_the_highest_of_its_maxima(fit_case, start):
    fit = fit_case("mistletoe_paper_range", fixed=None, start=start, seed=1)
    assert fit.diagnostics.loglik > -1283.6
    assert 13_000 < fit.estimates.estimate.sel(parameter="phi") < 15_000


def test_the_predicted_field(fit_case, data_folder):
    test = pd.read_csv(data_folder / "paper_poisson.csv").query("split == 'test'").to_xarray()
    expected = pd.read_csv(data_folder / "paper_poisson_prediction.csv").field.to_numpy()
    found = fit_case("paper_poisson", seed=1).predict(test).field.values
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.02


def test_a_restricted_fit_recovers_the_unrestricted_coefficients(fit_case, references):
    found = fit_case("paper_poisson_restricted", seed=1).estimates.unrestricted.to_series()
    exact = references["paper_poisson"]["exact"]
    for name in ("x1", "x2"):
        assert found[name] == pytest.approx(exact["estimate"][name], abs=0.15 * exact["std_error"][name])


def test_the_papers_algorithm_reproduces_its_infant_mortality_table(fit_case, references):
    fit, errors = fit_case("infant", method="park-haran", seed=1), references["infant"]["exact"]["std_error"]
    published = dict(zip(errors, [-5.423, 8.802, 0.004, -0.004, -0.575, -0.077, -0.029, 7.815], strict=True))
    assert fit.diagnostics.converged
    assert fit.diagnostics.ess >= 20 * 50
    for name, value in published.items():  # the table gives three decimals
        found = float(fit.estimates.estimate.sel(parameter=name))
        assert found == pytest.approx(value, abs=0.25 * errors[name] + 0.0005), name


@pytest.fixture
def fit_groups(data_folder):
    """Fits a case with groups and no field, and gives it with its reference."""

    def fit(name, **options):
        files = (data_folder / f"{kind}_reference.json" for kind in ("terms", "families"))
        (case,) = (cases[name] for file in files if name in (cases := json.loads(file.read_text())))
        options |= {key: case[key] for key in ("formula", "family", "weights") if key in case}
        return pm.fit(pd.read_csv(data_folder / case["file"]), spatial=False, **options), case

    return fit


@pytest.mark.parametrize("name", ["grouseticks", "weighted_slopes"])
def test_groups_by_laplace_reach_its_maximum(fit_groups, name):
    fit, case = fit_groups(name, method="laplace")
    assert fit.diagnostics.converged
    assert max(gaps(fit, case["laplace"]["estimate"], case["laplace"]["std_error"]).values()) < 0.05
    assert float(fit.diagnostics.loglik) == pytest.approx(case["laplace"]["loglik"], abs=0.03)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_groups_by_default_reach_the_exact_maximum(fit_groups, seed):
    fit, case = fit_groups("grouseticks", seed=seed)
    exact = case["exact"]
    assert fit.diagnostics.converged
    assert max(gaps(fit, exact["estimate"], exact["std_error"]).values()) < 0.3
    assert fit.estimates.std_error.to_series().to_dict() == pytest.approx(exact["std_error"], rel=0.15)
    assert float(fit.diagnostics.loglik) == pytest.approx(exact["loglik"], abs=0.5)
