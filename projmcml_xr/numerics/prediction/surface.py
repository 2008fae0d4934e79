"""The fitted linear predictor as a function of any rows, with its uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..algebra import cholesky
from ..estimation.maximum import Maximum
from ..estimation.model import declared
from ..families import Family
from ..likelihood.columns import Design
from ..parameters import Parameter, Values
from ..rows import Array, Rows
from ..running import Runner
from ..terms.base import Term
from ..terms.extension import Extensions, Functions, rooted
from .separation import holding


@dataclass(frozen=True)
class Moments:
    """Means and variances by row.

    `omitted`, (n, terms), is the part of the variances that each term's basis leaves out. `absorbed` is the
    part of that which the training rows had too, and which the estimates therefore already average over.
    `held` is the part of the link's variance that comes from the terms which are not `redrawn`.
    """

    field: Array
    field_variance: Array
    link: Array
    link_variance: Array
    omitted: Array
    absorbed: Array
    held: Array

    @property
    def unabsorbed_sd(self) -> Array:
        """The spread of the link over which the law of a new response must still average."""
        return np.sqrt(self.link_variance - self.absorbed)

    @property
    def averaged_sd(self) -> Array:
        """The spread over which a predicted mean averages, with penalised terms held at their estimates.

        Where all responses are zero, the data bounds a curve from above only. Its normal law is then wide on
        both sides, and an upper tail that the data rules out would make up the whole of E[exp(η)].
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

    @staticmethod
    def of(maximum: Maximum, whitening: Array, runaway: Array) -> "Surface":
        """δ given β is as the draws have it, and β as the information has it, but for its `runaway` part."""
        at, model = maximum.approximation, maximum.approximation.model
        conditional, rank = at.expansion.at(at.psi.theta), model.rank
        covariance = maximum.covariance[: model.moving, : model.moving]
        if not np.isfinite(covariance).all():
            covariance = np.linalg.inv(at.expansion.beta_information(at.psi.theta))
        beta = model.directions @ cholesky(covariance) if model.moving else model.directions
        beta = holding(beta, runaway)
        given = conditional.delta_spread(beta, maximum.reshaping)
        delta = conditional.delta(at.psi.beta, np.zeros(rank) if maximum.u_mean is None else maximum.u_mean)
        roots = iter(conditional.roots)
        return Surface(
            tuple(term.running_on(Runner()) for term in model.terms),
            tuple(next(roots) if term.size else np.empty(0) for term in model.terms),
            model.observation(at.psi.theta).family,
            whitening,
            model.scale,
            at.psi,
            delta,
            np.vstack([np.pad(beta, ((0, 0), (0, given.shape[1] - model.moving))), given], dtype=given.dtype),
        )

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return declared(self.terms, self.family, self.scale)

    @cached_property
    def theta(self) -> dict[str, float]:
        return {each.name: float(value) for each, value in zip(self.parameters, self.psi.theta, strict=True)}

    @cached_property
    def variances(self) -> list[float]:
        """Each term's σ²."""
        return [float(np.exp(self.theta[term.names[0]])) for term in self.terms]

    @property
    def integrated_variance(self) -> float:
        return sum(each for term, each in zip(self.terms, self.variances, strict=True) if term.integrated)

    def by_term(self, delta: Array) -> list[Array]:
        """δ, of shape (m, ...), cut into each term's."""
        return np.split(delta, np.cumsum([term.rank for term in self.terms], dtype=int))[:-1]

    def rooted(self, delta: Array) -> Array:
        """The terms' coefficients a = T·δ."""
        return np.concatenate([delta[:0], *map(rooted, self.roots, self.by_term(delta))])

    def new_delta(self, rng: np.random.Generator) -> Array:
        """A draw of δ from its prior, in which the terms that are not `redrawn` keep their estimates."""
        normals = rng.normal(0, np.sqrt(np.repeat(self.variances, [term.rank for term in self.terms])))
        pairs = zip(self.terms, self.by_term(normals[:, None]), strict=True)
        drawn = np.concatenate(
            [normals[:0], *(term.correlated(self.theta, own)[:, 0] for term, own in pairs)]
        )
        redrawn = np.repeat([term.redrawn for term in self.terms], [term.rank for term in self.terms])
        return np.where(redrawn, drawn, self.delta)

    def with_only(self, term: Term) -> "Surface":
        """The covariates and one of its terms, with the same joint law."""
        place, p = self.terms.index(term), len(self.whitening)
        theta = [self.theta[each.name] for each in declared((term,), self.family, self.scale)]
        return replace(
            self,
            terms=(term,),
            roots=(self.roots[place],),
            psi=Values(self.psi.beta, np.array(theta)),
            delta=self.by_term(self.delta)[place],
            spread=np.vstack([self.spread[:p], self.by_term(self.spread[p:])[place]]),
            alternatives=(),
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
        return Extensions(self.whitening, tuple(term.extension(self.theta, root) for term, root in pairs))

    def coefficients(self, columns: Array, spatial_only: bool = False) -> Array:
        """Columns over (β, δ) as coefficients of the covariates and the extensions' bases."""
        beta, delta = np.split(columns, [len(self.whitening)])
        beta, parts = beta * (not spatial_only), []
        for term, root, extension, own in zip(
            self.terms, self.roots, self.extensions.terms, self.by_term(delta), strict=True
        ):
            own = own if term.spatial or not spatial_only else np.zeros_like(own)
            beta = beta if term.restriction is None else beta - term.restriction @ rooted(root, own)
            parts.append(rooted(extension.root.astype(own.dtype, copy=False), own))
        return np.concatenate([beta, *parts], dtype=columns.dtype)

    def functions(self, columns: Array) -> Functions:
        """Columns over (β, δ) as functions of rows."""
        return Functions.of(self.extensions, self.coefficients(columns))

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
        """By route, a root of the covariance that any terms which are not `redrawn` explain."""
        roots = self.by_term(self.spread[len(self.whitening) :])
        held = [root for term, root in zip(self.terms, roots, strict=True) if not term.redrawn]
        if not held:
            return []
        return self.extensions.lift(self.coefficients(self.spread @ np.linalg.qr(np.vstack(held).T)[0]))

    def prepared(self) -> "Surface":
        """Itself, with the work that every block needs done once."""
        _ = self._loads, self._held_loads
        return self

    def independent(self, rows: Rows) -> Iterator[tuple[int, Array, Array]]:
        """For each term with effects beyond its columns: its place, the rows' keys, and their deviations."""
        for index, (term, variance) in enumerate(zip(self.terms, self.variances, strict=True)):
            if (found := term.independent(rows)) is not None and found[1].any():
                yield index, found[0], np.sqrt(variance) * found[1]

    def moments(self, rows: Rows) -> Moments:
        """The field and the link at these rows. Integrated effects count as unknown."""
        found, extensions = np.zeros((4 + len(self.terms), len(rows))), self.extensions.terms
        held = np.zeros(len(rows))
        for route, index in self.extensions.runs(rows):
            design, loads = self.extensions.columns[route].design(rows[index]), self._loads[route]
            found[:2, index] = [design.restore(design.times(mean)) for mean in loads[:2]]
            found[2:4, index] = [_variances(design, root) for root in loads[2:4]]
            if self._held_loads:
                held[index] = _variances(design, self._held_loads[route])
            for place, extension in enumerate(extensions, start=4):
                if extension.omits:
                    found[place, index] = extension.omitted(rows[index], _variances(design, loads[place]))
        (field, link, field_variance, link_variance), omitted = found[:4], found[4:].T
        field_variance += omitted @ [term.spatial for term in self.terms]
        link_variance += omitted.sum(axis=1) + sum(each**2 for _, _, each in self.independent(rows))
        absorbed = np.minimum(omitted, [each.absorbed for each in extensions]).sum(axis=1)
        return Moments(field, field_variance, link + rows.offset, link_variance, omitted, absorbed, held)


def _variances(design: Design, root: Array) -> Array:
    return design.restore(design.variances(root))
