"""The kernel of one Matérn field, as a function of its parameters: its range, smoothness and anisotropy.

An anisotropic field has the range φ√ratio along an axis at `angle`, and φ/√ratio across it. It is the
isotropic field at sites that are shrunk along that axis and stretched across it, which keeps areas.
"""

from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ...errors import DataError
from ..kernels import Kernel, MaternKernel, RangeDerivative, SmoothnessDerivative, StretchDerivative
from ..parameters import Axis, Parameter, Ratio, Theta, qualified
from ..rows import Array

RANGE, SMOOTHNESS, RATIO, ANGLE = "phi", "nu", "ratio", "angle"

# Sites within this many degrees of their centre, about 3,300 km, are a region. At its edge the tangent plane
# shortens distances by 13%.
REGION = 30.0
# Subspaces and neighbours are chosen at working values rounded to this step, which noise in an estimate does
# not move. Beyond the second number, a ratio needs its angle in finer steps.
REFERENCE_STEP, LONG_RATIO = 0.125, 8.0

# Below 0.1 a field is all but independent noise, and above 10 its kernel is all but the Gaussian.
_SMOOTHNESS = Parameter.positive(
    SMOOTHNESS,
    1.0,
    (0.08, 16.0),
    visible=(np.log(0.1), np.log(10.0)),
    responsive=(np.log(0.25), np.log(4.0)),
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
    responsive=(np.log(1.25), np.log(20.0)),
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
    """What is given of a kernel.

    Attributes
    ----------
    nu : float or None
        None if it is estimated.
    plane : (2, k) or None
        The `compass`, if the field is anisotropic.
    name : str
        That of its field.
    """

    nu: float | None = None
    plane: Array | None = None
    name: str = ""

    @property
    def range_name(self) -> str:
        return qualified(RANGE, self.name)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those besides the range."""
        found = [_SMOOTHNESS] if self.nu is None else []
        if self.plane is not None:
            found += [_RATIO, _ANGLE]
        return tuple(replace(each, name=qualified(each.name, self.name)) for each in found)

    @property
    def names(self) -> tuple[str, ...]:
        return self.range_name, *(each.name for each in self.parameters)

    def kernel(self, theta: Theta) -> MaternKernel:
        nu = float(np.exp(self._value(theta, SMOOTHNESS))) if self.nu is None else self.nu
        if self.plane is None:
            return MaternKernel(nu)
        along, across = self._axes(theta)
        shrunk, stretched = np.expm1(np.array([-0.5, 0.5]) * self._value(theta, RATIO))
        matrix = np.eye(len(along)) + shrunk * np.outer(along, along) + stretched * np.outer(across, across)
        return MaternKernel(nu, tuple(map(tuple, matrix.tolist())))

    def derivative(self, theta: Theta, name: str) -> Kernel:
        """The kernel's, in the working value of one of its `names`."""
        kernel = self.kernel(theta)
        if name == self.range_name:
            return RangeDerivative(kernel)
        if name == qualified(SMOOTHNESS, self.name):
            return SmoothnessDerivative(kernel)
        along, across = self._axes(theta)
        if name == qualified(RATIO, self.name):
            return StretchDerivative(kernel, (np.outer(across, across) - np.outer(along, along)) / 2)
        return StretchDerivative(kernel, -np.sinh(self._value(theta, RATIO)) * np.outer(along, across))

    def reference(self, theta: Theta, fixed: Container[str]) -> MaternKernel:
        """The kernel for which to choose a subspace or neighbours. Values named in `fixed` stay exact."""
        found = dict(theta)
        for name in (each.name for each in self.parameters if each.name not in fixed):
            step = REFERENCE_STEP
            if name == qualified(ANGLE, self.name):  # the longer the ellipse, the more a turn changes
                step *= min(LONG_RATIO / np.exp(self._value(found, RATIO)), 1)
            found[name] = step * round(theta[name] / step)
        return self.kernel(found)

    def _value(self, theta: Theta, parameter: str) -> float:
        return theta[qualified(parameter, self.name)]

    def _axes(self, theta: Theta) -> Array:
        angle = self._value(theta, ANGLE) / 2
        return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ self.plane


def mismatch(first: MaternKernel, second: MaternKernel) -> float:
    """The log of the greatest factor between two kernels' ν, or between their ranges in any direction."""
    smoothness = 0.0 if first.nu == second.nu else abs(np.log(first.nu / second.nu))
    if first.stretch is None or second.stretch is None:
        return smoothness
    factors = linalg.svdvals(np.linalg.solve(np.array(first.stretch), np.array(second.stretch)))
    return max(smoothness, float(np.abs(np.log(factors)).max()))
