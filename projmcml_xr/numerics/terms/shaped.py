"""A Matérn field whose kernel has an estimated shape: its smoothness, its anisotropy, or both.

An anisotropic field has the range φ√ratio along an axis at `angle`, and φ/√ratio across it. It is the
isotropic field at sites that are shrunk along that axis and stretched across it, which keeps areas.
"""

from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import linalg

from ...errors import DataError
from ..kernels import Kernel, MaternKernel, RangeSlope, SmoothnessSlope, StretchSlope
from ..parameters import Axis, Parameter, Ratio, Theta, Transform
from ..projection.subspace import LEAST_VARIANCE
from ..rows import Array
from .matern import RANGE, MaternField

SMOOTHNESS, RATIO, ANGLE = "nu", "ratio", "angle"

# Sites within this many degrees of their centre, about 3,300 km, are a region. At its edge the tangent plane
# shortens distances by 13%.
REGION = 30.0
# A subspace is built at working values rounded to this step, which noise in an estimate does not move.
REFERENCE_STEP = 0.125

# Below 0.1 a field is all but independent noise, and above 10 its kernel is all but the Gaussian.
_SMOOTHNESS = Parameter.positive(
    SMOOTHNESS,
    1.0,
    (0.08, 16.0),
    visible=(np.log(0.1), np.log(10.0)),
    lively=(np.log(0.25), np.log(4.0)),
    advice={
        "low": "The smoothness nu is at its lower boundary, with no interval. Fix it, as with nu=0.5. "
        "{noise}",
        "high": "The smoothness nu is at its upper boundary, with no interval: the field is as smooth as "
        "this data can show. Fix it, as with nu=2.5 or nu=inf.",
    },
)
# At a ratio of 1 the angle has no effect, so a climb begins a little way out, where it has some.
_RATIO = Parameter.positive(
    RATIO,
    1.0,
    (1.0, 100.0),
    transform=Ratio(),
    lively=(np.log(1.25), np.log(20.0)),
    advice={
        "low": "{names} at the boundary of 1, with no interval: the data shows no anisotropy. Leave out "
        "anisotropic=True.",
        "high": "{names} at the upper boundary, with no interval: the field hardly changes along one "
        "direction. Check that both coordinates have the same units, or fix the ratio.",
    },
)
# Its limits are further than any search turns.
_ANGLE = Parameter(
    ANGLE,
    0.0,
    -100 * Axis.period,
    100 * Axis.period,
    Axis(),
    advice={
        "flat": "{names} not identified, and treated as at a boundary, with no interval: no direction stands "
        "out. The model without anisotropic=True fits about as well."
    },
)


def transforms(smoothness: bool, anisotropic: bool) -> dict[str, Transform]:
    """Those of a `Shape`'s parameters, which are known before its sites are."""
    return {each.name: each.transform for each in _parameters(smoothness, anisotropic)}


def _parameters(smoothness: bool, anisotropic: bool) -> tuple[Parameter, ...]:
    return (_SMOOTHNESS,) * smoothness + (_RATIO, _ANGLE) * anisotropic


def compass(sites: Array, spherical: bool) -> Array:
    """The directions at 0 and 90 degrees, (2, k). On a sphere they are east and north at the centre."""
    if not spherical:
        return np.eye(2)
    up = sites.mean(axis=0)
    up /= max(np.linalg.norm(up), 1e-300)
    reach = np.min(sites @ up) / np.linalg.norm(sites[0])  # the cosine of the furthest site's angle
    if reach < np.cos(np.radians(REGION)) or abs(up[2]) >= reach:
        raise DataError(
            f"anisotropic=True needs a region in which east is one direction: within {REGION:g} degrees of "
            "its centre, and clear of the poles. Leave it out, or project the coordinates."
        )
    east = np.cross([0.0, 0.0, 1.0], up)
    east /= np.linalg.norm(east)
    return np.array([east, np.cross(up, east)])


@dataclass(frozen=True, eq=False)
class Shape:
    """What a kernel has besides its range.

    Attributes
    ----------
    nu : float or None
        None if it is estimated.
    plane : (2, k) or None
        The `compass`, if the field is anisotropic.
    """

    nu: float | None = None
    plane: Array | None = None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return _parameters(self.nu is None, self.plane is not None)

    def kernel(self, theta: Theta) -> MaternKernel:
        nu = float(np.exp(theta[SMOOTHNESS])) if self.nu is None else self.nu
        if self.plane is None:
            return MaternKernel(nu)
        along, across = self._axes(theta)
        shrunk, stretched = np.expm1(np.array([-0.5, 0.5]) * theta[RATIO])
        matrix = np.eye(len(along)) + shrunk * np.outer(along, along) + stretched * np.outer(across, across)
        return MaternKernel(nu, tuple(map(tuple, matrix.tolist())))

    def slope(self, theta: Theta, name: str) -> Kernel:
        """The kernel's derivative in a working value: the range's, or that of one of its own parameters."""
        kernel = self.kernel(theta)
        if name in (RANGE, SMOOTHNESS):
            return RangeSlope(kernel) if name == RANGE else SmoothnessSlope(kernel)
        along, across = self._axes(theta)
        if name == RATIO:
            return StretchSlope(kernel, (np.outer(across, across) - np.outer(along, along)) / 2)
        return StretchSlope(kernel, -np.sinh(theta[RATIO]) * np.outer(along, across))

    def reference(self, theta: Theta, fixed: Container[str]) -> MaternKernel:
        """The kernel with which to build a subspace for these values, of which some are named in `fixed`."""
        coarse = {name: REFERENCE_STEP * round(value / REFERENCE_STEP) for name, value in theta.items()}
        return self.kernel({name: (theta if name in fixed else coarse)[name] for name in theta})

    def _axes(self, theta: Theta) -> Array:
        cosine, sine = np.cos(theta[ANGLE] / 2), np.sin(theta[ANGLE] / 2)
        return np.array([[cosine, sine], [-sine, cosine]]) @ self.plane


def mismatch(first: MaternKernel, second: MaternKernel) -> float:
    """The log of the greatest factor between two kernels' ν, or between their ranges in any direction."""
    smoothness = 0.0 if first.nu == second.nu else abs(np.log(first.nu / second.nu))
    if first.stretch is None or second.stretch is None:
        return smoothness
    factors = linalg.svdvals(np.linalg.solve(np.array(first.stretch), np.array(second.stretch)))
    return max(smoothness, float(np.abs(np.log(factors)).max()))


@dataclass(frozen=True, eq=False)
class ShapedField(MaternField):
    """C depends on up to four parameters, too many to interpolate in, so it is computed at each value."""

    kind = "shaped_matern"

    shape: Shape = field(default_factory=Shape)

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        return *super().parameters(scale), *self.shape.parameters

    def kernel(self, theta: Theta) -> MaternKernel:
        return self.shape.kernel(theta)

    def covariance(self, theta: Theta, slope_in: str | None = None) -> Array:
        if slope_in is not None:
            return self.subspace.projected(self.shape.slope(theta, slope_in), theta[RANGE], self.runner)
        matrix = self.subspace.projected(self.kernel(theta), theta[RANGE], self.runner)
        # Rounding in a projection of a smooth kernel could otherwise leave a variance below zero.
        matrix[np.diag_indices_from(matrix)] += 10 * LEAST_VARIANCE * matrix.diagonal().max()
        return matrix

    def foresee(self, name: str, values: Array) -> None:
        """The subspace's knots hold one shape, so they are of no use here."""

    def stored(self) -> dict[str, Any]:
        stretch = self.subspace.kernel.stretch
        return super().stored() | {
            "nu_estimated": self.shape.nu is None,
            "plane": self.shape.plane,
            "reference_stretch": None if stretch is None else np.array(stretch),
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        stretch = stored["reference_stretch"]
        kernel = MaternKernel(stored["nu"], None if stretch is None else tuple(map(tuple, stretch.tolist())))
        shape = Shape(None if stored["nu_estimated"] else stored["nu"], stored["plane"])
        return replace(cls._stored_with(kernel, stored), shape=shape)
