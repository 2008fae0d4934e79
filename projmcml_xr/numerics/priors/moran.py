"""A field over areas, in the Moran basis of their graph (Hughes and Haran 2013)."""

from dataclasses import dataclass
from typing import Self

from ..bases.projected import LookupBasis
from ..parameters import Log, Parameter, Theta, qualified
from ..rows import Array, Stored
from .base import FIELD_SHARE, Field

PRECISION = "tau"


def moran_variance(field_name: str) -> Parameter:
    """It is reported as a precision."""
    advice = {"low": "{names} at the boundary where the field vanishes, with no interval."}
    return Parameter.variance(qualified(PRECISION, field_name), FIELD_SHARE, transform=Log(-1), advice=advice)


@dataclass(frozen=True, eq=False)
class MoranField(Field):
    """Moran eigenvectors M, whose coefficients have covariance factor·factor′ / τ = (τ M′QM)⁻¹.

    Attributes
    ----------
    along_covariates : (p, r)
        The part of an unrestricted field that would lie along the covariates.
    share : float
        The share of the Moran operator's positive eigenvalues that M holds.
    """

    kind = "moran"

    eigenvectors: LookupBasis
    factor: Array
    along_covariates: Array
    share: float

    @property
    def basis(self) -> LookupBasis:
        return self.eigenvectors

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    @property
    def own_variances(self) -> tuple[Parameter, ...]:
        return (moran_variance(self.name),)

    @property
    def projection(self) -> str:
        return "moran"

    @property
    def confounding(self) -> Array:
        return self.along_covariates

    def root(self, theta: Theta) -> Array:
        return self.factor

    def explained(self, theta: Theta, root: Array) -> float:
        return self.share

    def stored(self) -> Stored:
        basis = {"eigenvectors": self.basis.values, "repeated": self.basis.repeated}
        return basis | {"factor": self.factor, "confounding": self.confounding, "explained": self.share}

    @classmethod
    def from_stored(cls, stored: Stored, name: str) -> Self:
        basis = LookupBasis(stored["eigenvectors"], None, stored["repeated"])
        return cls(basis, stored["factor"], stored["confounding"], stored["explained"], name=name)
