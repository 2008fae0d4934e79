"""How results are put to people: every variable, declared once, and numbers and names as they are read."""

import math
import unicodedata
from collections.abc import Mapping

import xarray as xr

from ...version import __version__

CONVENTIONS = "CF-1.10"
LONG_NAMES = {
    "estimate": "maximum likelihood estimate",
    "std_error": "standard error",
    "mc_error": "Monte Carlo standard error of the estimate",
    "lower": "lower limit of the interval",
    "upper": "upper limit of the interval",
    "p_value": "two-sided p-value against zero",
    "boundary": "whether at the edge of what the data identifies",
    "unrestricted": "coefficient of the unrestricted model",
    "covariance": "covariance of the estimates",
    "converged": "whether every stopping rule was met",
    "loglik": "log-likelihood",
    "loglik_mc_error": "Monte Carlo standard error of the log-likelihood",
    "aic": "Akaike information criterion",
    "bic": "Bayesian information criterion",
    "n_obs": "observations: the rows used, times their weights",
    "n_rows": "rows used",
    "n_dropped": "rows left out",
    "n_parameters": "parameters estimated",
    "rank": "components of the field",
    "variance_explained": "share of the field's variance that the rank keeps",
    "ess": "smallest effective sample size",
    "rhat": "largest split R-hat",
    "acceptance": "share of proposals accepted",
    "history_estimate": "estimate after each round",
    "history_gain": "log-likelihood gained in each round",
    "history_ess": "effective sample size in each round",
    "history_draws": "draws in each round",
    "delta": "coefficients of the random terms' components",
    "field": "spatial field",
    "field_sd": "standard deviation of the spatial field",
    "link": "linear predictor",
    "link_sd": "standard deviation of the linear predictor",
    "response": "predicted mean",
    "response_lower": "lower limit of the predicted mean",
    "response_upper": "upper limit of the predicted mean",
    "edf": "effective degrees of freedom of the smooth",
    "max_edf": "degrees of freedom of the smooth's basis",
    "curve_statistic": "twice the log-likelihood ratio against no curve",
    "presence": "probability of a response above zero",
    "observed_lower": "lower limit of a new observation",
    "observed_upper": "upper limit of a new observation",
    "exceedance": "probability that the mean exceeds the threshold",
    "replicates": "estimates from simulated data",
    "failed": "whether the fit failed",
    "bias": "mean of the replicates less the estimate",
    "delta_aic": "AIC above the lowest",
    "weight": "Akaike weight",
    "n_cells": "cells predicted",
    "n_missing": "cells that could not be predicted",
    "log_density": "log predictive density of the response",
    "fold": "fold in which the row was held out",
    "fold_score": "mean log predictive density in the fold",
    "statistic": "chi-squared statistic",
    "df": "parameters tested",
    "score": "mean log predictive density",
    "quantile": "place of the response in its predictive distribution when held out",
    "predicted_over_observed": "total predicted for the held-out rows over their observed total",
    "predicted_over_observed_lower": "lower limit of the 95% interval of that ratio",
    "predicted_over_observed_upper": "upper limit of the 95% interval of that ratio",
    "log_std_error": "standard error of the logarithm",
    "draws": "joint draws",
}


def described(ds: xr.Dataset, attrs: Mapping[str, object]) -> xr.Dataset:
    """The Dataset with these global attributes, and each variable with its long name."""
    for name, variable in ds.data_vars.items():
        variable.attrs.setdefault("long_name", LONG_NAMES.get(str(name), str(name)))
    return ds.assign_attrs(attrs)


def origin(seed: int) -> dict[str, int | str]:
    """The attributes that make a result repeatable. netCDF has no integers above 64 bits."""
    return {"seed": seed if seed < 2**63 else str(seed), "projmcml_version": __version__}


# Controls, format characters such as the bidirectional overrides, lone surrogates, and line separators.
_UNSAFE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})


def inert(text: object) -> str:
    """Text from users' data, with whatever could steer a terminal written as an escape."""
    return "".join(
        each.encode("unicode_escape").decode() if unicodedata.category(each) in _UNSAFE else each
        for each in str(text)
    )


def columns_of(text: str) -> int:
    """The width of inert text in a terminal."""
    visible = (each for each in text if not unicodedata.combining(each))
    return sum(2 if unicodedata.east_asian_width(each) in "WF" else 1 for each in visible)


def number(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, with an exponent only at the extremes. NaN is blank."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    return f"{value:,.{max(0, digits - 1 - exponent)}f}" if -3 <= exponent < 7 else scientific


def probability(value: float) -> str:
    """A p-value."""
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
