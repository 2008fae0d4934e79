"""Fields over every area of a graph that mix an intrinsic autoregression with independent effects.

With L the graph's Laplacian and ρ the mixing, their covariances are

- σ²[(1 − ρ)·I + ρ·S] for BYM2, where S is L's pseudo-inverse, scaled in each connected piece so that its
  variances have geometric mean 1, and is 1 for an island;
- σ²[ρ·L + (1 − ρ)·I]⁻¹ for Leroux's prior.

Leroux's precision is sparse as it stands. BYM2's is sparse once the spatial part u ~ N(0, σ²S) is a second
set of coefficients, which no row touches (Riebler et al. 2016).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from ..bases.levels import AreaBasis
from ..parameters import Boundary, Logit, Parameter, Theta, qualified
from ..projection.moran import graph_laplacian
from ..rows import Array, Rows, Stored
from ..running import Recent, Runner
from ..sparse.factor import Factor, trace
from ..sparse.matrices import Pattern, Symmetric
from ..sparse.tree import Tree
from .base import Field, Precision

MIXING = "mixing"
# The logit of the mixing is searched this far each way, to within 6e-6 of its ends.
LOGIT_LIMIT = 12.0
# Beyond this logit, a mixing of 0.05 or 0.95, a step changes it less than a fifth as much as at a half.
RESPONSIVE_LOGIT = 3.0

# A mixing given as 0 or 1 is kept this far in, within 1e-7, or the precision would drown the data's.
FURTHEST_LOGIT = 16.0
# The sum of u over a piece of the graph, divided by the root of its size, has this variance in place of none.
SLACK = 1e-8
# In a piece of up to this many areas, that constraint is written out. A larger piece's is kept as a vector.
SMALL_PIECE = 48


def mixing_parameter(prior: str, field_name: str) -> Parameter:
    """Leroux's prior is improper at a mixing of 1."""
    name = qualified(MIXING, field_name)
    advice: dict[Boundary, str] = {
        "low": "{names} at its boundary of 0: the areas differ, but neighbours are no more alike than "
        f"others. The other estimates stand. fit.profile({name!r}) gives an upper limit.",
        "high": "{names} at its boundary of 1: the field is wholly spatial, with no independent part. The "
        f"other estimates stand. fit.profile({name!r}) gives a lower limit.",
        "flat": "{names} not identified: this data cannot tell the field's spatial part from its independent "
        "part. Fix it, as with fixed={{" + repr(name) + ": 0.5}}.",
    }
    transform, responsive = Logit(whole=prior == "bym2"), (-RESPONSIVE_LOGIT, RESPONSIVE_LOGIT)
    return Parameter(name, 0.0, -LOGIT_LIMIT, LOGIT_LIMIT, transform, advice=advice, responsive=responsive)


@dataclass(frozen=True, eq=False)
class GraphField(Field):
    """Its coefficients are the areas' effects and then, for BYM2, u.

    Attributes
    ----------
    prior : {"bym2", "leroux"}
    edges : (2, k)
        The pairs of neighbours, each listed once.
    """

    kind = "graph"

    prior: str
    areas: int
    edges: Array
    runner: Runner = field(default_factory=Runner)
    # Copies share the structure, which is made when first needed.
    _shared: list["_Structure"] = field(default_factory=list, repr=False)
    _factors: Recent[Factor] = field(default_factory=lambda: Recent(2), init=False)

    @staticmethod
    def on(adjacency: sparse.csr_array, prior: str, name: str = "") -> "GraphField":
        edges = np.array(sparse.triu(adjacency).nonzero(), np.int64)
        return GraphField(prior, adjacency.shape[0], edges, name=name)

    @cached_property
    def basis(self) -> AreaBasis:
        return AreaBasis(2 * self.areas if self.prior == "bym2" else self.areas)

    @property
    def components(self) -> int:
        return self.areas

    @property
    def adjacency(self) -> sparse.csr_array:
        half = sparse.csr_array((np.ones(self.edges.shape[1]), tuple(self.edges)), (self.areas, self.areas))
        return half + half.T

    @property
    def correlation_parameters(self) -> tuple[Parameter, ...]:
        return (mixing_parameter(self.prior, self.name),)

    @cached_property
    def pattern(self) -> Pattern:
        own = self._structure.matrix.pattern
        if self.prior == "leroux":
            return own
        identity = sparse.eye_array(self.areas)
        return Pattern.of(sparse.block_array([[identity, None], [identity, own.lower()]]))

    def precision(self, theta: Theta) -> Precision:
        (mixing, rest), structure = self._shares(theta), self._structure
        if self.prior == "leroux":
            return Precision(self._blend(mixing, rest), self._factor(theta).log_det)
        matrix = self._joint(1 / rest, -np.sqrt(mixing) / rest, mixing / rest, 1.0)
        return Precision(matrix, structure.log_det - self.areas * np.log(rest))

    def precision_derivative(self, theta: Theta, name: str) -> Precision:
        mixing, rest = self._shares(theta)
        if self.prior == "leroux":
            matrix, factor = self._blend(mixing * rest, -mixing * rest), self._factor(theta)
            return Precision(matrix, trace(factor.inverse(), matrix, slice(None), 0, factor))
        odds = mixing / rest
        return Precision(self._joint(odds, -np.sqrt(mixing) * (0.5 + odds), odds, 0.0), self.areas * mixing)

    def correlated(self, theta: Theta, sides: Array, transposed: bool = False) -> Array:
        factor = self._factor(theta)
        if self.prior == "leroux":
            return factor.gather(sides) if transposed else factor.spread(sides)
        (first, second), (spatial, independent) = np.split(sides, 2), np.sqrt(self._shares(theta))
        if transposed:
            return np.vstack([independent * first, factor.gather(spatial * first + second)])
        second = factor.spread(second)
        return np.vstack([independent * first + spatial * second, second])

    def prior_variances(self, theta: Theta, rows: Rows) -> Array:
        found = self._factor(theta).inverse().diagonal[rows.sites[:, 0].astype(np.intp)]
        mixing, rest = self._shares(theta)
        return found if self.prior == "leroux" else rest + mixing * found

    @property
    def _structure(self) -> "_Structure":
        if not self._shared:
            self._shared.append(_Structure.of(self.adjacency, self.prior == "bym2", self.runner))
        return self._shared[0]

    def _blend(self, laplacian: float, identity: float) -> Symmetric:
        matrix = self._structure.matrix * laplacian
        matrix.values[matrix.pattern.diagonal] += identity
        return matrix

    def _joint(self, effects: float, between: float, spatial: float, structured: float) -> Symmetric:
        """[[effects·I, between·I], [between·I, spatial·I + structured·S⁻¹]]."""
        own = self._blend(structured, spatial)
        values = np.append(
            np.full(self.areas, effects), np.insert(own.values, own.pattern.starts[:-1], between)
        )
        if not structured or not own.middle.size:
            return Symmetric(self.pattern, values)
        return Symmetric(self.pattern, values, np.pad(own.vectors, ((self.areas, 0), (0, 0))), own.middle)

    def _factor(self, theta: Theta) -> Factor:
        """That of Leroux's precision, or of S⁻¹."""
        structure, key = self._structure, theta[self.named(MIXING)] if self.prior == "leroux" else None
        if (known := self._factors.get(key)) is None:
            matrix = structure.matrix if key is None else self._blend(*self._shares(theta))
            known = self._factors.put(key, Factor.of(structure.tree, matrix, self.runner))
        return known

    def _shares(self, theta: Theta) -> tuple[float, float]:
        """ρ and 1 − ρ."""
        logit = np.clip(theta[self.named(MIXING)], -FURTHEST_LOGIT, FURTHEST_LOGIT)
        return float(special.expit(logit)), float(special.expit(-logit))

    def running_on(self, runner: Runner) -> Self:
        return replace(self, runner=runner)

    def stored(self) -> Stored:
        return {"prior": self.prior, "areas": self.areas, "edges": self.edges}

    @classmethod
    def from_stored(cls, stored: Stored, name: str) -> Self:
        return cls(stored["prior"], stored["areas"], stored["edges"].astype(np.int64), name=name)


@dataclass(frozen=True)
class _Structure:
    """L, or S⁻¹ with its log determinant, and the tree of its pattern."""

    matrix: Symmetric
    tree: Tree
    log_det: float = np.nan

    @staticmethod
    def of(adjacency: sparse.csr_array, scaled: bool, runner: Runner) -> "_Structure":
        """S⁻¹ is L, scaled by piece, plus a great precision on the sum over each piece.

        1. Adding 1 to L's diagonal at one area of each piece gives a matrix with an inverse, Z.
        2. The pseudo-inverse is Z with its means over the piece taken out, which gives the scales.
        3. A large piece's sum would fill the matrix, so it is a vector. So is the 1 that keeps the sparse
           part invertible, with the opposite sign.
        """
        laplacian, areas = sparse.csr_array(graph_laplacian(adjacency), dtype=float), adjacency.shape[0]
        if not scaled:
            matrix = _symmetric(laplacian, Pattern.of(adjacency))
            return _Structure(matrix, Tree.of(matrix.pattern))
        piece = connected_components(adjacency, directed=False)[1]
        sizes, first = np.bincount(piece), np.unique(piece, return_index=True)[1]
        means = sparse.csc_array((sizes[piece] ** -0.5, (np.arange(areas), piece)))
        pins = sparse.csc_array((np.ones(len(first)), (first, np.arange(len(first)))), means.shape)
        small, large = np.flatnonzero(sizes <= SMALL_PIECE), np.flatnonzero(sizes > SMALL_PIECE)
        sums = (means[:, small] * np.where(sizes[small] > 1, 1 / SLACK, 1.0)) @ means[:, small].T
        tree = Tree.of(Pattern.of(adjacency + sums))

        pinned = Factor.of(tree, _symmetric(laplacian + pins @ pins.T, tree.pattern), runner)
        along = pinned.spread(pinned.gather(1 / sizes[piece, None]))[:, 0]
        variances = pinned.inverse().values[tree.pattern.diagonal] - 2 * along + means @ (means.T @ along)
        scales = np.exp(np.bincount(piece, np.log(np.where(sizes[piece] > 1, variances, 1))) / sizes)

        whole = laplacian * scales[piece, None] + sums + pins[:, large] @ pins[:, large].T
        vectors = sparse.hstack([means[:, large], pins[:, large]]).toarray()
        middle = np.diag(np.repeat([1 / SLACK, -1.0], len(large)))
        matrix = replace(_symmetric(whole, tree.pattern), vectors=vectors, middle=middle)
        return _Structure(matrix, tree, Factor.of(tree, matrix, runner).log_det)


def _symmetric(matrix: sparse.csr_array, pattern: Pattern) -> Symmetric:
    return Symmetric(pattern, sparse.csr_array(matrix)[pattern.rows, pattern.columns])
