"""Numbers and names as people read them, in a terminal, a notebook or a figure."""

import math
import unicodedata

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
