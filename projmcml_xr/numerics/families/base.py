"""What a response distribution must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from scipy import special

from ..parameters import Joint, Parameter
from ..rows import Array, Stored

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)

# A dispersion's start and limits, relative to the variance of the errors in η.
DISPERSION_SHARE, DISPERSION_LIMITS = 0.4, (1e-7, 1e3)

# Where a parameter of zero is a model too, a one-sided test at 5% must reject that. It cannot if the standard
# error of the parameter's logarithm is above this.
ONE_SIDED = 1 / special.ndtri(0.95)
# Where a log density is convex, an expansion gives the row this share of the size of its curvature as its
# weight. A small share keeps the expansion near the truth, and any share keeps its matrix definite.
CONVEX_SHARE = 0.1

Support = Literal[
    "counts", "positive counts", "successes", "positive", "non-negative", "proportions", "real", "mixed"
]
Weighing = Literal["steady", "floored", "true"]
# The supports that hold whole numbers only.
DISCRETE = ("counts", "positive counts", "successes")

# Every family by its name and its link's. The first link of each name is its default.
FAMILIES: dict[tuple[str, str], type["Family"]] = {}


class Excess(NamedTuple):
    """ℓ(η + d) − ℓ(η) − ℓ′(η)d is ``scale * value``, and its derivative in d is ``scale * slope``.

    The scale, of shape (n, 1), is kept apart so that it costs nothing per draw.
    """

    scale: Array
    value: Array
    slope: Array


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a response z given its linear predictor η. All methods broadcast.

    A subclass that sets `name` or `link_name` can be asked for by them. Its parameters are its fields.

    Attributes
    ----------
    dispersed : bool
        Whether `dispersion` is estimated.
    quadratic : bool
        Whether the log density is −(residual² / dispersion + log dispersion) / 2. The expansion is then
        exact.
    concave : bool
        Whether the log density is concave in η. A family for which it is not subclasses `Nonconcave`.
    hurdle : bool
        Whether it describes only the responses above zero, while a binomial fit says which those are.
    """

    name: ClassVar[str]
    link_name: ClassVar[str]
    support: ClassVar[Support]
    dispersed: ClassVar[bool] = False
    quadratic: ClassVar[bool] = False
    concave: ClassVar[bool] = True
    hurdle: ClassVar[bool] = False

    dispersion: float = 1.0

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "name") and hasattr(cls, "link_name"):
            FAMILIES[cls.name, cls.link_name] = cls

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        """Its parameters, given the variance of the errors in η, which is 1 unless η has units."""
        limits = scale * np.array(DISPERSION_LIMITS)
        return (Parameter.positive("dispersion", DISPERSION_SHARE * scale, limits),) * self.dispersed

    def at(self, **values: float) -> Self:
        """The same family with these values of its parameters, on their own scales."""
        return replace(self, **values)

    @property
    def values(self) -> dict[str, float]:
        """Those of its parameters."""
        return {each.name: getattr(self, each.name) for each in self.parameters(1.0)}

    @property
    def rescalable(self) -> bool:
        """Whether it is `quadratic` with one dispersion, another value of which needs no pass."""
        return self.quadratic

    @property
    def description(self) -> str:
        return f"{self.name.replace('_', ' ')}, {self.link_name} link"

    def stored(self) -> Stored:
        """What `family_from` needs."""
        return {"family": self.name, "link": self.link_name}

    # Only a family that is made of others needs these.

    @property
    def members(self) -> tuple["Family", ...]:
        return (self,)

    def with_members(self, members: tuple["Family", ...]) -> "Family":
        return members[0]

    def membership(self, trials: Array) -> Array:
        """The place of each row's member."""
        return np.zeros(trials.shape)

    @property
    def joints(self) -> tuple[Joint, ...]:
        return ()

    # The density.

    @abstractmethod
    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        """The log density, less ``constant``."""

    @abstractmethod
    def constant(self, z: Array, trials: Array) -> Array:
        """The part of the log density that no parameter touches."""

    @abstractmethod
    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        """The score ℓ′(η) and the weight −ℓ″(η)."""

    @abstractmethod
    def inverse_link(self, eta: Array) -> Array:
        """The mean of one trial."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The η that gives this mean."""

    @abstractmethod
    def variance(self, trials: Array, eta: Array) -> Array:
        """The variance of the response."""

    @abstractmethod
    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        """P(response ≤ z)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        """One response for each η."""

    def from_uniform(self, trials: Array, eta: Array, uniform: Array) -> Array | None:
        """One response for each η and uniform, if there is a quicker way than to invert `cdf` by search."""
        return None

    def expanded(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array, Array]:
        """`loglik` and the `derivatives`. Override this where they share most of their work."""
        return self.loglik(z, trials, eta), *self.derivatives(z, trials, eta)

    def scored(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        """`loglik` and the `score`, for a quadrature. Override this where they share an exponential."""
        return self.loglik(z, trials, eta), self.score(z, trials, eta)

    def score(self, z: Array, trials: Array, eta: Array) -> Array:
        """ℓ′(η). Override this where the weight is dear."""
        return self.derivatives(z, trials, eta)[0]

    def usable(self, weight: Array) -> Array:
        """The weights that an expansion gives to rows whose −ℓ″ are these."""
        return weight

    def weighing(self, rule: Weighing) -> Self:
        """The same family, with this rule for what is `usable`. A concave one needs none."""
        return self

    def revised(self, z: Array, eta: Array) -> dict[str, Array]:
        """For each parameter that no fixed start would suit, values by row whose mean is a better start."""
        return {}

    @property
    def whole_support(self) -> Support:
        """The responses that the model accepts: the `support`, but with or without zero."""
        return "non-negative" if self.hurdle and self.support == "positive" else self.support

    @property
    def unit(self) -> float:
        """The distance in η over which the log density bends: 1, unless η has the response's units."""
        return float(np.sqrt(self.dispersion)) if self.support == "real" else 1.0

    def guess(self, z: Array, trials: Array) -> Array:
        """A finite η near each response, from which to start."""
        if self.support in ("real", "positive", "proportions"):
            return self.link(z)
        return self.link((z + 0.5) / (trials + 1) if self.support == "successes" else z + 0.1)

    def average(self, eta: Array, sd: Array) -> Array:
        """E[inverse_link(η + sd·ε)] for a standard normal ε."""
        total = sum(
            weight * self.inverse_link(eta + node * sd) for node, weight in zip(_NODES, _WEIGHTS, strict=True)
        )
        return total / _WEIGHTS.sum()

    def excess(self, z: Array, trials: Array, eta: Array, step: Array) -> Excess:
        """The log density above its tangent at η, for columns (n, 1) and steps (n, K).

        Override this where the difference has a closed form: it is the inner loop of every fit.
        """
        moved = eta + step
        score = self.score(z, trials, eta)
        value = self.loglik(z, trials, moved) - self.loglik(z, trials, eta) - score * step
        return Excess(np.ones_like(eta), value, self.score(z, trials, moved) - score)


class LogMean(Family):
    """A family whose mean is μ = exp(η)."""

    link_name = "log"

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def average(self, eta: Array, sd: Array) -> Array:
        return np.exp(eta + sd**2 / 2)


@dataclass(frozen=True)
class Nonconcave(Family):
    """A family whose log density is convex in η for some responses, such as outliers.

    Negative weights could leave the solver's matrix indefinite, so expansions replace them. That changes
    neither the mode nor the Monte Carlo likelihood, whose draws correct any quadratic.

    Attributes
    ----------
    rule : {"steady", "floored", "true"}
        The weights. Floored ones are the true ones made positive, and lead to the mode fastest. Steady ones
        serve while the parameters move and the centre does not; they are the floored ones unless a subclass
        has better. The Laplace approximation needs the true ones, at the mode, where the matrix is definite.
    """

    concave = False

    rule: Weighing = "steady"

    def usable(self, weight: Array) -> Array:
        return weight if self.rule == "true" else np.maximum(weight, -CONVEX_SHARE * weight)

    def weighing(self, rule: Weighing) -> Self:
        return replace(self, rule=rule)
