"""The ladder of a lattice's Moran basis: how many of its eigenvectors to keep."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ...errors import DataError
from ..bases.projected import SPARSE_REPEATS, LookupBasis
from ..priors.moran import MoranField, moran_variance
from ..projection.moran import graph_laplacian, moran_basis
from ..rows import Array
from . import rules
from .guide import Guide
from .ladder import Ladder, Rung, Shortfall, check_rank, first_guess

# The basis, areas by rank, is held in memory.
ENTRY_LIMIT = 500_000_000
# Eigenvalues below this are zero.
ZERO = 1e-9


@dataclass(frozen=True)
class MoranLadder(Ladder):
    """The automatic rank doubles, among positive eigenvalues, until the likelihood objects.

    A larger rank is kept unless it clearly loses, since a field that is cut short biases τ.

    Attributes
    ----------
    totals : (areas, p)
        The whitened covariates, summed over each area's rows.
    counts : (areas,)
        The numbers of those rows.
    restricted : bool
        Whether the eigenvectors are kept off the covariates, and not just off the constant.
    """

    rule: rules.Rule
    adjacency: sparse.csr_array
    totals: Array
    counts: Array
    restricted: bool
    # The eigenvalues and eigenvectors found so far, and the rank that was asked for.
    _found: list[Array] = field(default_factory=list, repr=False)

    def first(self, guide: Guide | None) -> Rung:
        if self.rule == "auto":
            return Rung(self.terms_of(self._smooth_field(self._first_rank)))
        if self.rule == "aic":
            rank = self._by_aic()
        elif isinstance(self.rule, float):
            rank = self._by_share(self.rule)
        else:
            rank = self.areas if self.rule == "full" else min(int(self.rule), self.areas)
        return Rung(self.terms_of(self._field(rank)))

    def refined(self, fit: Guide) -> Rung | None:
        size = self.field_in(fit).size
        # The components that a doubling adds are far fainter than the last one kept, but they are as many.
        unseen = self.shortfall(fit).signal_to_noise < self.policy.welcome_ratio**2
        if self.rule != "auto" or size >= self.cap or unseen:
            return None
        return Rung(self.terms_of(self._smooth_field(2 * size)), tentative=True)

    def shortfall(self, fit: Guide) -> Shortfall:
        """Judged by the last component kept, unless no smooth pattern lies beyond it."""
        moran = self.field_in(fit)
        assert isinstance(moran, MoranField)
        if moran.share == 1:
            return Shortfall()
        signal = self.layers.variances(fit.theta, moran_variance(moran.name).name)[1] * fit.mean_weight
        ratio = signal * self.problem.rows / self.areas * np.sum(moran.factor[-1] ** 2)
        return Shortfall(float(ratio), moran.rank >= self.cap)

    @property
    def areas(self) -> int:
        return len(self.counts)

    @property
    def cap(self) -> int:
        """The most that a rule may choose, which the eigensolver's cost sets."""
        by_cost = np.clip(self.policy.dense_entries / self.areas, self._first_rank, self.policy.most_rank / 2)
        dense = self.problem.rows < SPARSE_REPEATS * self.areas
        return min(self.problem.control.max_rank or int(by_cost), self.most_rank(dense), self.areas)

    @property
    def _first_rank(self) -> int:
        """The paper's."""
        return self.policy.first_rank // 2

    def _smooth_field(self, rank: int) -> MoranField:
        """With those of so many eigenvectors that have positive eigenvalues."""
        values = self._eigenpairs(min(rank, self.cap))[0]
        positive = max(int(np.sum(values > ZERO)), 1)
        moran = self._field(positive)
        return moran if positive == len(values) else replace(moran, share=1.0)

    def _field(self, rank: int) -> MoranField:
        """The leading Moran eigenvectors, with the prior on their coefficients."""
        values, vectors = self._eigenpairs(rank)
        laplacian = graph_laplacian(self.adjacency)
        roughness = laplacian @ vectors
        precision, axes = np.linalg.eigh(vectors.T @ roughness)
        # A function that is constant on each piece of the graph has no prior; it is constrained to zero.
        proper = precision > ZERO * max(precision.max(initial=0), 1)
        if not proper.any():
            raise DataError(
                "The graph leaves no spatial pattern to fit. Check the neighbours, or use fewer covariates."
            )
        root = axes[:, proper] / np.sqrt(precision[proper])
        root = np.linalg.cholesky(root @ root.T) if proper.all() else _tidy(root)
        basis = LookupBasis(
            np.ascontiguousarray(vectors), None, self.problem.rows >= SPARSE_REPEATS * self.areas
        )
        explained = (
            min(float(np.maximum(values, 0).sum()) / self._positive_total, 1.0) if values[-1] > 0 else 1.0
        )
        confounding = self._confounding(laplacian, vectors, roughness)
        return MoranField(basis, root, confounding, explained, name=self.layers.name)

    def _by_share(self, share: float) -> int:
        size = self._first_rank
        while True:
            values = self._eigenpairs(min(size, self.cap))[0]
            positive = values[values > ZERO]
            rank = rules.by_share(positive, self._positive_total, share)
            if rank <= len(positive) or size >= self.cap:
                return max(min(rank, len(positive)), 1)
            size *= 4

    def _by_aic(self) -> int:
        size, cap = 2 * self._first_rank, max(min(self.cap, self.problem.rows // 3), 1)
        while True:
            rank, turned = rules.by_aic(first_guess(self.problem, self.terms_of(self._field(min(size, cap)))))
            if turned or size >= cap:
                return rank
            size *= 2

    @property
    def _constraints(self) -> Array:
        return self.totals if self.restricted else np.ones((self.areas, 1))

    def _eigenpairs(self, rank: int) -> tuple[Array, Array]:
        check_rank(rank)
        if rank * self.areas > ENTRY_LIMIT:
            raise DataError(
                f"Rank {rank:,} on {self.areas:,} areas would need about "
                f"{24 * rank * self.areas / 1e9:,.0f} GB of memory. Keep rank times areas below "
                f"{ENTRY_LIMIT:,}, or model the cells' centres with Matern."
            )
        if not self._found or self._found[2] < rank:
            runner = self.problem.runner
            runner.report("projecting")
            # Among few areas a dense solver finds every eigenvector at once.
            asked = max(rank, self.cap) if self.areas <= self.policy.exact_span_sites else rank
            found = runner.remember(
                ("moran", self.layers.name, asked),
                lambda: moran_basis(self.adjacency, self._constraints, asked),
            )
            self._found[:] = *found, np.array(asked)
        return self._found[0][:rank], self._found[1][:, :rank]

    def _confounding(self, laplacian: sparse.csr_array, vectors: Array, roughness: Array) -> Array:
        """E[b | a] for a field Xb + Ma under the intrinsic prior, with its sum held at zero."""
        if not self.restricted:
            return np.zeros((self.totals.shape[1], vectors.shape[1]))
        means = self.totals / np.maximum(self.counts, 1)[:, None]
        means[self.counts == 0] = self.totals.sum(axis=0) / self.counts.sum()
        total = means.sum(axis=0)
        precision = means.T @ (laplacian @ means) + np.outer(total, total)
        return -np.linalg.pinv(precision, 1e-13) @ (
            means.T @ roughness + np.outer(total, vectors.sum(axis=0))
        )

    @property
    def _positive_total(self) -> float:
        """The sum of the operator's positive eigenvalues: exact if all have been found, else to about 1%."""
        values = self._found[0]
        return float(np.maximum(values, 0).sum()) if values[-1] <= 0 else self._total_by_quadrature

    @cached_property
    def _total_by_quadrature(self) -> float:
        """Stochastic Lanczos quadrature."""
        span = linalg.orth(self._constraints) if self._constraints.size else np.zeros((self.areas, 0))
        probes = int(np.clip(3e4 / self.areas, 1, 400))
        current = np.random.default_rng(0).choice([-1.0, 1.0], (self.areas, probes)) / np.sqrt(self.areas)
        previous, below, steps = np.zeros_like(current), np.zeros(probes), min(30, self.areas)
        tridiagonal = np.zeros((probes, steps + 1, steps + 1))
        for step in range(steps):
            following = self.adjacency @ (current - span @ (span.T @ current))
            following -= span @ (span.T @ following) + below * previous
            tridiagonal[:, step, step] = along = np.sum(following * current, axis=0)
            following -= along * current
            tridiagonal[:, step + 1, step] = below = np.linalg.norm(following, axis=0)
            previous, current = current, following / np.maximum(below, 1e-8)
        values, vectors = np.linalg.eigh(tridiagonal[:, :-1, :-1])
        return max(self.areas * float(np.sum(vectors[:, 0] ** 2 * np.maximum(values, 0))) / probes, 1e-300)


def _tidy(root: Array) -> Array:
    """Another root of root·root′, free of the eigensolver's choice of signs and rotations."""
    rotation, triangle = np.linalg.qr(root.T @ np.random.default_rng(0).random(root.shape))
    return root @ (rotation * np.sign(triangle.diagonal()))
