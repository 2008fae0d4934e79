"""Fields over every area of a graph that mix an intrinsic autoregression with independent effects.

With L the graph's Laplacian and ρ the mixing, their covariances are

- σ²[(1 − ρ)·I + ρ·S] for BYM2, where S is L's pseudo-inverse, scaled in each connected piece so that its
  variances have geometric mean 1, and is 1 for an island;
- σ²[ρ·L + (1 − ρ)·I]⁻¹ for Leroux's prior.

Both are diagonal in L's eigenvectors, so those are the term's columns, and T and its slope are vectors.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.csgraph import connected_components

from ..likelihood.columns import SparseColumns
from ..parameters import Log, Logit, Parameter, Theta, Transform
from ..projection.bases import LookupBasis
from ..projection.eigenvectors import canonical
from ..projection.moran import graph_laplacian
from ..rows import Array, Rows
from .base import Term
from .matern import FIELD_SHARE, VARIANCE

MIXING = "mixing"
# The logit of the mixing is searched this far each way, to within 6e-6 of its ends.
LOGIT_LIMIT = 12.0
# Beyond this logit, a mixing of 0.05 or 0.95, a step changes it less than a fifth as much as at a half.
LIVELY_LOGIT = 3.0

_MIXING_ADVICE: Any = {
    "low": "{names} at its boundary of 0: the areas differ, but neighbours are no more alike than others. "
    "The other estimates stand. fit.profile('mixing') gives an upper limit.",
    "high": "{names} at its boundary of 1: the field is wholly spatial, with no independent part. The other "
    "estimates stand. fit.profile('mixing') gives a lower limit.",
    "flat": "{names} not identified: this data cannot tell the field's spatial part from its independent "
    "part. Fix it, as with fixed={{'mixing': 0.5}}.",
}


def transforms(prior: str) -> dict[str, Transform]:
    """Leroux's prior is improper at a mixing of 1."""
    return {VARIANCE: Log(), MIXING: Logit(whole=prior == "bym2")}


@dataclass(frozen=True, eq=False)
class Autoregression(Term):
    """U·T(ρ)·δ, for U the Laplacian's eigenvectors, each of which lies in one piece of the graph.

    Attributes
    ----------
    prior : {"bym2", "leroux"}
    spectrum : (areas,)
        The eigenvalues of S for BYM2, and of L for Leroux's prior.
    edges : (2, k)
        The pairs of neighbours, each listed once.
    projected_off : (p, areas), optional
        The `restriction`.
    """

    kind = "autoregression"
    label = "field"
    spatial = True

    prior: str
    eigenvectors: LookupBasis
    spectrum: Array
    edges: Array
    projected_off: Array | None = None

    @staticmethod
    def on(adjacency: Any, prior: str, repeated: bool) -> "Autoregression":
        """Decompose each piece's Laplacian, in about 4·size³ operations. `repeated` is `LookupBasis`'s."""
        laplacian = sparse.csr_array(graph_laplacian(adjacency))
        count, piece = connected_components(adjacency, directed=False)
        vectors, spectrum = np.zeros(adjacency.shape), np.empty(len(piece))
        for areas in (np.flatnonzero(piece == each) for each in range(count)):
            values, own = linalg.eigh(laplacian[areas][:, areas].toarray(), driver="evd")
            values[0] = 0.0  # that of the constant, which is the only one in a connected piece
            vectors[np.ix_(areas, areas)] = canonical(-values, own)
            spectrum[areas] = _scaled_inverse(values, own) if prior == "bym2" else values
        edges = np.array(sparse.triu(adjacency).nonzero(), np.int64)
        return Autoregression(prior, LookupBasis(vectors, None, repeated), spectrum, edges)

    @property
    def size(self) -> int:
        return len(self.spectrum)

    @property
    def basis(self) -> LookupBasis:
        return self.eigenvectors

    @property
    def restriction(self) -> Array | None:
        return self.projected_off

    @property
    def adjacency(self) -> sparse.csr_array:
        half = sparse.csr_array((np.ones(self.edges.shape[1]), tuple(self.edges)), (self.size, self.size))
        return half + half.T

    def columns(self, rows: Rows) -> Array | SparseColumns:
        return self.basis.columns(rows)

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        mixing = Parameter(
            MIXING,
            0.0,
            -LOGIT_LIMIT,
            LOGIT_LIMIT,
            transforms(self.prior)[MIXING],
            advice=_MIXING_ADVICE,
            lively=(-LIVELY_LOGIT, LIVELY_LOGIT),
        )
        return Parameter.variance(VARIANCE, scale, FIELD_SHARE), mixing

    def root(self, theta: Theta) -> Array:
        return self._blend(theta) ** (0.5 if self.prior == "bym2" else -0.5)

    def slope(self, theta: Theta, name: str) -> Array:
        change = (self.spectrum - 1) * Logit().slope(theta[MIXING])
        return change if self.prior == "bym2" else -change / self._blend(theta) ** 2

    def _blend(self, theta: Theta) -> Array:
        """(1 − ρ) + ρ·spectrum: the components' variances for BYM2, and their precisions for Leroux's."""
        return special.expit(-theta[MIXING]) + special.expit(theta[MIXING]) * self.spectrum

    def reported(self, root: Array) -> Array:
        """Users see each area's effect."""
        return self.basis.values * root

    def stored(self) -> dict[str, Any]:
        return {
            "prior": self.prior,
            "eigenvectors": self.basis.values,
            "repeated": self.basis.repeated,
            "spectrum": self.spectrum,
            "edges": self.edges,
            "restriction": self.restriction,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        basis = LookupBasis(stored["eigenvectors"], None, stored["repeated"])
        return cls(stored["prior"], basis, stored["spectrum"], stored["edges"], stored["restriction"])


def _scaled_inverse(values: Array, vectors: Array) -> Array:
    """The eigenvalues of S in one piece, from its Laplacian's in ascending order."""
    if len(values) == 1:
        return np.ones(1)
    inverse = np.append(0.0, 1 / values[1:])
    return inverse / np.exp(np.log(vectors**2 @ inverse).mean())
