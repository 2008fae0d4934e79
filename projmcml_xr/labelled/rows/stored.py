"""The attributes of a recipe as JSON holds them, checked as they are read."""

import math
from collections.abc import Mapping
from typing import Any

from ...errors import DataError
from ..formulas.design import Levels
from ..formulas.dispersion import Dispersion
from ..formulas.formula import FIRST_GRAMMAR, GRAMMAR
from ..formulas.inputs import Combinations
from ..formulas.kinds import Kinds
from ..formulas.outcome import PARTS, SUPPORTS
from ..space.systems import System
from .fields import FieldRecipe, Fields
from .summing import Summing

# Those that are stored as they are.
STORED_KEYS = (
    *("formula", "grammar", "support", "trials", "exposure", "weights", "response_attrs", "tolerance"),
    *("levels", "states", "outcomes", "groups", "bounds", "ungrouped", "spans", "dropped", "pairings"),
    "sampled",
)

# What a recipe means by leaving a key out, as those of the first format do.
_DEFAULTS: dict[str, Any] = {
    "grammar": FIRST_GRAMMAR,
    "weights": None,
    "groups": {},
    "bounds": {},
    "ungrouped": {},
    "spans": {},
    "sampled": {},
    "dropped": [],
    "pairings": {},
    "crs": None,
    "part": None,
    "beside": [],
    "kinds": None,
    "dispersion": None,
    "summing": None,
}


def arguments_from_json(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Recipe`. Damage raises whichever built-in error it runs into."""
    stored = _DEFAULTS | dict(stored)
    if stored["grammar"] not in range(FIRST_GRAMMAR, GRAMMAR + 1):
        raise DataError(
            f"The stored fit's formula has an unknown grammar, {stored['grammar']!r}. Upgrade projmcml-xr."
        )
    roles = ("trials", "exposure", "weights")
    return {
        "formula": stored["formula"],
        "grammar": int(stored["grammar"]),
        "fields": Fields(tuple(map(FieldRecipe.from_json, stored["fields"]))),
        "crs": stored["crs"] and System.from_json(stored["crs"]),
        "support": SUPPORTS[SUPPORTS.index(stored["support"])],
        "part": stored["part"] and PARTS[PARTS.index(stored["part"])],
        **{role: None if stored[role] is None else str(stored[role]) for role in roles},
        "response_attrs": {str(key): str(value) for key, value in stored["response_attrs"].items()},
        "tolerance": float(stored["tolerance"]),
        **_learned(stored),
        "summing": (own := stored["summing"])
        and Summing(str(own["label"]), str(own["dim"]), tuple(own["dims"])),
        "beside": tuple(map(str, stored["beside"])),
        "kinds": (kinds := stored["kinds"])
        and Kinds(str(kinds["name"]), _levels(kinds["levels"]), tuple(map(str, kinds["supports"]))),
        "dispersion": (own := stored["dispersion"]) and Dispersion(own["formula"], **_learned(own)),
        "outcomes": _levels(stored["outcomes"]) if stored["outcomes"] else (),
        "groups": {name: _combinations(each) for name, each in stored["groups"].items()},
        "bounds": {name: _limits(each, 2) for name, each in stored["bounds"].items()},
        "ungrouped": {str(name): int(count) for name, count in stored["ungrouped"].items()},
        "spans": {name: _limits(each, 3) for name, each in stored["spans"].items()},
        "sampled": {
            label: tuple((int(curve), *_limits(ends, 2)) for curve, *ends in each)
            for label, each in stored["sampled"].items()
        },
        "dropped": tuple((str(name), str(rule), int(count)) for name, rule, count in stored["dropped"]),
        "pairings": {str(name): str(each) for name, each in stored["pairings"].items()},
    }


def _learned(stored: Mapping[str, Any]) -> dict[str, Any]:
    """What a formula has learned."""
    return {
        "levels": {name: _levels(each) for name, each in stored["levels"].items()},
        "states": {
            name: tuple(tuple(map(float, part)) for part in state) for name, state in stored["states"].items()
        },
    }


def _levels(stored: list[Any]) -> Levels:
    if not stored or not all(isinstance(level, str | int | float) for level in stored):
        raise TypeError("levels must be numbers or text")
    return tuple(stored)


def _combinations(stored: list[Any]) -> Combinations:
    levels = tuple(_levels(each) for each in stored if isinstance(each, list))
    if not stored or len(set(levels)) < len(stored):
        raise ValueError("a group's levels must be distinct lists of labels")
    return levels


def _limits(stored: list[Any], count: int) -> tuple[float, ...]:
    numbers = tuple(map(float, stored))
    if len(numbers) != count or not all(map(math.isfinite, numbers)) or numbers[0] > numbers[1]:
        raise ValueError(f"{stored} is not a range")
    return numbers
