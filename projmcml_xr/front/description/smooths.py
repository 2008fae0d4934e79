"""What a fit says of its smooths."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from ...labelled.formulas.smooths import MOST_K
from ...labelled.rows.effects import straight_parts
from ...numerics.bases.curves import Curves
from ...numerics.estimation.approximation import Approximation
from ...numerics.estimation.problem import Problem
from ...numerics.rows import Array, Rows
from ...numerics.terms.base import Term
from ...numerics.uncertainty.freedom import effective_freedom
from ...numerics.uncertainty.omission import omission_statistic
from .specification import Specification
from .warning_records import WarningRecord
from .wording import number

# A curve that takes more than this share of its basis's degrees of freedom is hardly penalised, so it is the
# basis that limits it.
CROWDED = 0.9
# A grid nearly always passes the sampled values a little. Beyond this share of their range it is warned of.
MARGIN = 0.1
# A variable whose mean lies in this lowest share of its range leaves most of an even basis to a few rows.
SKEWED = 0.25


def smooths_of(terms: Iterable[Term]) -> list[Term]:
    return [term for term in terms if isinstance(term.basis, Curves)]


def curves_of(term: Term) -> Curves:
    assert isinstance(term.basis, Curves)
    return term.basis


def line_columns(specification: Specification, term: Term) -> list[int]:
    """The design's columns that hold its straight lines, but for those whose coefficients are fixed."""
    recipe = specification.recipe
    columns = recipe.term_columns.get(straight_parts(recipe).get(term.name, ""), ())
    return [each for each in columns if recipe.columns[each] not in specification.options.fixed]


def diagnostics(at: Approximation, problem: Problem, specification: Specification) -> xr.Dataset:
    """Over ``term``, each smooth's ``edf``, ``max_edf`` and ``curve_statistic``. All count its lines."""
    if not (terms := smooths_of(at.model.terms)):
        return xr.Dataset()
    lines = np.array([0 if curves_of(term).cyclic else curves_of(term).curves for term in terms])
    found = {
        "edf": lines + [effective_freedom(at, term) for term in terms],
        "max_edf": lines + [term.size for term in terms],
        "curve_statistic": [
            omission_statistic(at, problem, term, line_columns(specification, term)) for term in terms
        ],
    }
    labels = np.array([term.name for term in terms], dtype=object)
    return xr.Dataset({name: ("term", each) for name, each in found.items()}, {"term": labels})


def _span(first: float, second: float) -> str:
    """Two values, with enough digits to show the distance between them."""
    ratio = max(abs(first), abs(second)) / abs(second - first) if first != second else 1
    digits = max(4, 2 + int(np.log10(ratio)))
    return f"{number(first, digits)} to {number(second, digits)}"


def notes(terms: Iterable[Term]) -> list[str]:
    return [
        f"{term.name} was fitted from {_span(x.lower, x.upper)}, and beyond that it goes on in a straight "
        f"line. Coefficients of center{x.name.removeprefix('s')} are only its straight part: see effect for "
        "the whole curve."
        for term in smooths_of(terms)
        for x in curves_of(term).call.inputs[:1]
        if not curves_of(term).cyclic
    ]


def crowding(term: Term, label: str, edf: float, max_edf: float) -> list[str]:
    """A note if a smooth uses nearly all of its basis, and another basis could do better."""
    if edf <= CROWDED * max_edf or not curves_of(term).has_room:
        return []
    x = curves_of(term).call.inputs[0]
    values, counts = x.distribution
    skewed = np.average(values, weights=counts) - x.lower < SKEWED * (x.upper - x.lower)
    remedies = []
    if curves_of(term).k < MOST_K:
        remedies.append("a larger k")
    if skewed and x.lower > 0 and not curves_of(term).cyclic:
        remedies.append("a smooth of the logarithm, since its variable is skewed")
    advice = f" Try {', or '.join(remedies)}." if remedies else ""
    return [f"{label} uses nearly all its degrees of freedom, so the curve may be too stiff.{advice}"]


def beyond(terms: Iterable[Term], rows: Rows) -> list[WarningRecord]:
    """A warning for each curve that these rows take far from the values that it was fitted to."""
    remedy = (
        "Its uncertainty there can swamp a total's interval. Clip those values, or leave their cells out."
    )
    return [
        WarningRecord("ExtrapolationWarning", f"Some new values lie {where} {remedy}")
        for term in smooths_of(terms)
        for where in _unsampled(term, *curves_of(term).call.read(rows))
    ]


def beyond_in_effect(term: Term, inputs: Array) -> list[WarningRecord]:
    """The same for an effect, whose values span the rows of all levels and all seasons."""
    return [
        WarningRecord("ExtrapolationWarning", f"Part of this effect lies {where} Disregard that part.")
        for where in _unsampled(term, *inputs)
    ]


def _unsampled(term: Term, x: Array, level: Array | None = None) -> Iterator[str]:
    """For each curve with values deep in a stretch that had no rows, where that is."""
    for curve, gaps in enumerate(curves_of(term).gaps):
        own, name = x, term.name
        if level is not None:
            factor = curves_of(term).call.inputs[1]
            own, name = x[level == curve], f"{name} for {factor.name} = {factor.levels[curve]!r}"
        starts, ends = gaps.T
        if curves_of(term).cyclic:
            own = starts[0] + (own - starts[0]) % curves_of(term).period
            sampled = curves_of(term).period - np.max(ends - starts)
        else:
            sampled = starts[1] - ends[0]
        gap = np.searchsorted(starts, own, side="right") - 1
        far = gap[np.minimum(own - starts[gap], ends[gap] - own) > MARGIN * sampled]
        if not len(far):
            continue
        if curves_of(term).cyclic:
            start, end = gaps[far.min()]
            wrapped = end - curves_of(term).period if far.min() == len(gaps) - 1 else end
            yield (
                f"in a part of the period where {name} had no data, from {_span(start, wrapped)}. "
                "There the curve is only a guess."
            )
        else:
            yield (
                f"well outside the values that {name} was fitted to, {_span(ends[0], starts[1])}. There "
                "it goes on in a straight line, which the data cannot check."
            )
