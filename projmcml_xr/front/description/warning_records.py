"""Reasons to doubt a fit, in plain words."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ... import errors
from ...numerics.estimation.approximation import Approximation, Rival
from ...numerics.estimation.search import STEP
from ...numerics.parameters import Boundary, Parameter
from ...numerics.policy import Policy
from ...numerics.resolution.ladder import Shortfall
from .wording import number

# The signal-to-noise ratio of an omitted component from which the data plainly sees it.
VISIBLE = 1.0
# A second maximum within this of the first would lie inside a 95% likelihood-ratio interval.
NEARLY_AS_HIGH = 1.92


@dataclass(frozen=True)
class Verdict:
    """What a check of the model says and, if it has failed, what to try."""

    name: str
    message: str


@dataclass(frozen=True)
class WarningRecord:
    """A warning as it is kept with a fit: the name of its class, and what to do about it."""

    category: str
    message: str


def of_boundaries(
    parameters: tuple[Parameter, ...],
    boundaries: dict[int, Boundary],
    message: Callable[[Parameter, Boundary], str],
) -> list[WarningRecord]:
    """One for each kind of advice, naming the parameters that it applies to."""
    named: dict[str, list[str]] = {}
    for place, boundary in sorted(boundaries.items()):
        named.setdefault(message(parameters[place], boundary), []).append(parameters[place].name)
    subjects = {
        text: " and ".join(names) + (" is" if len(names) == 1 else " are") for text, names in named.items()
    }
    return [
        WarningRecord("BoundaryWarning", text.format(names=names)) for text, names in subjects.items() if text
    ]


def of_rivals(found: Approximation, boundaries: dict[int, Boundary]) -> tuple[list[WarningRecord], list[str]]:
    """A warning if a distant maximum is nearly as high, and a note if a mere bump beside the estimate is."""

    def said(rival: Rival) -> str:
        parameter = found.model.parameters[rival.place]
        return (
            f"The likelihood has a second maximum in {parameter.name}, near "
            f"{number(parameter.transform.natural(rival.value), 3)}, that is nearly as high: about "
            f"{abs(rival.gap):.1f} lower. The intervals describe only the first. See "
            f"fit.profile({parameter.name!r}), or fit again with it fixed at the other."
        )

    close = [
        each for each in found.rivals if each.gap < NEARLY_AS_HIGH and boundaries.get(each.place) != "absent"
    ]
    distant = [each for each in close if abs(each.value - found.psi.theta[each.place]) > STEP]
    if distant:
        return [WarningRecord("BoundaryWarning", said(distant[0]))], []
    return [], [said(each) for each in close[:1]]


def of_exact_fit(exact: bool) -> list[WarningRecord]:
    message = (
        "The covariates give the response exactly, but for rounding, so whatever else was fitted describes "
        "only that rounding. Check that the response was not computed from them, as a change of units is."
    )
    return [WarningRecord("FitWarning", message)] * exact


def of_separation(columns: Iterable[str]) -> list[WarningRecord]:
    if not (names := ", ".join(columns)):
        return []
    if names == "Intercept":
        message = (
            "Separation by the random terms: they predict nearly every response perfectly, so the "
            "intercept and their variances can grow without end. Fix a variance, or gather more of the "
            "rarer outcome."
        )
        return [WarningRecord("SeparationWarning", message)]
    message = (
        f"Separation by {names}: some responses are predicted perfectly, or are all zero, so no "
        "finite estimate exists and the standard error means nothing. Predictions hold it at its limit, so "
        "their intervals are too narrow there. Merge or drop the level or column."
    )
    return [WarningRecord("SeparationWarning", message)]


def of_rank(
    field_name: str, rank: int, shortfall: Shortfall, by_rule: bool, remedy: str
) -> list[WarningRecord]:
    """A warning if the rank leaves out what the data can see."""
    capped, needed = shortfall.capped and by_rule, shortfall.needed
    if shortfall.signal_to_noise < (Policy.needed_ratio if capped else VISIBLE):
        return []
    enough = f"About rank {needed:,} would hold it. " if needed and needed > rank else ""
    whose = f" of the field {field_name!r}" if field_name else ""
    message = (
        f"Rank {rank:,}{whose} leaves out spatial signal that the data can see, so the map is too smooth, "
        f"the field's parameters may be biased and intervals too narrow. {enough}{remedy}"
    )
    return [WarningRecord("RankWarning", message)]


def warn(records: Iterable[WarningRecord]) -> None:
    """Raise each as a warning that points at the caller's own line."""
    for record in records:
        category = getattr(errors, record.category, None)
        known = isinstance(category, type) and issubclass(category, errors.FitWarning)
        warnings.warn(record.message, category if known else errors.FitWarning, stacklevel=_outside())


def _outside() -> int:
    """The stack level, for `warn`, of the first frame outside the package."""
    package, frame, level = os.path.dirname(errors.__file__), inspect.currentframe(), 0
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
