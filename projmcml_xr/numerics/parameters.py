"""The named parameters of terms and families.

The engine moves each on a working scale, the real line, and calls the vector of working values θ. It learns
all else that it needs of a parameter from the `Parameter` that its owner declares.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np
from scipy import special

from .rows import Array

# Working values by name.
Theta = Mapping[str, float]
# Why a parameter has no interval: it is too low or too high, the likelihood is flat in it, its term adds
# nothing, another that `entangles` it is too high, or it is the scale of terms that decide the responses.
Boundary = Literal["low", "high", "flat", "absent", "entangled", "deciding"]

# A variance's limits, relative to that of the errors in η. Both lie far beyond what data can identify.
VARIANCE_LIMITS = (1e-8, 1e4)
# A share of exactly 0 or 1 has this logit in size, which is within 1e-10 of it.
END_LOGIT = 23.0
# A covariate's zero is remote once its mean is this many standard deviations from it. Nine tenths of its mean
# square are then the mean's, so that what multiplies it is nearly what multiplies a constant.
REMOTE = 3.0

_ADVICE: dict[Boundary, str] = {
    "low": "{names} at or near the boundary of zero, with no confident interval. The model without it fits "
    "about as well.",
    "high": "{names} at the upper boundary of the search, with no interval. Check for outliers and for "
    "separation.",
    "flat": "{names} not identified by this data, and treated as at a boundary, with no interval. Fix it, "
    "or simplify the model.",
    "deciding": "{names} at a boundary, with no interval: the random terms decide the responses almost by "
    "themselves, so the data says next to nothing of the scale of the link. It is held where the likelihood "
    "has levelled off. Read probabilities and the signs of effects as usual, but not the sizes of effects.",
    "entangled": "",  # the other parameter's advice covers it
    "absent": "The data shows little or no spatial signal: {names} at or near the boundary, with no "
    "interval. A model without a field (spatial=False) describes this data about as well.",
}


def qualified(parameter: str, field_name: str) -> str:
    """What a field's parameter is called. The only field of a model has no name."""
    return f"{parameter}[{field_name}]" if field_name else parameter


class Transform(Protocol):
    """A monotone map from the working scale to a parameter's own."""

    @property
    def domain(self) -> str:
        """The values that the parameter may take, in words."""

    def natural(self, working: Any) -> Any: ...

    def working(self, natural: float) -> float:
        """The inverse of `natural`, which is not finite outside the domain."""

    def derivative(self, working: Any) -> Any:
        """The derivative of `natural`."""


@dataclass(frozen=True)
class Log:
    """The parameter is exp(power·θ). A precision has power −1, so that θ is still a log variance."""

    power: float = 1.0
    domain = "positive"

    def natural(self, working: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(self.power * working)

    def working(self, natural: float) -> float:
        return float(np.log(natural) / self.power) if natural > 0 else np.nan

    def derivative(self, working: Any) -> Any:
        return self.power * self.natural(working)


@dataclass(frozen=True)
class Identity:
    """The parameter is its working value, as a coefficient is."""

    domain = "finite"

    def natural(self, working: Any) -> Any:
        return working

    def working(self, natural: float) -> float:
        return natural

    def derivative(self, working: Any) -> Any:
        return np.ones_like(working)


@dataclass(frozen=True)
class Linear:
    """The parameter is a coefficient, of which one `unit` moves what it describes by about 1."""

    unit: float
    domain = "finite"

    def natural(self, working: Any) -> Any:
        return self.unit * working

    def working(self, natural: float) -> float:
        return natural / self.unit

    def derivative(self, working: Any) -> Any:
        return np.full_like(working, self.unit)


@dataclass(frozen=True)
class Logit:
    """The parameter is a share, 1 / (1 + exp(−θ)). It may be given as 0, and as 1 if it can be `whole`."""

    whole: bool = True

    @property
    def domain(self) -> str:
        return "between 0 and 1" if self.whole else "at least 0 and below 1"

    def natural(self, working: Any) -> Any:
        return special.expit(working)

    def working(self, natural: float) -> float:
        inside = 0 <= natural < 1 or (natural == 1 and self.whole)
        return float(np.clip(special.logit(natural), -END_LOGIT, END_LOGIT)) if inside else np.nan

    def derivative(self, working: Any) -> Any:
        return special.expit(working) * special.expit(-working)


@dataclass(frozen=True)
class Between:
    """The parameter lies strictly between two values, and θ is the logit of its place there."""

    low: float
    high: float

    @property
    def domain(self) -> str:
        return f"above {self.low:g} and below {self.high:g}"

    def natural(self, working: Any) -> Any:
        return self.low + (self.high - self.low) * special.expit(working)

    def working(self, natural: float) -> float:
        inside = self.low < natural < self.high
        return float(np.log((natural - self.low) / (self.high - natural))) if inside else np.nan

    def derivative(self, working: Any) -> Any:
        return (self.high - self.low) * special.expit(working) * special.expit(-working)


@dataclass(frozen=True)
class Ratio(Log):
    """The parameter is exp(θ), and at least 1. So is any limit of its interval."""

    domain = "at least 1"

    def natural(self, working: Any) -> Any:
        return super().natural(np.maximum(working, 0))

    def working(self, natural: float) -> float:
        return super().working(natural) if natural >= 1 else np.nan


@dataclass(frozen=True)
class Axis:
    """The parameter is the direction of an axis in degrees, and θ is twice that in radians.

    Values are not wrapped, so that an interval may run across 0 or 180. One without limits is 0 to 180.
    """

    domain = "at least 0 and below 180 degrees"
    period = 2 * np.pi

    def natural(self, working: Any) -> Any:
        return np.where(np.isinf(working), 180.0 * (working > 0), np.degrees(working) / 2)[()]

    def working(self, natural: float) -> float:
        return float(np.radians(2 * natural))

    def derivative(self, working: Any) -> Any:
        return np.full_like(working, np.degrees(0.5))


@dataclass(frozen=True)
class Scan:
    """Asks the search to look along a parameter's whole span, since the likelihood may have several maxima.

    Attributes
    ----------
    origin : float
        The likelihood is cheapest to evaluate at this working value plus multiples of an eighth.
    bumpy : bool
        Whether maxima can also lie close together.
    """

    origin: float
    bumpy: bool = False


@dataclass(frozen=True)
class Parameter:
    """One parameter. Every number here is on the working scale.

    Attributes
    ----------
    start, lower, upper : float
        Where the search begins, and its limits.
    visible : (float, float), optional
        The values that the data could tell apart, if those are fewer than the limits allow.
    vague : float
        With a standard error above this, the parameter cannot be told from its lower limit.
    entangles : tuple of str
        The parameters that cannot be identified either when this one is too high.
    advice : mapping
        What to say at each boundary, where the usual words will not do. ``{names}`` becomes "name is".
        ``{noise}`` and ``{persistent}`` become the remedies that the rest of the model allows.
    responsive : (float, float), optional
        Beyond these values the likelihood is too flat for a climb to get going, so each begins within them.
        Such a parameter rests while another is scanned.
    """

    name: str
    start: float
    lower: float
    upper: float
    transform: Transform = field(default_factory=Log)
    scan: Scan | None = None
    visible: tuple[float, float] | None = None
    vague: float = np.inf
    entangles: tuple[str, ...] = ()
    advice: Mapping[Boundary, str] = field(default_factory=dict)
    responsive: tuple[float, float] | None = None

    @property
    def period(self) -> float | None:
        """The step in its working value that changes nothing, if there is one."""
        return self.transform.period if isinstance(self.transform, Axis) else None

    def nearest(self, value: float, centre: float) -> float:
        """Of the working values that mean the same as this one, the nearest to `centre`."""
        return value if self.period is None else value - self.period * round((value - centre) / self.period)

    @staticmethod
    def positive(name: str, start: float, limits: tuple[float, float], **details: Any) -> "Parameter":
        """A parameter on the log scale, from a start and limits on its own."""
        first, lower, upper = np.log([start, *limits]).tolist()
        return Parameter(name, first, lower, upper, **details)

    @staticmethod
    def variance(name: str, share: float, **details: Any) -> "Parameter":
        """A term's variance, which starts at this share of that of the errors in η, taken to be 1."""
        return Parameter.positive(name, share, VARIANCE_LIMITS, **details)

    def scaled(self, factor: float) -> "Parameter":
        """A variance whose start and limits are so many times as large."""
        shift = float(np.log(factor))
        return replace(self, start=self.start + shift, lower=self.lower + shift, upper=self.upper + shift)

    def boundary(self, value: float, error: float, held: bool) -> Boundary | None:
        """Where an estimate lies if the data does not pin it down. `held` says that the search gave it up."""
        if self.period is not None:
            # Two standard errors each way would then take in every value.
            return "flat" if held or error > self.period / 4 else None
        if self.visible is not None:
            low, high = self.visible
            return "low" if value < low else "high" if value > high else "flat" if held else None
        if held and self.responsive is not None:
            return "low" if value < self.responsive[0] else "high" if value > self.responsive[1] else "flat"
        if held:
            # Limits are set much further below any plausible value than above it.
            position = (value - self.lower) / (self.upper - self.lower)
            return "low" if position < 0.5 else "high" if position > 0.9 else "flat"
        return "low" if error > self.vague else None

    def message(self, boundary: Boundary) -> str:
        return self.advice.get(boundary, _ADVICE[boundary])


@dataclass(frozen=True)
class Joint:
    """Parameters that the search moves in other coordinates than those in which users know them.

    Attributes
    ----------
    changed : tuple of str
        Those of the `names` whose values differ. They cannot be given or held one by one.
    reported : callable
        From the search's working values, (..., names), to the users'.
    remedy : str
        How to write the model so that they can be.
    """

    names: tuple[str, ...]
    changed: tuple[str, ...]
    reported: Callable[[Array], Array]
    remedy: str


@dataclass(frozen=True)
class Values:
    """A value ψ for every parameter: β, the coefficients of the whitened covariates, and θ."""

    beta: Array
    theta: Array

    def with_theta(self, index: int | Sequence[int] | Array, value: float | Array) -> "Values":
        theta = self.theta.copy()
        theta[index] = value
        return Values(self.beta, theta)
