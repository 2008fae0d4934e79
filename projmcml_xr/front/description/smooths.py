"""What a fit says of its smooths."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from ...numerics.estimation.approximation import Approximation
from ...numerics.rows import Rows
from ...numerics.terms.base import Input, Term
from ...numerics.terms.smooth import Smooth
from ...numerics.uncertainty.freedom import effective_freedom
from .warning_records import WarningRecord
from .wording import number

# A curve that takes more than this share of its basis's degrees of freedom is hardly penalised, so it is the
# basis that limits it.
CROWDED = 0.9
# A grid nearly always passes the sampled values a little. Beyond this share of their range it is warned of.
MARGIN = 0.1


def smooths_of(terms: Iterable[Term]) -> list[Smooth]:
    return [term for term in terms if isinstance(term, Smooth)]


def freedom(at: Approximation) -> xr.Dataset:
    """Over ``term``, each smooth's ``edf`` and the ``max_edf`` of its basis. Both count its lines."""
    if not (terms := smooths_of(at.model.terms)):
        return xr.Dataset()
    lines = np.array([0 if term.cyclic else term.curves for term in terms])
    found = {
        "edf": lines + [effective_freedom(at, term) for term in terms],
        "max_edf": lines + [term.size for term in terms],
    }
    labels = np.array([term.label for term in terms], dtype=object)
    return xr.Dataset({name: ("term", each) for name, each in found.items()}, {"term": labels})


def _span(x: Input) -> str:
    """The least and the greatest value, with enough digits to show the distance between them."""
    digits = max(4, 2 + int(np.log10(max(-x.lower, x.upper) / (x.upper - x.lower))))
    return f"{number(x.lower, digits)} to {number(x.upper, digits)}"


def notes(terms: Iterable[Term]) -> list[str]:
    return [
        f"{term.label} was fitted from {_span(x)}, and beyond that it goes on in a straight line. "
        f"Coefficients of center{x.name.removeprefix('s')} are only its straight part: see effect for the "
        "whole curve."
        for term in smooths_of(terms)
        for x in term.call.inputs[:1]
        if not term.cyclic
    ]


def crowding(edf: dict[str, dict[str, float]]) -> list[str]:
    """A note for each smooth that uses nearly all of its basis."""
    return [
        f"{label} uses nearly all its degrees of freedom. Try a larger k or, if its variable is very skewed, "
        "a smooth of the logarithm."
        for label, each in edf.items()
        if each["edf"] > CROWDED * each["max_edf"]
    ]


def beyond(terms: Iterable[Term], rows: Rows) -> list[WarningRecord]:
    """A warning for each smooth that these rows take far beyond the values that it was fitted to."""
    records = []
    for term in smooths_of(terms):
        x, values = term.call.inputs[0], term.inputs(rows)[0]
        if not term.cyclic and np.any(
            np.abs(values - np.clip(values, x.lower, x.upper)) > MARGIN * (x.upper - x.lower)
        ):
            message = (
                f"Some new values lie well outside those that {term.label} was fitted to, {_span(x)}. There "
                "it goes on in a straight line, which the data cannot check, and whose uncertainty can swamp "
                "a total's interval. Clip those values, or leave their cells out."
            )
            records.append(WarningRecord("ExtrapolationWarning", message))
    return records
