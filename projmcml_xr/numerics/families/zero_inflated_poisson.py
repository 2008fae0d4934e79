"""Poisson counts with extra zeros."""

from .poisson import Poisson
from .zero_inflated import ZeroInflated


class ZeroInflatedPoisson(ZeroInflated):
    """Zero with the probability `zero_probability`, and otherwise Poisson."""

    name = "zero_inflated_poisson"

    @property
    def counts(self) -> Poisson:
        return Poisson()
