"""Units of length and of angle, each in one spelling, and the factors between them."""

import math
import re

from ...errors import DataError

METRES = {"m": 1.0, "km": 1e3, "cm": 0.01, "mm": 1e-3, "ft": 0.3048, "us_ft": 1200 / 3937, "mi": 1609.344}
DEGREES = {"degrees": 1.0, "grads": 0.9, "radians": 180 / math.pi}
EARTH_RADIUS = 6371.0088  # km: the mean radius of the WGS 84 ellipsoid

_SPELLINGS = {
    "m": r"m|met(er|re)s?",
    "km": r"km|kilomet(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "ft": r"ft|foot|feet",
    "us_ft": r"us[ _-]?(survey[ _])?(ft|foot|feet)|foot_us",
    "mi": r"mi|miles?",
    "degrees": r"°[en]?|deg(rees?)?[ _]?(e|east|n|north)?|decimal[ _]degrees",
    "radians": r"rad|radians?",
    "grads": r"grads?|gons?",
}
# Any length may be given by its size, as in "0.3048 metre".
_MULTIPLE = r"(\d+\.?\d*(?:e[-+]?\d+)?) ?(?:m|met(?:er|re)s?)"
# Sizes that agree this closely are one unit. The two feet differ by 2 in a million.
_SAME_UNIT = 1e-7


def spelled(units: str) -> str | None:
    """Units in one spelling for each length and angle; None if they say nothing."""
    text = units.strip().lower()
    if text in ("", "1", "none", "unknown"):
        return None
    if multiple := re.fullmatch(_MULTIPLE, text):
        return length_unit(float(multiple[1]))
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, text)), units.strip())


def length_unit(size: float) -> str:
    """The one spelling of the unit that is so many metres long."""
    named = (unit for unit, own in METRES.items() if math.isclose(own, size, rel_tol=_SAME_UNIT))
    return next(named, f"{size:.9g} m")


def metres(units: str | None) -> float | None:
    """The size of a unit, in its one spelling; None if it is no length."""
    multiple = re.fullmatch(_MULTIPLE, units or "")
    return float(multiple[1]) if multiple else METRES.get(units or "")


def conversion(name: str, given: str | None, wanted: str | None) -> float:
    """The factor from one unit of a coordinate to another. Unknown units are taken to be the same."""
    if not given or not wanted or given == wanted:
        return 1.0
    if (size := metres(given)) and (other := metres(wanted)):
        return size / other
    if given in DEGREES and wanted in DEGREES:
        return DEGREES[given] / DEGREES[wanted]
    raise DataError(f"{name!r} is in {given!r} here, but is needed in {wanted!r}. Convert it first.")
