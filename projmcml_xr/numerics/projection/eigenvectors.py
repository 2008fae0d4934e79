"""Leading eigenvectors of a sparse matrix, and one choice among the many that any solver may return.

Signs, and rotations among tied eigenvalues, depend on rounding. Left so, the same seed would give other
draws, and a rank that cuts through a tie would give another model.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

RELATIVE_TIE = 1e-8
# Near zero, gaps are measured against the solver's rounding, which scales with the largest eigenvalue.
ROUNDING = 1e-13


def probes(size: int, start: int, stop: int) -> np.ndarray:
    """Columns `start` to `stop` of a fixed pseudo-random matrix of `size` rows and endless columns."""
    stream = np.random.PCG64(20190508).advance(int(start) * int(size))
    columns = np.random.Generator(stream).random((stop - start, size)).T
    columns -= 0.5
    return columns


# A search asks for the same few probes at every range, and seeding them costs more than using them does.
_few_probes, FEW_PROBES = functools.lru_cache(8)(probes), 100_000


def tie_bounds(values: np.ndarray) -> np.ndarray:
    """Where each group of tied values starts, and then the count of values. `values` is descending."""
    size = np.abs(values)
    tolerance = RELATIVE_TIE * size[1:] + ROUNDING * size.max(initial=0.0)
    return np.unique(np.r_[0, np.flatnonzero(-np.diff(values) > tolerance) + 1, len(values)])


def canonical(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Eigenvectors that depend on the eigenspaces alone.

    Column j becomes probe j, projected on its eigenspace and made orthonormal to the columns before it.
    Pass the whole of the last group of ties, and cut to the rank afterwards.

    Parameters
    ----------
    values : (m,) array
        Eigenvalues, descending.
    vectors : (n, m) array
        Their orthonormal eigenvectors.

    Returns
    -------
    (n, m) array
    """
    probe = (_few_probes if vectors.size <= FEW_PROBES else probes)(len(vectors), 0, len(values))
    result = vectors * np.copysign(1.0, np.einsum("ij,ij->j", vectors, probe))
    for start, stop in pairwise(tie_bounds(values).tolist()):
        if stop - start > 1:
            group = vectors[:, start:stop]
            rotation, triangle = np.linalg.qr(group.T @ probe[:, start:stop])
            result[:, start:stop] = group @ (rotation * np.copysign(1.0, np.diag(triangle)))
    return result


# Leading eigenpairs of a sparse matrix within a subspace, by block Lanczos on its shifted inverse.
#
# A single Lanczos vector sees one direction of each eigenspace, and so misses ties. A block of w vectors sees
# w, so a group of fewer than w ties is complete, and a larger one calls for a wider block. The group that the
# rank cuts through need not be complete, which matters when it has thousands of members: the block starts
# from the probes of `canonical`, whose projections on that group are all that is needed of it.

TOLERANCE = 1e-12
MAX_CYCLES = 1000

Operator = Callable[[np.ndarray], np.ndarray]
Pairs = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Search:
    """A request for the `rank` leading eigenpairs of `matrix`, orthogonal to the orthonormal `excluded`.

    `shift` lies above them, and `scale` bounds the whole spectrum. `width` is the block's, and `found`
    counts the pairs that an enclosing search has moved into `excluded`.
    """

    matrix: sparse.csr_array
    excluded: np.ndarray
    rank: int
    shift: float
    scale: float
    width: int = 4
    found: int = 0


@dataclass(frozen=True)
class _Ritz:
    """Approximate eigenpairs of the shifted inverse, descending; the vectors are `basis @ rotation`."""

    values: np.ndarray
    converged: np.ndarray
    basis: np.ndarray
    rotation: np.ndarray

    def vectors(self, count: int) -> np.ndarray:
        return (self.rotation[:, :count].T @ self.basis.T).T


def snap_zeros(values: np.ndarray, scale: float) -> np.ndarray:
    """Make zero the eigenvalues that differ from it by rounding, so that they tie."""
    return np.where(np.abs(values) < 1e-9 * scale, 0.0, values)


def leading_pairs(search: Search) -> Pairs | None:
    """At least `search.rank` values and vectors, with enough of the last tie for `canonical`.

    None if the shift proves too low, or if the search would fill the space, as a dense solver does better.
    """
    rank, width, may_move = search.rank, search.width, True
    cycles = _cycles(search)
    for ritz in cycles:
        if ritz.values[-1] <= 0:
            return None
        values = snap_zeros(search.shift - 1 / ritz.values, search.scale)
        bounds = tie_bounds(values)
        bounds = bounds[: np.searchsorted(bounds, rank) + 1]
        settled = bounds[bounds <= np.argmin(np.append(ritz.converged, False))]
        done = int(settled[-1])
        if width < rank and np.any((np.diff(settled) >= width) & (settled[:-1] + width < rank)):
            del ritz, cycles  # their memory is needed
            return leading_pairs(replace(search, width=min(4 * width, rank)))
        if done >= rank:
            return values[:done], ritz.vectors(done)
        # A hub's eigenvalue holds the shift far above the rest, which then converge slowly. Set aside what
        # has converged and move closer. Missed eigenvalues just above the new shift would show at once.
        distance, spread = search.shift - values[done], values[done] - values[: bounds[-1] + width][-1]
        if may_move and distance > 10 * spread > 0:
            vectors = ritz.vectors(done)
            closer = replace(
                search,
                excluded=np.hstack([search.excluded, vectors]),
                rank=rank - done,
                shift=values[done] + max(distance / 30, spread),
                found=search.found + done,
            )
            if rest := leading_pairs(closer):
                return np.r_[values[:done], rest[0]], np.hstack([vectors, rest[1]])
            may_move = False
    return None


def _cycles(search: Search) -> Iterator[_Ritz]:
    """Thick-restart block Lanczos: extend the basis, report, and keep its better part."""
    (size, fixed), rank, width = search.excluded.shape, search.rank, search.width
    inverse = _shifted_inverse(search)
    noise = np.random.default_rng(0)
    last = max(search.found + rank, width)
    block, _ = _extend(search.excluded, probes(size, last - width, last), noise)
    kept, diagonal = np.zeros((size, 0)), np.zeros(0)
    growth = max(2 * rank + 60, 6 * width)
    for _ in range(MAX_CYCLES):
        start = len(diagonal)
        stop = start + width * (growth // width)
        if fixed + stop + width > size:
            return
        basis = np.empty((size, fixed + stop), order="F")
        basis[:, :fixed], basis[:, fixed : fixed + start] = search.excluded, kept
        projected = np.diag(np.r_[diagonal, np.zeros(stop - start)])
        for end in range(start + width, stop + 1, width):
            basis[:, fixed + end - width : fixed + end] = block
            image = inverse(block)
            # But for rounding and restarts, the image lies along the last two blocks and the next one.
            near = 0 if end == start + width else end - 2 * width
            recent = basis[:, fixed + near : fixed + end]
            overlap = recent.T @ image
            projected[near:end, end - width : end] = overlap
            block, coupling = _extend(basis[:, : fixed + end], image - (overlap.T @ recent.T).T, noise)
        values, rotation = linalg.eigh(projected, lower=False, driver="evd")
        values, rotation = values[::-1], np.ascontiguousarray(rotation[:, ::-1])
        residuals = np.linalg.norm(coupling @ rotation[-width:], axis=0)
        ritz = _Ritz(values, residuals <= TOLERANCE * values, basis[:, fixed:], rotation)
        yield ritz
        tied = np.count_nonzero(values >= values[rank - 1] * (1 - 1e-6))
        diagonal = values[: tied + rank // 2 + 2 * width]
        kept, growth = ritz.vectors(len(diagonal)), max(rank // 2 + 30, 6 * width)
    raise np.linalg.LinAlgError(f"The graph's {rank} leading eigenvectors did not converge.")


def _shifted_inverse(search: Search) -> Operator:
    """b ↦ x, where (shift − A)x = b + Cλ and C'x = 0 for the excluded columns C."""
    size, excluded = search.matrix.shape[0], search.excluded
    # Minimum degree fills least, but takes quadratic time on a hub.
    has_hub = np.diff(search.matrix.indptr).max() > 10 * np.sqrt(size)
    factor = splu(
        sparse.csc_array(search.shift * sparse.eye_array(size) - search.matrix),
        permc_spec="COLAMD" if has_hub else "MMD_AT_PLUS_A",
        diag_pivot_thresh=1e-3,
        options={"SymmetricMode": True},
    )
    solved = factor.solve(excluded)
    correction = np.linalg.solve(excluded.T @ solved, solved.T)

    def inverse(block: np.ndarray) -> np.ndarray:
        image = factor.solve(block)
        image -= ((image.T @ excluded) @ correction).T
        return image

    return inverse


def _extend(basis: np.ndarray, block: np.ndarray, noise: np.random.Generator) -> Pairs:
    """Orthonormal columns for the part of `block` outside `basis`, and that part's coordinates in them."""
    coupling = np.eye(block.shape[1])
    for _ in range(5):
        lengths = np.linalg.norm(block, axis=0)
        block = block - ((block.T @ basis) @ basis.T).T
        block, triangle = linalg.qr(block, mode="economic", overwrite_a=True, check_finite=False)
        coupling = triangle @ coupling
        remains = np.abs(np.diag(triangle))
        if np.all(remains > 0.1 * lengths):  # little cancelled, so little rounding was magnified
            break
        # With few distinct eigenvalues the Krylov space runs out. Any new direction then serves.
        spent = (remains == 0) & ~coupling.any(axis=1)
        block[:, spent] = noise.standard_normal((len(block), np.count_nonzero(spent)))
    return block, coupling
