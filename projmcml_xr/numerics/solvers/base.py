"""What a solver must provide.

Given a quadratic in c = (β, a) and the terms' priors a ~ N(0, C(θ)), the random coefficients integrate out.
What is left is a quadratic in β, and a normal law N(μ(β), Σ) for a, with Σ = (C⁻¹ + H)⁻¹ and H the
quadratic's block of a. A solver factorises once for each θ, and answers everything that the engine asks from
that factorisation.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from ..likelihood.designs import RowCovariance
from ..likelihood.passes import Quadratic
from ..parameters import Theta
from ..rows import Array


class Root(Protocol):
    """A root S of Σ, with `size` columns. Its methods are those of a `Conditional`."""

    @property
    def size(self) -> int: ...

    @property
    def dtype(self) -> np.dtype | type:
        """The type in which u is best held."""

    def spread(self, u: Array) -> Array: ...

    def gather(self, gradient: Array) -> Array: ...


class Flowing:
    """Draws `u`, (K, m), each with a gradient in β and in a, and the solves that all their flows share."""

    def __init__(self, root: "Root | Conditional", u: Array, gradient: Array, covariates: int) -> None:
        self.root, self.u = root, u
        self.along_beta, self.gradient = gradient[:, :covariates], gradient[:, covariates:]

    @cached_property
    def apart(self) -> Array:
        """a − μ."""
        return self.root.spread(self.u)

    @cached_property
    def pulled(self) -> Array:
        """Σ·gradient."""
        return self.root.spread(self.root.gather(self.gradient))


@dataclass(frozen=True, eq=False)
class Conditional(ABC):
    """The law of a at one θ, as a = μ(β) + S·u with u ~ N(0, I) of length m and SS′ = Σ.

    Attributes
    ----------
    form : (1 + p, 1 + p)
        With x = (1, β − the centre's β), the log-likelihood is ½ x′·form·x.
    means : (r, 1 + p)
        μ(β) is means·x.
    derivatives : dict
        Where its user keeps the derivatives of `form`, by the parameter's place in θ.
    """

    quadratic: Quadratic
    form: Array
    means: Array
    derivatives: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    def homogeneous(self, beta: Array) -> Array:
        """x."""
        return np.concatenate([[1.0], beta - self.quadratic.centre[: len(beta)]])

    @property
    def information(self) -> Array:
        """On β, with a integrated out."""
        return -self.form[1:, 1:]

    def loglik(self, beta: Array) -> float:
        x = self.homogeneous(beta)
        return float(x @ self.form @ x / 2)

    def check(self, beta: Array) -> None:
        """Raise `LinAlgError` if rounding has ruined a factorisation that did not fail outright.

        Integrating the coefficients out cannot give more than the quadratic has at their mean. One for each
        coefficient is allowed besides, for rows of negative weight.
        """
        mean = self.mean(beta)
        if self.loglik(beta) > self.quadratic(mean) + len(mean):
            raise np.linalg.LinAlgError("The posterior precision of the coefficients has lost every digit.")

    def score(self, beta: Array) -> Array:
        """The gradient in β."""
        return self.form[1:] @ self.homogeneous(beta)

    def mean(self, beta: Array) -> Array:
        """c = (β, μ(β))."""
        return np.concatenate([beta, self.means @ self.homogeneous(beta)])

    def beta_flow(self, gradient: Array) -> Array:
        """(K, p): each gradient in a, (K, r), times how the mean moves with β."""
        return gradient @ self.means[:, 1:]

    @abstractmethod
    def for_draws(self, unitless: bool) -> Root:
        """S in the form that is quickest to apply again and again, in float32 if η is `unitless`."""

    @abstractmethod
    def covariance(self, beta_root: Array) -> Array | RowCovariance:
        """That of c when β's has this root, (p, k), in the form that its designs' `variances` take."""

    @property
    @abstractmethod
    def freedom(self) -> float:
        """tr(ΣH): how many of the random coefficients the data determines."""

    @property
    @abstractmethod
    def roots(self) -> tuple[Array, ...]:
        """Each term's T."""

    @abstractmethod
    def spread(self, u: Array) -> Array:
        """S·u for draws (K, m), as (K, r)."""

    @abstractmethod
    def gather(self, gradient: Array) -> Array:
        """The adjoint of `spread`."""

    @abstractmethod
    def delta(self, beta: Array, u: Array) -> Array:
        """The terms' δ, side by side, for draws of shape (..., m)."""

    @abstractmethod
    def delta_spread(self, beta_root: Array, reshaping: Array | None) -> Array:
        """A root of the covariance of δ, whose first columns are its response to β's root, (p, k).

        A `reshaping` says how draws differed from the expansion's law, in a form of the solver's own.
        """

    @abstractmethod
    def prior_derivative(self, name: str) -> Array:
        """The derivative of `form` in a parameter of the priors."""

    @abstractmethod
    def covariance_trace(self, change: Quadratic) -> float:
        """tr(Σ·H′), for H′ the block of a in another quadratic's information."""

    @abstractmethod
    def average_information(self, beta: Array, names: Sequence[str]) -> Array:
        """½ (∂ⱼC·α)′(C + H⁻¹)⁻¹(∂ₖC·α) with α = C⁻¹μ, for parameters of the priors (Gilmour et al. 1995).

        It is the mean of the observed and the expected information, less their traces, and so needs only
        solves.
        """

    @abstractmethod
    def prior_flow(self, beta: Array, names: Sequence[str], draws: Flowing) -> Array:
        """(K, names): each gradient in a, times how its draw must move to keep its law as a parameter does.

        The draw moves by ∂μ + ½·∂Σ·Σ⁻¹(a − μ), which needs no derivative of a Cholesky factor.
        """

    @abstractmethod
    def information_with_dispersion(self, beta: Array, names: Sequence[str], squares: float) -> Array:
        """The `average_information`, followed by that of the log of a factor on every row's variance.

        That factor moves η by the residual r, for which A′Wr is α, and `squares` is r′Wr.
        """

    def data_derivative(self, slope: Quadratic) -> Array:
        """The derivative of `form` in a parameter that changes the quadratic by `slope`: its mean."""
        p = len(self.form) - 1
        steps = np.vstack([np.eye(p, 1 + p, 1), self.means])
        steps[p:, 0] -= self.quadratic.centre[p:]
        derivative, linear = -steps.T @ (slope.information @ steps), slope.score @ steps
        derivative[0] += linear
        derivative[:, 0] += linear
        derivative[0, 0] += 2 * slope.value - self.covariance_trace(slope)
        return derivative

    def data_flow(self, beta: Array, slope: Quadratic, draws: Flowing) -> Array:
        """As `prior_flow`, (K,), for a parameter that changes the quadratic."""
        p = len(beta)
        pull = (slope.score - slope.information @ (self.mean(beta) - self.quadratic.centre))[p:]
        pull = pull - (np.pad(draws.apart, ((0, 0), (p, 0))).astype(float) @ slope.information)[:, p:] / 2
        return np.einsum("ij,ij->i", draws.pulled, pull)

    def flowing(self, u: Array, gradient: Array, covariates: int = 0) -> Flowing:
        """For gradients in a, after those in so many `covariates`."""
        return Flowing(self._for_flows(u), u, gradient, covariates)

    def _for_flows(self, u: Array) -> "Root | Conditional":
        """S, as exactly as the flows of these draws need it."""
        return self


class Solver(ABC):
    """Conditions some terms on quadratics."""

    @abstractmethod
    def condition(self, quadratic: Quadratic, theta: Theta) -> Conditional: ...
