"""The terms that a field gives rise to: itself, a copy that changes over time, and coefficients that vary.

They share the field's correlations in space, and so its range. Each has a variance of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..bases.levelled import LevelledBasis
from ..bases.sliced import SlicedBasis
from ..bases.viewed import View, ViewedBasis
from ..loadings import Loadings
from ..parameters import Parameter, Theta, qualified
from ..priors.base import VARIANCE, Field
from ..priors.kronecker import Changing
from ..priors.loaded import Loaded
from ..priors.solved import Solved
from ..priors.visits import VisitedField
from ..processes import Process
from .base import Term

CHANGING_VARIANCE = "sigma2_time"
# These terms start with such shares of the variance of the errors in η.
CHANGING_SHARE, VARYING_SHARE = 0.3, 0.2

_UNCHANGING = (
    "{names} at the boundary of zero, with no confident interval: the field does not change over time, as "
    "far as this data shows. The model without time= fits about as well."
)
_UNVARYING = (
    "{names} at the boundary of zero, with no confident interval: the coefficient does not vary in space, as "
    "far as this data shows. Leave it out of varying=. The other estimates stand."
)


@dataclass(frozen=True)
class Covariate:
    """One whose coefficient varies, with its column of `Rows.inputs` and its mean square."""

    name: str
    column: int
    mean_square: float = 1.0


def persistent(field: Field, sites: tuple[int, ...] = ()) -> Term:
    """`sites` are the columns of `Rows.inputs` that hold the field's sites, unless they are the rows' own."""
    return Term(_label(field), View(sites).of(field.basis), field.with_variances(*field.own_variances))


def _label(field: Field) -> str:
    return " + ".join(each or "field" for each in field.members)


def changing(field: Field, process: Process, column: int, sites: tuple[int, ...] = ()) -> Term:
    """The field at each of a process's times. A field on visits has those already."""
    names = process.field_name, *field.members[1:]
    variances = (changing_variance(replace(process, field_name=each)) for each in names)
    field, name = field.with_variances(*variances), f"changing {_label(field)}"
    if isinstance(field, VisitedField):
        return Term(name, View(sites).of(field.basis), field)
    basis = SlicedBasis(field.basis, column, process)
    return Term(name, View(sites).of(basis), Changing.of(field, process, column))


def varying(field: Field, covariate: Covariate, sites: tuple[int, ...] = ()) -> Term:
    """x·b(s), where b has the field's law."""
    view = View(sites, covariate.column, covariate.mean_square)
    prior = field.with_variances(varying_variance(covariate, field.name))
    return Term(f"{covariate.name}|{field.name or 'field'}", view.of(field.basis), prior)


def changing_variance(process: Process) -> Parameter:
    start = {each.name: each.start for each in process.parameters}
    usual = float(process.covariance(start, process.times, process.times).mean())
    name = qualified(CHANGING_VARIANCE, process.field_name)
    return Parameter.variance(name, CHANGING_SHARE, advice={"low": _UNCHANGING}).scaled(1 / usual)


def varying_variance(covariate: Covariate, field_name: str) -> Parameter:
    name = qualified(VARIANCE, f"{covariate.name}|{field_name or 'field'}")
    return Parameter.variance(name, VARYING_SHARE, advice={"low": _UNVARYING}).scaled(
        1 / covariate.mean_square
    )


def loaded(term: Term, loadings: Loadings, unit_variance: str) -> Term:
    """Copies of a field's term, which the levels share. The named variance, if the term has it, is 1."""
    inner = term.basis.inner if isinstance(term.basis, ViewedBasis) else term.basis
    basis = term.view.of(LevelledBasis(inner, loadings.column, len(loadings.levels)))
    return Term(term.name, basis, Loaded.of(term.prior, loadings, unit_variance))


def with_field(term: Term, field: Field) -> Term:
    """The term with another law on the same basis."""
    if isinstance(term.prior, Solved):
        inner = replace(term.prior.changing, field=field)
        return replace(term, prior=replace(term.prior, changing=inner))
    if isinstance(term.prior, Changing):
        return replace(term, prior=replace(term.prior, field=field, variances=field.variances))
    return replace(term, prior=field)


def process_of(term: Term) -> Process | None:
    return term.prior.process if isinstance(term.prior, Changing | VisitedField) else None


@dataclass(frozen=True)
class Layers:
    """Which terms a field gives rise to, and which columns of `Rows.inputs` they read.

    Attributes
    ----------
    name : str
        The field's.
    sites : tuple of int
        As for `persistent`.
    restricted : bool
        Whether the terms are to be projected off the covariates.
    loadings : Loadings, optional
        If several responses share the terms. They take the place of the first term's variance.
    """

    name: str = ""
    sites: tuple[int, ...] = ()
    persistent: bool = True
    process: Process | None = None
    time_column: int = -1
    covariates: tuple[Covariate, ...] = ()
    restricted: bool = False
    loadings: Loadings | None = None

    def renamed(self, name: str) -> "Layers":
        """The same for another field."""
        return replace(self, name=name, process=self.process and replace(self.process, field_name=name))

    @property
    def plain(self) -> bool:
        """Whether there is just the field."""
        return self.process is None and not self.covariates and self.loadings is None

    def sum_with(self, other: "Layers") -> bool:
        """Whether each term can be summed with the other's. A process's parameters would tell them apart."""
        own, others = (replace(each, name="", process=None) for each in (self, other))
        if own != others or not own.plain:
            return False
        if self.process is None or other.process is None:
            return self.process is other.process
        return type(self.process) is type(other.process) and not self.process.parameters

    @property
    def times(self) -> int:
        return 1 if self.process is None else self.process.count

    @property
    def lasting(self) -> int:
        """How many terms do not change."""
        return self.persistent + len(self.covariates)

    @property
    def ties_times(self) -> bool:
        """Whether each time takes a dense block of the solver's factor."""
        return self.process is not None and (self.process.linked or self.lasting > 0)

    def terms(self, field: Field, visited: VisitedField | None = None) -> tuple[Term, ...]:
        """Those made from a field. A `visited` field takes the place of its copies at each time."""
        found = [persistent(field, self.sites)] if self.persistent else []
        if self.process is not None:
            found.append(changing(visited or field, self.process, self.time_column, self.sites))
        if self.loadings is not None:
            return tuple(loaded(each, self.loadings, found[0].prior.names[0]) for each in found)
        return *found, *(varying(field, each, self.sites) for each in self.covariates)

    def parameters(self, variance: Parameter, shared: tuple[Parameter, ...]) -> tuple[Parameter, ...]:
        """Those of all the terms in the order of θ, given the field's own."""
        found = [variance, *shared] if self.persistent else []
        if self.process is not None:
            found += [changing_variance(self.process), *(() if found else shared), *self.process.parameters]
        if self.loadings is not None:
            first = 1 + len(shared) + (len(self.process.names) if self.process and not self.persistent else 0)
            return *found[1:first], *self.loadings.parameters, *found[first:]
        return *found, *(varying_variance(each, self.name) for each in self.covariates)

    def variances(self, theta: Theta, own: str) -> tuple[float, float]:
        """The variance that the terms give a row, and that of one field which the data would see as clearly.

        The second sets the resolution. Each time has only its share of the rows to show its own field. `own`
        names the variance of the persistent term.
        """
        if self.loadings is not None:
            first = own if self.persistent else qualified(CHANGING_VARIANCE, self.name)
            whole, seen = replace(self, loadings=None).variances({**theta, first: 0.0}, own)
            return whole * self.loadings.mean_variance(theta), seen * self.loadings.mean_variance(theta)
        lasting = [np.exp(theta[own])] if self.persistent else []
        for each in self.covariates:
            lasting.append(np.exp(theta[varying_variance(each, self.name).name]) * each.mean_square)
        if self.process is None:
            return float(sum(lasting)), float(max(lasting))
        variance, times = np.exp(theta[changing_variance(self.process).name]), self.process.times
        whole = sum(lasting) + variance * self.process.covariance(theta, times, times).mean()
        return float(whole), float(max([*lasting, variance * self.process.strength(theta) / self.times]))
