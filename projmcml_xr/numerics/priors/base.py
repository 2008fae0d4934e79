"""What a prior must provide, and what a field provides besides.

A term's coefficients are a = T(θ)·δ with δ ~ N(0, σ²I). The dense solver works from the root T, of shape
(r, m). The sparse one works from the precision Q, and δ is then a itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from ..bases.base import Basis
from ..extensions.base import Extension
from ..parameters import Joint, Parameter, Theta, qualified
from ..rows import Array, Rows, Stored
from ..running import Runner
from ..sparse.matrices import Pattern, Symmetric
from ..sparse.roots import SparseRoot

VARIANCE = "sigma2"
# A field's variance starts at this share of that of the errors in η.
FIELD_SHARE = 0.6

# The kinds of field, by their tags in stored fits.
FIELD_KINDS: dict[str, type["Field"]] = {}


@dataclass(frozen=True)
class Precision:
    """A precision matrix with its log determinant, or the derivatives of both."""

    matrix: Symmetric
    log_det: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior(ABC):
    """A prior must give its `size`. By default its coefficients are independent, for the dense solver.

    Attributes
    ----------
    variances : tuple of Parameter
        Those whose sum is σ², declared for errors in η of variance 1. Their working values are logarithms.
        There is one, unless the prior is a sum of several.
    penalty : bool
        Whether it only smooths. New data would then have the same coefficients, and simulations keep them.
    """

    variances: tuple[Parameter, ...] = ()
    penalty: bool = False

    @property
    @abstractmethod
    def size(self) -> int:
        """r, the number of coefficients."""

    @property
    def correlation_parameters(self) -> tuple[Parameter, ...]:
        """Those other than the variances."""
        return ()

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        """All of them, for errors in η of this variance. Priors that declare the same name share it."""
        return *(each.scaled(scale) for each in self.variances), *self.correlation_parameters

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.parameters(1.0))

    @cached_property
    def shaping(self) -> tuple[str, ...]:
        """The parameters on which T and Q depend: all but a sole variance, which only scales them."""
        return self.names[1:] if len(self.variances) == 1 else self.names

    def log_variance(self, theta: Theta) -> float:
        return float(np.logaddexp.reduce([theta[each.name] for each in self.variances]))

    # For the dense solver.

    @property
    def rank(self) -> int:
        """m, the length of δ."""
        return self.size

    def root(self, theta: Theta) -> Array:
        """T, or its diagonal if it is diagonal."""
        return np.ones(self.size)

    def derivative(self, theta: Theta, name: str) -> Array:
        """That of σ²TT′, (r, r), in the working value of a `shaping` parameter, divided by σ².

        If `root` gives a diagonal, this may too.
        """
        raise NotImplementedError(f"{type(self).__name__} declares {name} but gives no derivative in it.")

    # For the sparse solver, which asks only if the term's basis is eliminable.

    @cached_property
    def pattern(self) -> Pattern:
        """That of the precision."""
        raise self._lacks_precision()

    @property
    def places(self) -> Array | None:
        """Where the coefficients lie, (r, k), if those that the precision ties are near each other."""
        return None

    @property
    def turns(self) -> Array | None:
        """When to eliminate each coefficient, (r,), if that makes a better order than dissection."""
        return None

    @property
    def coarse_to_fine(self) -> Array | None:
        """The coefficients in an order in which Q regresses each on a few before it, if it does."""
        return None

    def precision(self, theta: Theta) -> Precision:
        """Q, when σ² is 1."""
        raise self._lacks_precision()

    def precision_derivative(self, theta: Theta, name: str) -> Precision:
        """That of Q / σ² in the working value of a `shaping` parameter, times σ²."""
        raise NotImplementedError(f"{type(self).__name__} declares {name} but gives no derivative in it.")

    def sparse_root(self, theta: Theta) -> SparseRoot | None:
        """U, if Q is U′U for a sparse triangle. That makes a cube's products and factors cheaper."""
        return None

    def correlated(self, theta: Theta, sides: Array, transposed: bool = False) -> Array:
        """R·sides or R′·sides, for sides (m, K) and a root R of the covariance of δ when σ² is 1."""
        return sides

    def _lacks_precision(self) -> NotImplementedError:
        return NotImplementedError(
            f"{type(self).__name__} gives no sparse precision, so its basis must not be eliminable."
        )

    # Beyond the solvers.

    @property
    def joints(self) -> tuple[Joint, ...]:
        return ()

    def canonical(self, theta: Theta, free: Collection[str]) -> dict[str, float]:
        """Changes to `free` parameters that keep its law, and give them their usual values."""
        return {}

    def carried(self, theta: Theta, own: Array) -> Array:
        """Its term's coefficients, from T·δ."""
        return own

    def level_root(self, theta: Theta) -> Array:
        """A root of the covariance, over σ², of the effects that a basis calls `independent`."""
        return np.ones((1, 1))

    @property
    def in_space(self) -> "Field | None":
        """The field that it is, or is made from."""
        return None

    @property
    def components(self) -> int:
        """How many of δ's components, from the first, reach any training row. Users see only these."""
        return self.rank

    def reported(self, root: Array) -> Array:
        """The matrix, or its diagonal, that turns δ's `components` into the draws that users see."""
        return root[: self.components] if root.ndim == 1 else root

    def extension(self, theta: Theta, root: Array) -> Extension | None:
        """Its functions at any rows, if the term's own basis will not do there."""
        return None

    def release(self) -> None:  # noqa: B027
        """Drop any great arrays that only a search needs. They are made again if they are asked for."""

    def running_on(self, runner: Runner) -> Self:
        """A copy that does its own work on this runner, and may be used in another thread."""
        return self


def scaled_precision(prior: Prior, theta: Theta, derivative_in: str | None = None) -> Precision:
    """A prior's precision with its variance, or the derivative of that."""
    variance = prior.log_variance(theta)
    scale = float(np.exp(-variance))
    if derivative_in is not None and derivative_in in prior.shaping:
        change = prior.precision_derivative(theta, derivative_in)
        return Precision(change.matrix * scale, change.log_det)
    unit = prior.precision(theta)
    if derivative_in is None:
        return Precision(unit.matrix * scale, unit.log_det - prior.size * variance)
    return Precision(unit.matrix * -scale, -prior.size)


@dataclass(frozen=True, eq=False)
class Independent(Prior):
    """Independent coefficients, with these multiples of σ as their standard deviations."""

    deviations: Array

    @property
    def size(self) -> int:
        return len(self.deviations)

    def root(self, theta: Theta) -> Array:
        return self.deviations

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.diagonal_of(self.size)

    def precision(self, theta: Theta) -> Precision:
        """For deviations of 1, which all that are eliminated have."""
        assert (self.deviations == 1).all()
        return Precision(Symmetric(self.pattern, np.ones(self.size)), 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Field(Prior):
    """A prior over space, with the `basis` that it is for. Defining a subclass registers it under its `kind`.

    Time, varying coefficients and other coordinates are all made from a field, which need know of none.

    Attributes
    ----------
    name : str
        What qualifies its parameters. The only field of a model has none.
    """

    kind: ClassVar[str]

    name: str = ""

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            FIELD_KINDS[cls.kind] = cls

    @property
    @abstractmethod
    def basis(self) -> Basis:
        """Its functions of `Rows.sites`."""

    @abstractmethod
    def stored(self) -> Stored:
        """All that `from_stored` needs."""

    @classmethod
    @abstractmethod
    def from_stored(cls, stored: Stored, name: str) -> Self: ...

    @classmethod
    def over(cls, lower: Array, upper: Array, name: str) -> Self:
        """For a kind that lays out its own basis, the field for sites within these bounds."""
        raise NotImplementedError(f"A field of the kind {cls.kind!r} is not laid out by bounds alone.")

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def in_space(self) -> Self:
        return self

    @property
    def members(self) -> tuple[str, ...]:
        """The names of the fields whose sum it is."""
        return (self.name,)

    def without(self, names: Collection[str]) -> Self:
        """One whose extension leaves out some of its `members`, if it has several."""
        raise NotImplementedError

    def named(self, parameter: str) -> str:
        return qualified(parameter, self.name)

    @property
    def own_variances(self) -> tuple[Parameter, ...]:
        """The `variances` that it has as a term by itself."""
        return (Parameter.variance(self.named(VARIANCE), FIELD_SHARE),)

    def with_variances(self, *variances: Parameter) -> Self:
        return replace(self, variances=variances)

    @property
    def projection(self) -> str:
        """What users call the way in which it is held."""
        return "exact"

    @property
    def confounding(self) -> Array | None:
        """(p, r): how much of it would lie along the covariates, if its basis has been kept off them."""
        return None

    def explained(self, theta: Theta, root: Array) -> float:
        """The share of its variance that its basis keeps."""
        return 1.0

    def prior_variances(self, theta: Theta, rows: Rows) -> Array:
        """If it has a precision, its variance at these rows when σ² is 1."""
        return np.ones(len(rows))

    def extension(self, theta: Theta, root: Array) -> Extension:
        return Extension((self.basis,), root)

    # Only a field whose components are eigenvectors that move with θ needs these.

    def anchored(self, theta: Theta) -> Self:
        """With T turned to lie nearest its value at θ, if T would otherwise jump as θ moves."""
        return self

    def foresee(self, name: str, values: Array) -> None:
        """A scan is about to ask for these working values, so work for them may be done side by side."""

    def least_variances(self, theta: Theta, free: list[str]) -> dict[str, float]:
        """Floors for the variances of its free parameters' estimates, if curvature can claim too much."""
        return {}
