"""What a random term must provide, and how a formula asks for one.

A term adds A·a to the linear predictor, with A its columns and a = T(θ)·δ, δ ~ N(0, σ²I). T, of shape (r, m),
is its covariance factor. The engine knows no more of a term than `Term` says.
"""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..likelihood.columns import Basis
from ..parameters import Parameter, Theta
from ..rows import Array, Rows
from ..running import Runner
from ..sparse.matrices import Pattern, Symmetric
from .extension import Extension

# The functions that stand for a term in a formula, each with the class that builds it.
FORMULA_CALLS: dict[str, Any] = {}
# What (1|g) and (0 + x|g) ask for. No formula can spell it as a function.
GROUPS = "|"
# What a penalised smooth is called.
SMOOTH = "s"

Stretches = tuple[tuple[int, float, float], ...]


@dataclass(frozen=True)
class Input:
    """One variable that a term reads.

    Attributes
    ----------
    name : str
        As the formula has it.
    column : int
        Its place in `Rows.inputs`.
    levels : tuple
        For a factor, the levels of the training rows; otherwise empty. The column then holds each row's index
        among them. A level that the fit never saw is a negative whole number that depends on its label alone.
    lower, upper : float
        For numbers, their least and greatest value in the training rows.
    distribution : tuple
        For a smooth's variable, some sorted values, and then how many training rows each stands for.
    """

    name: str
    column: int
    levels: tuple[Any, ...] = ()
    lower: float = 0.0
    upper: float = 0.0
    distribution: tuple[tuple[float, ...], ...] = ()


@dataclass(frozen=True)
class TermCall:
    """One random term of a formula.

    Attributes
    ----------
    function : str
        A key of `FORMULA_CALLS`.
    label : str
        What the term is called: ``g``, ``a:b``, ``x|g``, or a call such as ``walk(x)``.
    inputs : tuple of Input
        For a group, its factor and then any slope's variable. For a call, its unnamed arguments.
    options : dict
        The call's named arguments, which are literals.
    sampled : tuple of (int, float, float)
        For a smooth, the stretches of its variable that hold training rows: a curve's place and two ends.
    """

    function: str
    label: str
    inputs: tuple[Input, ...]
    options: dict[str, Any] = field(default_factory=dict)
    sampled: Stretches = ()


@dataclass(frozen=True)
class Precision:
    """A precision matrix with its log determinant, or the derivatives of both."""

    matrix: Symmetric
    log_det: float


# The terms that store themselves, by their `kind`.
STORED_KINDS: dict[str, type["Term"]] = {}


class Term(Basis):
    """A term. It must give its `size`, its `columns` and its `parameters`, and has defaults for the rest.

    Attributes
    ----------
    kind : str
        Its tag in a stored fit.
    spatial : bool
        Whether it is part of the output called ``field``.
    integrated : bool
        Whether it has no columns, but an `independent` effect that the passes integrate out.
    redrawn : bool
        Whether new data would have new effects. If not, its prior is only a penalty, and simulations keep it.
    """

    kind: ClassVar[str]
    spatial: ClassVar[bool] = False
    integrated: ClassVar[bool] = False
    redrawn: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            STORED_KINDS[cls.kind] = cls

    # The prior.

    @abstractmethod
    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        """First the variance, whose working value is log σ², and then any on which T depends.

        `scale` is the variance of the errors in η, which is 1 unless η has units. Terms that declare the same
        name share that parameter.
        """

    def root(self, theta: Theta) -> Array:
        """T, or its diagonal if it is diagonal. By default the coefficients are independent."""
        return np.ones(self.size)

    def slope(self, theta: Theta, name: str) -> Array:
        """The derivative of TT′, (r, r), in the working value of a parameter other than the variance.

        If `root` gives a diagonal, this may too.
        """
        raise NotImplementedError(f"{type(self).__name__} declares {name} but gives no slope for it.")

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.parameters(1.0))

    @property
    def label(self) -> str:
        """What users call it."""
        return self.kind

    @property
    def rank(self) -> int:
        """m, the length of δ."""
        return self.size

    @property
    def components(self) -> int:
        """How many of δ's components, from the first, reach any training row. Users see only these."""
        return self.rank

    @property
    def resolution(self) -> int:
        """For a field, what users know as its rank."""
        return self.components

    # The prior again, for the sparse solver. It is asked only if the basis is `eliminable`. δ is then a
    # itself, and these defaults are those of independent coefficients.

    @cached_property
    def pattern(self) -> Pattern:
        """That of the precision."""
        return Pattern.diagonal_of(self.size)

    @property
    def places(self) -> Array | None:
        """Where the coefficients lie, (r, k), if those that the precision ties are near each other."""
        return None

    @property
    def turns(self) -> Array | None:
        """When to eliminate each coefficient, (r,), if that makes a better order than dissection."""
        return None

    def precision(self, theta: Theta) -> Precision:
        """Q, when σ² is 1."""
        return Precision(Symmetric(self.pattern, np.ones(self.size)), 0.0)

    def precision_slope(self, theta: Theta, name: str) -> Precision:
        """Its derivative in the working value of a parameter other than the variance."""
        raise NotImplementedError

    def correlated(self, theta: Theta, sides: Array, transposed: bool = False) -> Array:
        """R·sides or R′·sides, for sides (m, K) and a root R of the covariance of δ when σ² is 1."""
        return sides

    # The columns.

    @property
    def basis(self) -> Basis:
        """What passes take to the workers to make its columns."""
        return self

    @property
    def restriction(self) -> Array | None:
        """G, of shape (p, r), if the term is (A − XG)·a."""
        return None

    # Fitting.

    def anchored(self, theta: Theta) -> Self:
        """The term with T turned to lie nearest its value at θ, if T would otherwise jump as θ moves."""
        return self

    def foresee(self, name: str, values: Array) -> None:
        """A scan is about to ask for these working values, so work for them may be done side by side."""

    def running_on(self, runner: Runner) -> Self:
        """A copy that does its own work on this runner, and may be used in another thread."""
        return self

    def least_variances(self, theta: Theta, free: list[str]) -> dict[str, float]:
        """Floors for the variances of its free parameters' estimates, if curvature can claim too much."""
        return {}

    # Prediction and reporting.

    def extension(self, theta: Theta, root: Array) -> Extension:
        """The term at its estimate, as a function of any rows."""
        return Extension((self.basis,), root)

    def prior_variances(self, theta: Theta, rows: Rows) -> Array:
        """For a field that may change over time, its variance at these rows when σ² is 1."""
        return np.ones(len(rows))

    def independent(self, rows: Rows) -> tuple[Array, Array] | None:
        """What it adds beyond its columns: by row, a key and a multiple of that key's N(0, σ²) effect."""
        return None

    def keys(self, rows: Rows) -> Array:
        """For an integrated term, the keys of `independent`. Rows with one key must lie together."""
        raise NotImplementedError

    def reported(self, root: Array) -> Array:
        """The matrix, or its diagonal, that turns δ's `components` into the draws that users see."""
        return root

    def explained(self, theta: Theta, root: Array) -> float:
        """The share of its variance that its rank keeps."""
        return 1.0

    @property
    def confounding(self) -> Array | None:
        """(p, r): how much of the term would lie along the covariates if it were not restricted."""
        return self.restriction

    # Storage.

    def stored(self) -> dict[str, Any]:
        """All that `from_stored` needs, as arrays, JSON values and dicts of them."""
        raise NotImplementedError

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class FormulaTerm(Term):
    """A term that a formula asks for by its `function`. Being rebuilt from that, it stores nothing."""

    function: ClassVar[str]

    call: TermCall

    def __init_subclass__(cls) -> None:
        FORMULA_CALLS[cls.function] = cls

    @property
    def label(self) -> str:
        return self.call.label

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        return (Parameter.variance(f"sigma2[{self.label}]", scale, 0.2),)

    def inputs(self, rows: Rows) -> list[Array]:
        """The rows' values of each variable of the call."""
        return [rows.inputs[:, each.column] for each in self.call.inputs]

    def saturates(self, rows: int) -> bool:
        """Whether it gives each of so many rows an independent effect of its own."""
        return False
