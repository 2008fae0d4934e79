"""Response distributions. A new one is a subclass of `Family`, listed in `FAMILIES`."""

from ...errors import DataError
from .base import Excess, Family
from .binomial import Cloglog, Logit, Probit
from .gaussian import Gaussian
from .negative_binomial import NegativeBinomial
from .poisson import Poisson

__all__ = ["FAMILIES", "Excess", "Family", "find_family"]

# The first link of each name is its default.
FAMILIES: tuple[Family, ...] = (Poisson(), Logit(), Probit(), Cloglog(), NegativeBinomial(), Gaussian())


def find_family(name: str, link: str | None = None) -> Family:
    """The family with this name and link."""
    named = [family for family in FAMILIES if family.name == ("binomial" if name == "bernoulli" else name)]
    if not named:
        known = ", ".join(dict.fromkeys(repr(family.name) for family in FAMILIES))
        raise DataError(f"Unknown family {name!r}. Choose from {known}.")
    for family in named:
        if link in (None, family.link):
            return family
    known = ", ".join(repr(family.link) for family in named)
    raise DataError(f"The {name} family has no link {link!r}. Choose from {known}.")
