"""The fitted linear predictor as a function of any rows, with its uncertainty."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..estimation.maximum import Maximum
from ..estimation.model import declared
from ..extensions.base import Extensions, Functions, rooted
from ..families import Family
from ..keys import salted
from ..likelihood.columns import Design
from ..parameters import Parameter, Values
from ..rows import Array, Rows
from ..running import Runner, Source
from ..terms.base import Term
from ..terms.layers import with_field
from .products import UncertainMean
from .separation import Separation, root_given

# The present rules of prediction. Those before them averaged a mean over the error of β, and drew a nugget
# for each cell of a total.
RULES = 2
# A row passes from a `Widening`'s factor to the alternatives between these multiples of its variance.
BLEND = (1.0, 1.5)


class Widening(NamedTuple):
    """What the error of θ does to rows like those that were fitted.

    Where the random terms leave a row no more than this `variance`, it multiplies that by about this
    `factor`.
    """

    variance: float
    factor: float


@dataclass(frozen=True)
class Moments:
    """Means and variances by row.

    `omitted`, (n, terms), is the part of the variances that each term's basis leaves out. `absorbed` is the
    part of that which the training rows had too, and which the estimates therefore already average over.
    `held` is the part of the link's variance that comes from the errors of parameters and of penalised
    curves. `room` is what any `Separation` leaves the row.
    """

    field: Array
    field_variance: Array
    link: Array
    link_variance: Array
    omitted: Array
    absorbed: Array
    held: Array
    room: Array

    def __getitem__(self, index: Array | slice) -> "Moments":
        return Moments(*(each[index] for each in vars(self).values()))

    @property
    def unabsorbed_sd(self) -> Array:
        """The spread of the link over which the law of a new response must still average."""
        return np.sqrt(np.maximum(self.link_variance - self.absorbed, 0))

    @property
    def averaged_sd(self) -> Array:
        """The spread over which a predicted mean averages: that of the random effects, at the estimates.

        Where responses are few, the data bounds a coefficient or a curve far better from above than from
        below. Its normal law is wide on both sides, and a tail that the data rules out would make up
        E[exp(η)].
        """
        return np.sqrt(np.maximum(self.link_variance - self.absorbed - self.held, 0))


@dataclass(frozen=True, eq=False)
class Surface:
    """(β, δ) as a joint normal, with the terms that carry it to any rows. δ is the terms', side by side.

    Attributes
    ----------
    roots : tuple of arrays
        Each term's T at the estimate.
    family : Family
        With its parameters at their estimates.
    scale : float
        What the parameters' limits were set from.
    delta : (m,)
        The mean of δ.
    spread : (p + m, p′ + k)
        A root of the covariance of (β, δ), whose first p′ columns are driven by β. k is m for the dense
        solver, and a few hundred for the sparse one.
    alternatives : tuple of Surface
        The same terms at other values of θ, which together stand for its uncertainty.
    widening : Widening, optional
        What spares most rows the alternatives. Without it, only totals use them.
    separation : Separation, optional
        The part of β that has no finite estimate, and which `spread` holds still.
    rules : int
        The version of the rules by which it predicts. A stored fit keeps its own.
    narrow : bool
        Whether its extensions are `narrowed`.
    """

    terms: tuple[Term, ...]
    roots: tuple[Array, ...]
    family: Family
    whitening: Array
    scale: float
    psi: Values
    delta: Array
    spread: Array
    alternatives: tuple["Surface", ...] = ()
    separation: Separation | None = None
    rules: int = RULES
    widening: Widening | None = None
    narrow: bool = False

    @staticmethod
    def of(maximum: Maximum, whitening: Array, runaway: Array) -> "Surface":
        """δ given β is as the draws have it, and β as the information has it, but for its `runaway` part."""
        at, model = maximum.approximation, maximum.approximation.model
        conditional, rank = at.expansion.at(at.psi.theta), model.rank
        information = maximum.information
        if not np.isfinite(maximum.covariance).all():
            information = at.expansion.beta_information(at.psi.theta)
        beta = model.directions @ root_given(information, model.directions.T @ runaway)
        given = conditional.delta_spread(beta, maximum.reshaping)
        delta = conditional.delta(at.psi.beta, np.zeros(rank) if maximum.u_mean is None else maximum.u_mean)
        terms = tuple(term.running_on(Runner()) for term in model.terms)
        roots = dict(
            zip((term.name for term in model.solved_terms if term.size), conditional.roots, strict=True)
        )
        if (cube := maximum.posterior) is not None:
            weights = cube.weights(conditional.mean(at.psi.beta), np.asarray(conditional.covariance(beta)))
            dense = np.pad(np.column_stack([delta, given]), ((0, 0), (0, cube.draws)))
            terms, whole = cube.solved(terms), cube.by_term(terms, weights, dense)
            delta, given = whole[:, 0], whole[:, 1:]
        return Surface(
            terms,
            tuple(roots.get(term.name, np.ones(term.prior.rank)) for term in terms),
            model.observation(at.psi.theta).family,
            whitening,
            model.scale,
            at.psi,
            delta,
            np.vstack([np.pad(beta, ((0, 0), (0, given.shape[1] - model.moving))), given], dtype=given.dtype),
        )

    def separated(self, source: Source, runaway: Array) -> "Surface":
        """With the law of the `runaway` directions of β, if there are any, from the training rows."""
        if not runaway.size:
            return self
        link = self.functions(np.concatenate([self.psi.beta, self.delta])[:, None])
        return replace(self, separation=Separation.of(source, self.family, link, self.whitening @ runaway))

    @property
    def runaway(self) -> Array | None:
        """Orthonormal directions of the whitened β that span the `separation`."""
        if self.separation is None:
            return None
        return np.linalg.qr(np.linalg.solve(self.whitening, self.separation.root))[0]

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return declared(self.terms, self.family, self.scale)

    @cached_property
    def theta(self) -> dict[str, float]:
        return {each.name: float(value) for each, value in zip(self.parameters, self.psi.theta, strict=True)}

    @cached_property
    def variances(self) -> list[float]:
        """Each term's σ²."""
        return [float(np.exp(term.prior.log_variance(self.theta))) for term in self.terms]

    @property
    def integrated_variance(self) -> float:
        return sum(each for term, each in zip(self.terms, self.variances, strict=True) if term.integrated)

    def by_term(self, delta: Array) -> list[Array]:
        """δ, of shape (m, ...), cut into each term's."""
        return np.split(delta, np.cumsum([term.prior.rank for term in self.terms], dtype=int))[:-1]

    def rooted(self, delta: Array) -> Array:
        """The terms' coefficients a = T·δ."""
        return np.concatenate([delta[:0], *map(rooted, self.roots, self.by_term(delta))])

    def new_delta(self, rng: np.random.Generator) -> Array:
        """A draw of δ from its prior, in which penalised terms keep their estimates."""
        normals = rng.normal(0, np.sqrt(np.repeat(self.variances, [term.prior.rank for term in self.terms])))
        # Under a whole root, δ's components are independent.
        parts = [
            own if root.ndim > 1 else term.prior.correlated(self.theta, own)
            for term, root, own in zip(self.terms, self.roots, self.by_term(normals[:, None]), strict=True)
        ]
        drawn = np.concatenate([normals[:0, None], *parts])[:, 0]
        redrawn = np.repeat(
            [not term.prior.penalty for term in self.terms], [term.prior.rank for term in self.terms]
        )
        return np.where(redrawn, drawn, self.delta)

    def with_only(self, terms: Collection[Term]) -> "Surface":
        """The covariates and some of its terms, with the same joint law."""
        return self._with_terms({place: each for place, each in enumerate(self.terms) if each in terms})

    def without_fields(self, names: Collection[str]) -> "Surface":
        """The same without the named fields, which may share a term with others."""
        kept = {}
        for place, term in enumerate(self.terms):
            if term.field is None or set(term.field.members).isdisjoint(names):
                kept[place] = term
            elif not set(term.field.members) <= set(names):
                kept[place] = with_field(term, term.field.without(names))
        return self._with_terms(kept)

    def _with_terms(self, kept: Mapping[int, Term]) -> "Surface":
        """With these terms in place of those at their places, and no others."""
        terms, p = tuple(kept.values()), len(self.whitening)
        if terms == self.terms:
            return self
        theta = [self.theta[each.name] for each in declared(terms, self.family, self.scale)]
        deltas, spreads = self.by_term(self.delta), self.by_term(self.spread[p:])
        return replace(
            self,
            terms=terms,
            roots=tuple(self.roots[place] for place in kept),
            psi=Values(self.psi.beta, np.array(theta)),
            delta=np.concatenate([self.delta[:0], *(deltas[place] for place in kept)]),
            spread=np.vstack([self.spread[:p], *(spreads[place] for place in kept)]),
            alternatives=tuple(each._with_terms(kept) for each in self.alternatives),
            widening=self.widening and Widening(0.0, 1.0),  # it was measured with all the terms
        )

    def unrestricted(self) -> Array:
        """The user's coefficients, less what an unrestricted term would take (Hanks et al. 2015)."""
        beta = self.psi.beta
        for term, root, delta in zip(self.terms, self.roots, self.by_term(self.delta), strict=True):
            beta = beta if term.confounding is None else beta - term.confounding @ rooted(root, delta)
        return self.whitening @ beta

    @cached_property
    def extensions(self) -> Extensions:
        pairs = zip(self.terms, self.roots, strict=True)
        found = [term.extension(self.theta, root) for term, root in pairs]
        return Extensions(self.whitening, tuple(each.narrowed() if self.narrow else each for each in found))

    def coefficients(self, columns: Array, spatial_only: bool = False) -> Array:
        """Columns over (β, δ) as coefficients of the covariates and the extensions' bases."""
        beta, delta = np.split(columns, [len(self.whitening)])
        beta, parts = beta * (not spatial_only), []
        for term, root, extension, own in zip(
            self.terms, self.roots, self.extensions.terms, self.by_term(delta), strict=True
        ):
            own = own if term.field is not None or not spatial_only else np.zeros_like(own)
            beta = beta if term.restriction is None else beta - term.restriction @ rooted(root, own)
            parts.append(rooted(extension.root.astype(own.dtype, copy=False), own))
        return np.concatenate([beta, *parts], dtype=columns.dtype)

    def functions(self, columns: Array, spatial_only: bool = False) -> Functions:
        """Columns over (β, δ) as functions of rows."""
        return Functions.of(self.extensions, self.coefficients(columns, spatial_only))

    @cached_property
    def _loads(self) -> list[list[Array]]:
        """By route: the means of the field and the link, their roots, and then each term's own functions."""
        mean, p = np.concatenate([self.psi.beta, self.delta]), len(self.whitening)
        loads = [self.coefficients(each, only) for each in (mean, self.spread) for only in (True, False)]
        ends = p + np.cumsum([each.bases[0].size for each in self.extensions.terms], dtype=int)
        for extension, end in zip(self.extensions.terms, ends, strict=True):
            size = extension.bases[0].size
            loads.append(np.eye(ends[-1], size * extension.sums_squares, size - end))
        return [list(route) for route in zip(*map(self.extensions.lift, loads), strict=True)]

    @cached_property
    def _held_loads(self) -> list[Array]:
        """By route, a root of the covariance that β and any penalised terms explain."""
        beta, delta = np.split(self.spread, [len(self.whitening)])
        held = [
            root for term, root in zip(self.terms, self.by_term(delta), strict=True) if term.prior.penalty
        ]
        if self.rules == RULES and beta.any():
            held.append(beta)
        if not held:
            return []
        rows = np.vstack(held)
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        axes = linalg.orth((rows / np.where(lengths > 0, lengths, 1)).T)
        return self.extensions.lift(self.coefficients(self.spread @ axes))

    def prepared(self) -> "Surface":
        """Itself, with the work that every block needs done once."""
        _ = self._loads, self._held_loads
        return self

    def independent(self, rows: Rows) -> Iterator[tuple[int, Array, Array]]:
        """For each term with effects beyond its columns: its place, the rows' keys, and their deviations."""
        for index, (term, variance) in enumerate(zip(self.terms, self.variances, strict=True)):
            if (found := term.basis.independent(rows)) is not None and found[1].any():
                deviations = found[1].reshape(len(rows), -1) @ term.prior.level_root(self.theta)
                for effect, deviation in enumerate(np.sqrt(variance) * deviations.T):
                    yield index, salted(found[0], effect) if effect else found[0], deviation

    def moments(self, rows: Rows, variances: bool = True, of_field: bool = True) -> Moments:
        """The field and the link at these rows, at the estimate of θ. Integrated effects count as unknown.

        Draws need no `variances` but those that are omitted, unless some of those are absorbed. Totals need
        none `of_field`.
        """
        found, extensions = np.zeros((4 + len(self.terms), len(rows))), self.extensions.terms
        variances = variances or any(each.absorbed for each in extensions)
        held = np.zeros(len(rows))
        for route, index in self.extensions.runs(rows):
            design, loads = self.extensions.columns[route].design(rows[index]), self._loads[route]
            found[:2, index] = [design.restore(design.times(mean)) for mean in loads[:2]]
            if variances and of_field:
                found[2, index] = _variances(design, loads[2])
            if variances:
                found[3, index] = _variances(design, loads[3])
            if variances and self._held_loads:
                held[index] = _variances(design, self._held_loads[route])
            for place, extension in enumerate(extensions, start=4):
                if extension.omits:
                    found[place, index] = extension.omitted(rows[index], _variances(design, loads[place]))
        (field, link, field_variance, link_variance), omitted = found[:4], found[4:].T
        field_variance += omitted @ [term.field is not None for term in self.terms]
        link_variance += omitted.sum(axis=1) + sum(each**2 for _, _, each in self.independent(rows))
        absorbed = np.minimum(omitted, [each.absorbed for each in extensions]).sum(axis=1)
        room = np.zeros(len(rows)) if self.separation is None else self.separation.room(rows)
        link = link + rows.offset
        return Moments(field, field_variance, link, link_variance, omitted, absorbed, held, room)

    def predicted(self, rows: Rows) -> Moments:
        """The `moments`, with the error of θ in their variances.

        Those are then the mean squared errors about the estimate, when the truth comes in equal shares from
        this surface and from each of its alternatives. Among the data the `widening` stands in for those.
        """
        if self.widening is None:
            return self.moments(rows)
        offset, rows = rows.offset, replace(rows, offset=np.zeros(len(rows)))  # an offset may be infinite
        found = self.moments(rows)
        unknown = np.maximum(found.link_variance - found.held - self.integrated_variance, 0)
        share = np.interp(unknown, self.widening.variance * np.array(BLEND), (0, 1))
        added = (1 - share) * (self.widening.factor - 1) * np.array([found.field_variance, unknown])
        far = np.flatnonzero(share)
        for alternative in self.alternatives if len(far) else ():
            other = alternative.moments(rows[far])
            field = other.field_variance - found.field_variance[far] + (other.field - found.field[far]) ** 2
            link = other.link_variance - found.link_variance[far] + (other.link - found.link[far]) ** 2
            added[:, far] += share[far] * [field, link] / (1 + len(self.alternatives))
        return replace(
            found,
            link=found.link + offset,
            field_variance=found.field_variance + added[0],
            link_variance=found.link_variance + added[1],
            held=found.held + added[1],
        )

    def mean_law(self, moments: Moments, family: Family) -> UncertainMean:
        """What is known of the means of rows that have this one of its families."""
        law = UncertainMean(family, moments.link, np.sqrt(moments.link_variance))
        return law if self.separation is None else replace(law, room=moments.room, rate=self.separation.rate)


def _variances(design: Design, root: Array) -> Array:
    return design.restore(design.variances(root))
