"""Response distributions. Each is one subclass of `Family`, which importing it makes known."""

from ...errors import DataError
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

__all__ = ["FAMILIES", "Excess", "Family", "find_family"]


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
