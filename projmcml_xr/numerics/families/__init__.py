"""Response distributions. Each is one subclass of `Family`, which importing it makes known."""

from ...errors import DataError
from ..rows import Stored
from . import (  # noqa: F401
    beta,
    beta_binomial,
    binomial,
    gamma,
    gaussian,
    hurdle_gamma,
    hurdle_lognormal,
    negative_binomial,
    poisson,
    student_t,
    truncated_negative_binomial,
    truncated_poisson,
    tweedie,
    zero_inflated_negative_binomial,
    zero_inflated_poisson,
)
from .base import FAMILIES, Excess, Family
from .dispersed import Column, Dispersed
from .several import Several

__all__ = ["FAMILIES", "Excess", "Family", "family_from", "find_family"]


def family_from(stored: Stored) -> Family:
    """The inverse of `Family.stored`."""
    if members := stored.get("members"):
        return Several(
            kinds=tuple(each["kind"] for each in members), families=tuple(map(family_from, members))
        )
    inner = find_family(stored["family"], stored["link"])
    if "columns" not in stored:
        return inner
    columns = tuple(Column(**each) for each in stored["columns"])
    return Dispersed(
        inner=inner, columns=columns, offset=stored["offset"], coefficients=(0.0,) * len(columns)
    )


def find_family(name: str, link: str | None = None) -> Family:
    """The family with this name and link."""
    wanted = "binomial" if name == "bernoulli" else name
    links = {each: kind for (named, each), kind in FAMILIES.items() if named == wanted}
    if not links:
        known = ", ".join(dict.fromkeys(repr(named) for named, _ in FAMILIES))
        raise DataError(f"Unknown family {name!r}. Choose from {known}.")
    for each, kind in links.items():
        if link in (None, each):
            return kind()
    raise DataError(f"The {name} family has no link {link!r}. Choose from {', '.join(map(repr, links))}.")
