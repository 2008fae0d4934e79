"""The two parts of a hurdle model: their options, their seeds, and their tables side by side."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from ...errors import DataError
from ...labelled.rows.recipe import Recipe
from ...labelled.rows.training import Training, digest
from ...labelled.tables.faults import listed
from ...numerics.calls import SMOOTH
from ...numerics.families import find_family
from ..description.specification import Options, Specification
from ..description.warning_records import WarningRecord
from ..description.wording import described
from ..result import Result

PRESENCE, POSITIVE = "presence", "positive"
# What starts the name of a parameter or a term of the presence part.
PREFIX = "presence/"

# How each diagnostic of the whole follows from those of the parts.
_COMBINED: dict[str, Any] = {
    "converged": np.all,
    "loglik": np.sum,
    "loglik_mc_error": np.linalg.norm,
    "n_parameters": np.sum,
    "rank": np.max,
    "rhat": np.fmax.reduce,
    **dict.fromkeys(("variance_explained", "ess", "acceptance"), np.fmin.reduce),
}


@dataclass(frozen=True)
class Whole:
    """The hashes of the whole model and its responses, which neither part has. The fields are stored keys."""

    fingerprint: str
    response_fingerprint: str
    model_fingerprint: str
    pairings: dict[str, str]

    @staticmethod
    def of(own: Specification) -> "Whole":
        return Whole(own.fingerprint, own.response_fingerprint, own.model_fingerprint, own.recipe.pairings)


def part_options(options: Options) -> dict[str, Options]:
    """Each part's family, and the values that were given for its parameters."""

    def own(values: Mapping[str, float], presence: bool) -> dict[str, float]:
        return {key.removeprefix(PREFIX): values[key] for key in values if key.startswith(PREFIX) == presence}

    return {
        part: replace(
            options,
            family=family,
            fixed=own(options.fixed, part == PRESENCE),
            start=own(options.start, part == PRESENCE),
        )
        for part, family in ((PRESENCE, find_family("binomial")), (POSITIVE, options.family))
    }


def part_seed(part: str, seed: int) -> int:
    """The parts must share no random numbers, or their simulations and their totals would be correlated."""
    return int(digest(part, seed)[:8], 16) if part == PRESENCE else seed


def check_levels(whole: Training, positive: Training) -> None:
    """Raise if a fixed factor, or a smooth's, has a level of which the positive part would know nothing."""
    known = _factors(positive.recipe)
    for name, levels in _factors(whole.recipe).items():
        if absent := [each for each in levels if each not in known[name]]:
            raise DataError(
                f"The response is always zero where {name} is {listed(absent)}, so the positive part has no "
                "estimate there. Merge those levels with others, or make the factor a group, as in (1|g)."
            )


def _factors(recipe: Recipe) -> dict[str, tuple[Any, ...]]:
    """The levels of each factor at whose other levels nothing can be predicted."""
    by = (each for call in recipe.calls if call.function == SMOOTH for each in call.inputs[1:])
    return recipe.levels | {each.name: each.levels for each in by}


def prefixed(ds: xr.Dataset, dim: str) -> xr.Dataset:
    """A table of the presence part, with the names along `dim` as the whole model has them."""
    return ds.assign_coords({dim: np.array([PREFIX + str(each) for each in ds[dim].values], dtype=object)})


def side_by_side(presence: xr.Dataset, positive: xr.Dataset, dim: str) -> xr.Dataset:
    """The positive part's table, and then the presence part's."""
    return xr.concat([positive, prefixed(presence, dim)], dim, data_vars="all", combine_attrs="override")


def joined(
    presence: Result, positive: Result, whole: Whole
) -> tuple[xr.Dataset, xr.DataArray, xr.Dataset, xr.Dataset, Specification]:
    """The first five fields of the whole model's `Result`."""
    specification = _specification(presence._specification, positive._specification, whole)
    estimates = side_by_side(presence.estimates, positive.estimates, "parameter")
    coords = dict.fromkeys(positive.covariance.dims, estimates.parameter.values)
    matrix = linalg.block_diag(positive.covariance.values, presence.covariance.values)
    covariance = xr.DataArray(matrix, coords, tuple(coords), "covariance", positive.covariance.attrs)
    diagnostics = _diagnostics(presence.diagnostics, positive.diagnostics, specification.warnings)
    return estimates, covariance, diagnostics, positive.draws, specification


_UNLIKE_FIELDS = (
    "The parts chose different covariances, and the line on space describes the positive part's. "
    "A covariance that you state applies to both."
)


def _specification(first: Specification, second: Specification, whole: Whole) -> Specification:
    """The positive part's, with the fixed values, the warnings, the checks and the notes of both."""
    fixed = second.options.fixed | {PREFIX + name: value for name, value in first.options.fixed.items()}
    parts = ((PRESENCE, first), (POSITIVE, second))
    return replace(
        second,
        recipe=replace(second.recipe, dropped=first.recipe.dropped, pairings=whole.pairings),
        options=replace(second.options, fixed=fixed),
        fingerprint=whole.fingerprint,
        response_fingerprint=whole.response_fingerprint,
        model_fingerprint=whole.model_fingerprint,
        warnings=tuple(
            WarningRecord(each.category, f"In the {part} part: {_named(part, each.message)}")
            for part, own in parts
            for each in own.warnings
        ),
        checks=tuple(
            replace(each, message=f"In the {part} part: {each.message}")
            for part, own in parts
            for each in own.checks
        ),
        notes=(
            f"Parameters that start with {PREFIX} describe the log odds that the response is above zero. The "
            "others describe the response where it is.",
            *(f"In the {part} part: {_named(part, note)}" for part, own in parts for note in own.notes),
            *[_UNLIKE_FIELDS] * (_described(first) != _described(second)),
        ),
    )


def _described(specification: Specification) -> list[str]:
    return [each.locator.description for each in specification.recipe.fields]


def _named(part: str, message: str) -> str:
    """A part's message, whose suggested calls name parameters as the whole model does."""
    return re.sub(r"(profile\(|fixed=\{)'", rf"\1'{PREFIX}", message) if part == PRESENCE else message


def _diagnostics(presence: xr.Dataset, positive: xr.Dataset, warnings: Sequence[WarningRecord]) -> xr.Dataset:
    """The likelihood is the product of the parts'. Their searches have no history in common."""
    found: dict[Any, Any] = {
        name: how([presence[name].item(), positive[name].item()]) for name, how in _COMBINED.items()
    }
    found |= {name: presence[name].item() for name in ("n_obs", "n_rows", "n_dropped")}
    for name, price in (("aic", 2), ("bic", np.log(found["n_obs"]))):
        found[name] = price * found["n_parameters"] - 2 * found["loglik"]
    smoothed = [
        each
        for each in (positive, prefixed(presence, "term") if "edf" in presence else presence)
        if "edf" in each
    ]
    if smoothed:
        names = [name for name, each in smoothed[0].data_vars.items() if each.dims == ("term",)]
        found |= xr.concat([each[names] for each in smoothed], "term").data_vars
    return described(xr.Dataset(found), positive.attrs | {"warnings": "\n".join(e.message for e in warnings)})
