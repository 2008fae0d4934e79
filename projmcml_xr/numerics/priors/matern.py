"""What Matérn fields have in common, however they are held: their parameters and their correlation.

Matérn fields on the same sites may be one prior, whose kernel is their sum. A second scale then costs no more
coefficients than the first.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..kernels import Correlation, Kernel, Mixture
from ..parameters import Parameter, Scan, Theta, qualified
from ..rows import Stored
from .base import FIELD_SHARE, VARIANCE, Field
from .shapes import Shape

# The range is searched this many times beyond the sites' spacing and their diameter, where nothing changes
# more.
RANGE_MARGIN = 5.0
# At a range this many times below the spacing, neighbours are all but uncorrelated.
UNSEEN_RANGE = 1.5


@dataclass(frozen=True, eq=False, kw_only=True)
class MaternField(Field):
    """A sum of Matérn fields, usually of one.

    Attributes
    ----------
    shapes : tuple of Shape
        One for each of the `variances`.
    spacing, diameter : float
        Of the training sites.
    log_range : float
        Where the search starts.
    left_out : frozenset of str
        The members that its extension is to leave out.
    """

    shapes: tuple[Shape, ...]
    spacing: float
    diameter: float
    log_range: float
    left_out: frozenset[str] = frozenset()

    @property
    def own_variances(self) -> tuple[Parameter, ...]:
        share = FIELD_SHARE / len(self.shapes)
        return tuple(Parameter.variance(qualified(VARIANCE, each.name), share) for each in self.shapes)

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        found: list[Parameter] = []
        for variance, shape in zip(self.variances, self.shapes, strict=True):
            found += [variance.scaled(scale), self._range(shape, variance.name), *shape.parameters]
        return tuple(found)

    def adding(self, shape: Shape, variance: Parameter) -> Self:
        """With a further field in the sum."""
        return replace(self, shapes=(*self.shapes, shape), variances=(*self.variances, variance))

    @property
    def members(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.shapes)

    def without(self, names: Collection[str]) -> Self:
        return replace(self, left_out=frozenset(names))

    def kept_part(self, kernel: Correlation) -> Mixture | None:
        """The part of a sum's kernel that is not `left_out`; None if that is all of it."""
        if not self.left_out or not isinstance(kernel, Mixture):
            return None
        pairs = zip(self.members, kernel.weights, strict=True)
        return replace(kernel, weights=tuple(0.0 if name in self.left_out else each for name, each in pairs))

    @property
    def scan(self) -> Scan:
        return Scan(self.log_range)

    def correlation(self, theta: Theta) -> tuple[Correlation, float]:
        """The kernel and its log range. A sum's range is that of one field with the same integral."""
        kernels = tuple(each.kernel(theta) for each in self.shapes)
        log_ranges = np.array([theta[each.range_name] for each in self.shapes])
        if len(kernels) == 1:
            return kernels[0], float(log_ranges[0])
        weights = self._weights(theta)
        log_range = float(np.log(np.dot(weights, np.exp(2 * log_ranges))) / 2)
        return Mixture(kernels, weights, tuple(np.exp(log_ranges - log_range).tolist())), log_range

    def correlation_derivative(self, theta: Theta, name: str) -> tuple[float, Kernel, float]:
        """The covariance's derivative over σ², which is a weight times a kernel with this log range."""
        for weight, variance, shape in zip(self._weights(theta), self.variances, self.shapes, strict=True):
            if name == variance.name:
                return weight, shape.kernel(theta), theta[shape.range_name]
            if name in shape.names:
                return weight, shape.derivative(theta, name), theta[shape.range_name]
        raise KeyError(name)

    def _weights(self, theta: Theta) -> tuple[float, ...]:
        total = self.log_variance(theta)
        return tuple(float(np.exp(theta[each.name] - total)) for each in self.variances)

    def _range(self, shape: Shape, variance: str) -> Parameter:
        name = shape.range_name
        return Parameter.positive(
            name,
            np.exp(self.log_range),
            (self.spacing / RANGE_MARGIN, self.diameter * RANGE_MARGIN),
            scan=self.scan,
            visible=(np.log(self.spacing / UNSEEN_RANGE), np.log(self.diameter)),
            entangles=(variance,),  # at long ranges only σ²/φ^2ν is identified
            advice={
                "high": f"The range {name} lies beyond the extent of the sites, at the boundary of what they "
                f"can show, so neither it nor {variance} has an interval. Add a trend to the formula, or fix "
                f"{name}.",
                "low": f"The range {name} lies below the spacing of the sites, at the boundary of what they "
                "can show, so it has no interval. {noise}",
            },
        )

    def stored(self) -> Stored:
        """The first shape is each subclass's to store."""
        return {
            "spacing": self.spacing,
            "diameter": self.diameter,
            "log_reference_range": self.log_range,
            "summed": [{"name": each.name, "nu": each.nu} for each in self.shapes[1:]],
        }

    @staticmethod
    def stored_layout(stored: Stored, first: Shape) -> Stored:
        """The arguments that every Matérn field has. Before format 6 no fields were summed."""
        others = (Shape(each["nu"], None, each["name"]) for each in stored.get("summed", ()))
        return {
            "name": first.name,
            "shapes": (first, *others),
            "spacing": stored["spacing"],
            "diameter": stored["diameter"],
            "log_range": stored["log_reference_range"],
        }
