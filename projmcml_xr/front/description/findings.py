"""Reasons to doubt a fit, in plain words."""

import os
import sys
import warnings
from collections.abc import Iterable

from ... import errors
from ...numerics.uncertainty.inference import Edge
from .specification import Finding

# The importance of an omitted component, σ²·λ·w̄, from which the data plainly sees it.
VISIBLE = 1.0

_EDGES = {
    "long": "The range phi lies beyond the extent of the sites, at the boundary of what they can show, so "
    "neither it nor sigma2 has an interval. Add a trend to the formula, or fix phi.",
    "short": "The range phi lies below the spacing of the sites, at the boundary of what they can show, so "
    "it has no interval. If a higher rank gives the same, the field acts as independent noise: consider "
    "nugget=True, or family='negative_binomial'.",
    "no signal": "The data shows little or no spatial signal: {names} at or near the boundary, with no "
    "interval. A model without a field describes this data about as well.",
    "low": "{names} at or near the boundary of zero, with no confident interval. The model without it fits "
    "about as well.",
    "high": "{names} at the upper boundary of the search, with no interval. Check for outliers and for "
    "separation.",
    "flat": "{names} not identified by this data, and treated as at a boundary, with no interval. Fix it, "
    "or simplify the model.",
}


def at_edges(edges: dict[str, Edge]) -> list[Finding]:
    """One finding for each kind of boundary, naming the parameters at it."""
    found = []
    for edge in dict.fromkeys(edges.values()):
        names = [name for name, other in edges.items() if other == edge]
        subject = " and ".join(names) + (" is" if len(names) == 1 else " are")
        found.append(Finding("BoundaryWarning", _EDGES[edge].format(names=subject)))
    return found


def of_separation(columns: Iterable[str]) -> list[Finding]:
    if not (names := ", ".join(columns)):
        return []
    message = (
        f"Separation by {names}: some responses are predicted perfectly, or are all zero, so no "
        "finite estimate exists and the standard error means nothing. Merge or drop the level or column."
    )
    return [Finding("SeparationWarning", message)]


def of_rank(rank: int, importance: float, capped: bool, wanted: int | None) -> list[Finding]:
    """A finding if a component of this `importance` was left out. `wanted` is the rank that would do."""
    if importance < (0.4 if capped else VISIBLE):
        return []
    enough = f"About rank {wanted:,} would hold it. " if wanted and wanted > rank else ""
    remedy = (
        "The cap on cost set this rank; raise it with Control(max_rank=...)."
        if capped
        else "Raise the rank, or use rank='auto'."
    )
    message = (
        f"Rank {rank:,} leaves out spatial signal that the data can see, so the map is too smooth, "
        f"the field's parameters may be biased and intervals too narrow. {enough}{remedy}"
    )
    return [Finding("RankWarning", message)]


def warn(findings: Iterable[Finding]) -> None:
    """Raise each as a warning that points at the caller's own line."""
    for finding in findings:
        category = getattr(errors, finding.category, None)
        known = isinstance(category, type) and issubclass(category, errors.FitWarning)
        warnings.warn(finding.message, category if known else errors.FitWarning, stacklevel=_outside())


def _outside() -> int:
    """The stack level, for `warn`, of the first frame outside the package."""
    package, frame, level = os.path.dirname(errors.__file__), sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
