"""Fits side by side."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeVar

import numpy as np
import xarray as xr

from ...errors import DataError
from ...labelled.rows.audit import same_pairing
from ..description import warning_records
from ..description.warning_records import WarningRecord
from ..description.wording import described
from ..fit import Fit
from . import nesting

Name = TypeVar("Name", bound=Hashable)

_COPIED = ("loglik", "loglik_mc_error", "n_parameters", "aic", "bic", "rank", "converged")

# The responses that have a probability rather than a density, by the family's support.
_MEASURES = {"counts": "all", "positive counts": "all", "successes": "all", "non-negative": "zeros"}

# What two fits must agree on, and what to say if they do not.
_SHARED: tuple[tuple[Callable[[Fit], object], str], ...] = (
    (
        lambda fit: fit._specification.response_fingerprint,
        "they have other responses, trials or rows. A covariate with missing values drops rows from the "
        "models that use it, so drop those rows for all.",
    ),
    (
        lambda fit: _measures(fit),
        "one gives probabilities, of counts or of zeros, where the other gives a continuous density.",
    ),
    (
        lambda fit: {part._specification.options.reml for part in fit._by_prefix.values()},
        "only one is by REML. Fit both with reml=False.",
    ),
    (
        lambda fit: fit._specification.options.method == "laplace",
        "only one is by the Laplace approximation, whose error would count as a difference. Use one method.",
    ),
)


def compare(fits: Mapping[Name, Fit] | Iterable[Fit]) -> xr.Dataset:
    """Compare fits to the same responses by their likelihoods.

    Parameters
    ----------
    fits : mapping or sequence of Fit
        The keys name the models. Those of a sequence are numbered from 0.

    Returns
    -------
    xarray.Dataset
        Over ``model``, in the order given: ``loglik``, ``loglik_mc_error``, ``n_parameters``, ``aic``,
        ``bic``, ``delta_aic``, the Akaike ``weight``, the field's ``rank``, and ``converged``. A fit that
        has others nested in it also has the likelihood-ratio ``p_value`` against the largest of them, which
        the coordinate ``nested`` names.

    Raises
    ------
    DataError
        If the likelihoods are not comparable: other responses or rows, counts against a continuous density,
        REML against maximum likelihood or with other covariates, or Laplace against Monte Carlo.

    Warns
    -----
    FitWarning
        If a fit has not converged, or Monte Carlo error could change which is best.
    """
    named = _named(fits)
    _check_comparable(named)
    columns = {name: np.array([fit.diagnostics[name].item() for fit in named.values()]) for name in _COPIED}
    columns["delta_aic"] = columns["aic"] - columns["aic"].min()
    odds = np.exp(-columns["delta_aic"] / 2)
    columns["weight"] = odds / odds.sum()
    warning_records.warn(_warnings(list(named), columns))
    order = (*_COPIED[:5], "delta_aic", "weight", *_COPIED[5:])
    labels = np.array(list(named), dtype=object if isinstance(fits, Mapping) else int)
    ds = xr.Dataset({name: ("model", columns[name]) for name in order}, {"model": labels})
    ds = _with_tests(ds, named)
    first, *others = (fit._specification.provenance() for fit in named.values())
    return described(ds, {key: value for key, value in first.items() if all(o[key] == value for o in others)})


def _measures(fit: Fit) -> object:
    """Which responses have a probability: for every row, or else for each kind of row."""
    kinds = fit._specification.recipe.kinds
    if kinds is None:
        return _MEASURES.get(fit._specification.options.family.whole_support)
    found = {level: _MEASURES.get(each) for level, each in zip(kinds.levels, kinds.supports, strict=True)}
    return found if len(set(found.values())) > 1 else found.popitem()[1]


def _with_tests(ds: xr.Dataset, named: dict[str | int, Fit]) -> xr.Dataset:
    values, against = np.full(len(named), np.nan), np.full(len(named), "", object)
    for place, large in enumerate(named.values()):
        if within := [name for name, small in named.items() if nesting.is_nested(small, large)]:
            name = max(within, key=lambda each: float(named[each].diagnostics.n_parameters))
            values[place], against[place] = nesting.p_value(named[name], large), str(name)
    said = {"long_name": "likelihood-ratio p-value against the nested model"}
    return ds.assign(p_value=("model", values, said)).assign_coords(nested=("model", against))


def _named(fits: object) -> dict[str | int, Fit]:
    if isinstance(fits, Mapping):
        named: dict[str | int, Fit] = {str(name): fit for name, fit in fits.items()}
        if len(named) < len(fits):
            raise DataError(f"The names of the fits must differ as text, which {list(fits)} do not.")
    else:
        named = dict(enumerate(fits)) if isinstance(fits, Iterable) else {}
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise DataError(
            "compare takes a mapping or a sequence of fits, as in compare({'a': fit, 'b': other})."
        )
    return named


def _check_comparable(named: dict[str | int, Fit]) -> None:
    for (first_name, first), (name, fit) in itertools.combinations(named.items(), 2):
        reasons = [reason for key, reason in _SHARED if key(fit) != key(first)]
        if not reasons and not same_pairing(*(each._specification.recipe.pairings for each in (first, fit))):
            reasons = [
                "they have other responses, in that the same values lie on other rows. Fit both to the same "
                "data, with its rows in the same order."
            ]
        if not reasons and first._specification.options.reml and not _same_mean(first, fit):
            reasons = ["REML fits must have the same covariates and offsets. Fit both with reml=False."]
        if reasons:
            raise DataError(
                f"The likelihoods of fits {first_name!r} and {name!r} differ in kind: {reasons[0]}"
            )


def _same_mean(first: Fit, second: Fit) -> bool:
    """Whether the coefficients that REML integrates out are the same ones, in the same units."""
    (terms, gram), (other_terms, other_gram) = _mean_structure(first), _mean_structure(second)
    scale = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    return terms == other_terms and bool(np.all(np.abs(gram - other_gram) <= 1e-6 * scale))


def _mean_structure(fit: Fit) -> tuple[object, np.ndarray]:
    recipe, fixed = fit._specification.recipe, fit._specification.options.fixed
    root = np.linalg.inv(fit._surface.whitening)[:, np.argsort(recipe.columns)]
    columns = {name: fixed.get(name) for name in recipe.columns}
    return (columns, sorted(each.text for each in recipe.parsed.offsets), recipe.exposure), root.T @ root


def _warnings(names: list[str | int], columns: dict[str, np.ndarray]) -> list[WarningRecord]:
    found = []
    if stray := [name for name, done in zip(names, columns["converged"], strict=True) if not done]:
        message = (
            f"The fits {stray} have not converged, so their likelihoods may be too low. See their summaries."
        )
        found.append(WarningRecord("ConvergenceWarning", message))
    if len(names) > 1:
        best, second = np.argsort(columns["aic"], kind="stable")[:2]
        gap, error = columns["delta_aic"][second], 2 * np.hypot(*columns["loglik_mc_error"][[best, second]])
        if gap < 2 * error:
            message = (
                f"The AIC of fits {names[best]!r} and {names[second]!r} differs by {gap:.2g}, which is "
                f"within Monte Carlo error (±{2 * error:.2g}). Treat them as tied, or raise Control(ess=...)."
            )
            found.append(WarningRecord("FitWarning", message))
    return found
