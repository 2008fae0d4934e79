"""What one fit hands to the next: enough to choose its rungs and to start it, without rows or factors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ..bases.base import written_out
from ..estimation.approximation import Approximation
from ..estimation.expansion import Expansion
from ..estimation.problem import Problem
from ..likelihood.columns import SHORT_DESIGN
from ..parameters import Theta, Values
from ..priors.base import Field
from ..priors.moran import MoranField
from ..priors.neighbours import NeighbourField
from ..priors.projected import ProjectedField
from ..priors.visits import VisitedField
from ..rows import Array, Rows
from ..terms.base import Term


@dataclass(frozen=True, eq=False)
class Guide:
    """An earlier fit.

    Attributes
    ----------
    coefficients : mapping
        Each term's, by the name of its first variance, but for those that a cube's workers hold.
    rows : int
        How many it was fitted to, which are fewer than the problem's if it is the pilot.
    mean_weight : float
        The information that a row has on its η.
    scale : float
        What its parameters' limits were set from.
    has_rivals : bool
        Whether its likelihood had other maxima.
    """

    terms: tuple[Term, ...]
    theta: Theta
    beta: Array
    coefficients: Mapping[str, Array]
    cavities: Array | None
    rows: int
    mean_weight: float
    scale: float
    has_rivals: bool

    @staticmethod
    def of(fit: Approximation) -> "Guide":
        model, names = fit.model, [term.prior.names[0] for term in fit.model.solved_terms]
        random = fit.expansion.centre[len(fit.psi.beta) :]
        parts = np.split(random, np.cumsum([term.size for term in model.solved_terms], dtype=int))
        return Guide(
            tuple(term.running_on(model.passes.runner) for term in model.terms),
            fit.theta,
            fit.psi.beta,
            dict(zip(names, parts, strict=False)),
            fit.expansion.cavities,
            model.passes.cells,
            fit.mean_weight,
            model.scale,
            bool(fit.rivals),
        )

    @staticmethod
    def of_values(theta: Theta) -> "Guide":
        """One that only says for which working values to build a basis."""
        return Guide((), theta, np.empty(0), {}, None, 0, np.nan, np.nan, False)

    def with_values(self, theta: Theta) -> "Guide":
        """A start at other working values."""
        return replace(self, theta={**self.theta, **theta}, has_rivals=False)

    def start(self, problem: Problem, fields: tuple[Term, ...]) -> Approximation:
        """Its values, and as much of its coefficients as carries over, for a model with these fields."""
        model = problem.model((*fields, *problem.terms), self.scale)
        psi = Values(self.beta, np.array([each.start for each in model.parameters]))
        psi = problem.imposing(psi, model.parameters, replace(problem.given, coefficients={}))
        known = [place for place in model.free if model.names[place] in self.theta]
        theta = self.theta if self.has_rivals else {**self.theta, **self._least_ranges(fields)}
        values = [theta[model.names[place]] for place in known]
        psi = psi.with_theta(known, np.clip(values, *model.bounds[known].T))

        same_rows = self.rows == problem.rows
        centre = np.concatenate([self.beta, *(self._carried(term, same_rows) for term in model.solved_terms)])
        # A row's cavity does not depend on the basis. But one from a low rank is no start for the nodes.
        alike = same_rows and model.matchable and _on_nodes(model.terms) == _on_nodes(self.terms)
        return Approximation(Expansion(model, centre, self.cavities if alike else None), psi).revived()

    def _least_ranges(self, fields: tuple[Term, ...]) -> Theta:
        """For each field that leaves a projection for nodes.

        A projection cannot tell ranges below its finest scale apart, and may end on any of them. So the nodes
        start no lower than halfway from there to the sites' spacing, clear of the plateau below that.
        """
        on_nodes = {each.field.name for each in fields if isinstance(each.field, NeighbourField)}
        found = {}
        for old in (each.field for each in self.terms):
            if isinstance(old, ProjectedField) and old.name in on_nodes and not old.subspace.full:
                name, finest = old.shapes[0].range_name, old.diameter / np.sqrt(old.size)
                found[name] = max(self.theta[name], np.log(finest * old.spacing) / 2)
        return found

    def _carried(self, new: Term, same_rows: bool) -> Array:
        key = new.prior.names[0]
        old = next((each for each in self.terms if each.prior.names[0] == key), None)
        if old is None or old.field is None or new.field is None or key not in self.coefficients:
            return self.coefficients.get(key, np.zeros(new.size))
        by_time = self.coefficients[key].reshape(old.field.size, -1)
        same_times = by_time.shape[1] * new.field.size == new.size
        carried = _on(new.field, old.field, by_time, same_rows) if same_times else None
        return np.zeros(new.size) if carried is None else carried.ravel()


def _on_nodes(terms: tuple[Term, ...]) -> bool:
    return any(term.field is not None and term.field.basis.form.eliminable for term in terms)


def _on(new: Field, old: Field, coefficients: Array, same_rows: bool) -> Array | None:
    """The coefficients, (size, times), with which a field is nearly an old one; None if there are none."""
    if new.basis is old.basis:
        return coefficients
    if isinstance(new, MoranField):  # the bases are nested
        return np.pad(coefficients, ((0, max(new.size - old.size, 0)), (0, 0)))[: new.size]
    if isinstance(new, VisitedField) or isinstance(old, VisitedField):
        return None
    if isinstance(new, ProjectedField):
        nodes, weights = new.subspace.nodes, new.subspace.weights
    elif isinstance(new, NeighbourField):
        nodes, weights = new.sites, None
    else:
        return None
    if isinstance(old, ProjectedField):
        runs = np.array_split(nodes, 1 + len(nodes) // SHORT_DESIGN)
        values = np.vstack([written_out(old.basis, Rows.at(run)) @ coefficients for run in runs])
    elif isinstance(old, NeighbourField) and same_rows:  # a pilot's nodes say nothing between its patches
        values = coefficients[KDTree(old.sites).query(nodes)[1]]
    else:
        return None
    return values if weights is None else weights.T @ values
