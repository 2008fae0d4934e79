"""The mean response along one covariate or over one group, with all else held."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy import special

from ...labelled.rows.effects import HeldRows, held_rows
from ...numerics.calls import SMOOTH
from ...numerics.prediction import maps
from ...numerics.rows import Array
from ...numerics.terms.base import Term
from ..result import Result

# The coverage of the interval that reaches one standard error each way.
ONE_ERROR = float(special.erf(np.sqrt(0.5)))


def along(
    fit: Result, varied: dict[str, Array], level: float
) -> tuple[tuple[Array, ...], dict[str, Hashable]]:
    """At these values of some covariates: the estimate, its error and its limits; and the others' values."""
    found = held_rows([each._specification.recipe for each in fit._parts], varied)
    return _means(fit, found, level, None), found.held


def over_levels(
    fit: Result, term: Term, setting: Array, codes: Array, level: float
) -> tuple[tuple[Array, ...], dict[str, Hashable]]:
    """The same over the levels of a group's term, whose codes are those of the model's last part.

    The term's other inputs have this `setting`.
    """
    assert term.call is not None
    found = held_rows([each._specification.recipe for each in fit._parts], {}, len(codes))
    for part, rows in zip(fit._parts, found.rows, strict=True):
        if (own := next((each.call for each in part._surface.terms if each.name == term.name), None)) is None:
            continue
        first, *others = own.inputs
        if first.levels:
            places = {each: place for place, each in enumerate(first.levels)}
            rows.inputs[:, first.column] = [places[each] for each in term.call.inputs[0].levels]
        else:
            rows.inputs[:, first.column] = codes
        rows.inputs[:, [each.column for each in others]] = setting
    return _means(fit, found, level, term.name), found.held


def _means(fit: Result, found: HeldRows, level: float, group: str | None) -> tuple[Array, ...]:
    surfaces = []
    for whole in (each._surface for each in fit._parts):
        kept = [
            each for each in whole.terms if each.call and (each.call.function == SMOOTH or each.name == group)
        ]
        surfaces.append(replace(whole.with_only(kept), alternatives=(), widening=None))
    moments = [surface.moments(rows) for surface, rows in zip(surfaces, found.rows, strict=True)]
    describe = maps.of_one_part if len(surfaces) == 1 else maps.of_hurdle
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        wanted, narrow = (
            describe(surfaces, found.rows[-1], moments, each, np.empty(0), False)[0][4:7]
            for each in (level, ONE_ERROR)
        )
    return wanted[0], (narrow[2] - narrow[1]) / 2, wanted[1], wanted[2]
