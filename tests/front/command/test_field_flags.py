"""The flags for a lattice's prior, for a kernel's shape, and for time."""

import json

import numpy as np
import pandas as pd
import pytest

import projmcml_xr as pm

FIT = "fit data.nc count~a --method laplace --seed 0 --json"


@pytest.mark.parametrize(
    ("flags", "parameters", "described"),
    [
        ("--lattice y x --prior leroux", ["sigma2", "mixing"], "Leroux prior"),
        (
            "--anisotropic --nu estimate --fixed nu=2",
            ["sigma2", "phi", "nu", "ratio", "angle"],
            "anisotropic",
        ),
        ("--nu inf", ["sigma2", "phi"], "ν = ∞"),
    ],
)
def test_each_flag_reaches_the_model(projmcml, flags, parameters, described):
    found = json.loads(projmcml(f"{FIT} {flags}").out)
    assert list(found["estimates"]) == ["Intercept", "a", *parameters]
    assert described in found["model"]["spatial"]


def test_each_field_has_the_flags_that_follow_its_name(projmcml):
    flags = "--field local --nu 1.5 --field cells --lattice y x --prior leroux --fixed mixing[cells]=0.5"
    found = json.loads(projmcml(f"{FIT} {flags}").out)
    assert list(found["estimates"])[2:] == ["sigma2[local]", "phi[local]", "sigma2[cells]", "mixing[cells]"]
    assert "local: Matérn (ν = 1.5)" in found["model"]["spatial"]
    assert found["estimates"]["mixing[cells]"]["estimate"] == 0.5


def test_the_full_resolution_can_be_asked_for(projmcml):
    found = json.loads(projmcml(f"{FIT} --control projection=neighbours neighbours=8").out)
    assert found["diagnostics"]["projection"] == "neighbours"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--prior bym2", "--prior needs --lattice"),
        ("--lattice y x --anisotropic", "--anisotropic"),
        ("--no-field --anisotropic", "leave out --anisotropic"),
        ("--process iid", "--process needs --time"),
        ("--no-field --time y", "leave out --time"),
        ("--lattice y x --varying a", "--varying needs a field over points"),
        ("--nu 1.5 --field local", "--field"),
        ("--field local --field local", "local"),
        ("--nu estimated", "or 'estimate'"),
    ],
)
def test_a_flag_that_cannot_apply_is_refused(refused, flags, message):
    assert message in refused(f"{FIT} {flags}")


@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")
def test_a_table_with_dates_is_fitted_and_forecast(projmcml, survey):
    table = survey.to_dataframe().reset_index()
    table = table.assign(day=[f"2020-0{1 + row % 3}-15" for row in range(len(table))])
    table.to_csv("table.csv", index=False)
    table.assign(day="2020-05-15").to_csv("later.csv", index=False)
    flags = "--time day --process rw --no-persistent --varying a --fixed phi=0.5 -o timed.nc"
    found = json.loads(projmcml(f"{FIT.replace('data.nc', 'table.csv')} {flags}").out)
    assert list(found["estimates"]) == ["Intercept", "a", "sigma2", "phi", "sigma2_time", "sigma2[a|field]"]
    assert "as a random walk, beside a persistent field" in found["model"]["spatial"]
    assert projmcml("predict timed.nc later.csv -o forecast.csv").status == 0
    expected = pm.open_fit("timed.nc").predict(pd.read_csv("later.csv"))
    for name in "link_sd", "a_coefficient":
        np.testing.assert_allclose(pd.read_csv("forecast.csv")[name], expected[name], rtol=1e-5)
