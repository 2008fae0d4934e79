"""The fitted surface at a few other values of θ. Mixed with the estimate's, they allow for its error.

Among the data a prediction hardly depends on θ. Far from it, or at a new time, it rests on the variances and
the range alone, and draws at their estimates spread too little.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from ..algebra import cholesky
from ..estimation.approximation import Approximation
from ..estimation.maximum import Maximum
from ..parameters import Values
from ..rows import Array
from ..uncertainty.inference import NORMAL, TAIL, Inference
from .surface import Surface, Widening

# θ moves along at most so many axes: those on which its working values have at least the first standard
# deviation. Less changes a total's variance by under 2%. More than the second says only that θ is unknown. A
# huge model takes only the widest.
MOST_AXES, LEAST_DEVIATION, MOST_DEVIATION = 3, 0.15, 1.5
# Their spreads have this many columns in all, so that a total's standard error is uncertain by 3% at most.
# For the largest fields they hold no more than this many numbers, or than the estimate's own spread.
COLUMNS, NUMBERS = 512, 2e7
# Up to this many coefficients they keep every column, which adds at most 2 MB to a stored fit.
WHOLE = 256
# The root of the deviance is nearly linear, so this many steps bring a point back to where it is plausible.
# They aim at the limit, and stop within this multiple of it.
RETREATS, NEARLY = 2, 1.25
# A row is among the data if its variance is within this multiple of the fitted rows', or this share of a
# term's.
USUAL_MULTIPLE, KNOWN_SHARE = 2.0, 0.1
# What θ adds falls unevenly on the rows, some of which get several times the mean. So one factor serves them
# all only up to this.
EVEN_FACTOR = 1.05


def with_alternatives(surface: Surface, maximum: Maximum, inference: Inference, runaway: Array) -> Surface:
    """The estimate's surface, with none, two or four others. u keeps its law at each, as in MCML's steps."""
    at = maximum.approximation
    # A cube's many times fix θ far more closely than its draws fix a variance.
    if not np.isfinite(maximum.covariance).all() or maximum.posterior is not None:
        return surface
    (points, axes), found = _points(maximum, inference), list[Surface]()
    if not axes:
        return surface
    at = replace(at, expansion=at.expansion.anchored(at.psi))
    (here, top), information = at.expansion.best_beta(at.psi), at.expansion.beta_information(at.psi.theta)
    columns = min(COLUMNS, max(int(NUMBERS / at.model.size), surface.spread.shape[1])) // len(points)
    estimate = at.expansion.at(here.theta).mean(here.beta)
    errors = [_mean_squared_error(at, here, estimate)]
    try:
        for seed, theta in enumerate(points):
            there = _plausible(at, theta, top, special.chdtri(axes, 2 * TAIL) / 2)
            errors.append(_mean_squared_error(at, there, estimate))
            # β and its information change as the expansion's do.
            roots = cholesky(information), cholesky(at.expansion.beta_information(there.theta))
            change, p = np.linalg.solve(roots[0].T, roots[1].T), at.model.moving
            moved = replace(
                maximum,
                approximation=replace(at, psi=Values(at.psi.beta + there.beta - here.beta, there.theta)),
                information=change.T @ maximum.information[:p, :p] @ change,
            )
            other = _narrowed(Surface.of(moved, surface.whitening, runaway), columns, seed)
            found.append(replace(other, separation=surface.separation))
    except np.linalg.LinAlgError:  # far out, a smooth field's precision can lose every digit
        return surface
    return replace(surface, alternatives=tuple(found), widening=_widening(surface, found, errors))


def _mean_squared_error(at: Approximation, psi: Values, estimate: Array) -> float:
    """That of the estimate's η if the truth is ψ, as a mean over the rows by their weights."""
    conditional = at.expansion.at(psi.theta)
    quadratic, shift = conditional.quadratic, conditional.mean(psi.beta) - estimate
    return float((conditional.freedom + shift @ (quadratic.information @ shift)) / quadratic.weight)


def _widening(surface: Surface, others: list[Surface], errors: list[float]) -> Widening | None:
    """Given the mean squared `errors` at the estimate and then at the others. None if no term's law moves."""
    moved = {name for each in others for name, value in each.theta.items() if value != surface.theta[name]}
    pairs = zip(surface.terms, surface.variances, strict=True)
    variances = [variance for term, variance in pairs if moved.intersection(term.prior.names)]
    if not variances or not errors[0] > 0:
        return None
    if (factor := float(np.mean(errors) / errors[0])) > EVEN_FACTOR:
        return Widening(0.0, 1.0)
    return Widening(max(USUAL_MULTIPLE * errors[0], KNOWN_SHARE * min(variances)), factor)


def _points(maximum: Maximum, inference: Inference) -> tuple[Array, int]:
    """Values of θ that stand for the normal law that its reported intervals imply, and their number of axes.

    They are the corners of a two-level design on that law's principal axes, set out far enough to make up for
    the estimate's own share of the mixture. A parameter stays at its estimate if it has no interval, if it
    belongs to a penalised curve, or if changing it would take a pass.
    """
    model, theta = maximum.approximation.model, maximum.approximation.psi.theta
    p = len(inference.lower) - len(theta)
    lower, upper, covariance = inference.lower[p:], inference.upper[p:], inference.covariance[p:, p:]
    moves = np.isfinite(upper - lower)
    moves[model.places(name for term in model.terms if term.prior.penalty for name in term.prior.names)] = (
        False
    )
    moves[model.of_rows] &= model.observation(theta).rescalable
    lower, upper, covariance = lower[moves], upper[moves], covariance[np.ix_(moves, moves)]
    scale = (upper - lower) / (2 * NORMAL * np.sqrt(covariance.diagonal()))
    variances, axes = np.linalg.eigh(covariance * scale * scale[:, None])
    kept = np.flatnonzero(variances > LEAST_DEVIATION**2)[-(1 if model.huge else MOST_AXES) :]
    if not len(kept) or not model.size:
        return np.empty((0, len(theta))), 0
    signs = linalg.hadamard(2 if len(kept) == 1 else 4)[:, 1 : 1 + len(kept)]
    # Each axis points the same way whatever the rounding, and so the corners are always the same ones.
    axes = axes[:, kept] * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])[kept]
    centre = np.clip((lower + upper) / 2 - theta[moves], -MOST_DEVIATION, MOST_DEVIATION)
    points = np.tile(theta, (len(signs), 1))
    deviations = np.minimum(np.sqrt(variances[kept] * (1 + 1 / len(signs))), MOST_DEVIATION)
    points[:, moves] += centre + signs * deviations @ axes.T
    return np.where(moves, np.clip(points, *model.bounds.T), theta), len(kept)


def _plausible(at: Approximation, theta: Array, top: float, allowed: float) -> Values:
    """θ with its best β, drawn back towards the estimate if the log-likelihood falls by more than `allowed`.

    Weak data leaves wide intervals for variances that can stand in for each other, and yet rules out that all
    are large at once.
    """
    found, height = at.expansion.best_beta(Values(at.psi.beta, theta))
    for retreat in range(RETREATS):
        if top - height <= allowed * (NEARLY if retreat else 1):
            break
        theta = at.psi.theta + (theta - at.psi.theta) * np.sqrt(allowed / (top - height))
        found, height = at.expansion.best_beta(Values(at.psi.beta, theta))
    return found


def _narrowed(surface: Surface, columns: int, seed: int) -> Surface:
    """With the columns of its spread that β drives, and a random projection of the others.

    Each coefficient keeps its variance. A small model keeps every column.
    """
    exact, rest = np.hsplit(surface.spread, [len(surface.whitening)])
    if rest.shape[1] <= columns or len(surface.delta) <= WHOLE:
        return surface
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((rest.shape[1], columns)))[0]
    narrow = rest @ turn.astype(rest.dtype)
    before, after = (np.sqrt(np.einsum("ij,ij->i", each, each)) for each in (rest, narrow))
    narrow *= (before / np.where(after > 0, after, 1))[:, None]
    return replace(surface, spread=np.hstack([exact, narrow]))
