"""The information of an approximation whose expansion follows the parameters.

With the rows' quadratics held still, the expansion curves far more than the likelihood does: up to four times
for presences at full resolution, and tens of times near separation. So they are settled again at each step.
"""

import numpy as np

from ..parameters import Values
from ..rows import Array
from .approximation import Approximation, find_mode, match_moments, near_mode
from .runaways import measurable

# β's step is this share of a standard error under the expansion.
BETA_STEP = 0.5


def settled(at: Approximation, psi: Values, tolerance: float, move_beta: bool = True) -> Approximation:
    """At these values, with the same kind of expansion at its fixed point, and β at its best if it may."""
    if at.expansion.cavities is not None:
        return Approximation(*match_moments(at.expansion, psi, tolerance, move_beta))
    if at.model.observation(psi.theta).quadratic:
        return Approximation(at.expansion, at.expansion.best_beta(psi)[0] if move_beta else psi)
    if move_beta:
        return near_mode(Approximation(at.expansion, psi), tolerance)
    return Approximation(find_mode(at.expansion, psi, tolerance), psi)


def settled_information(
    at: Approximation, steps: Array, tolerance: float, central: bool = True, settle_beta: bool = True
) -> Array:
    """The information in ψ, by differences of the score over `steps` in θ, (d, d).

    β moves with θ along a narrow ridge. So θ's information is measured along that ridge, β's across it, and
    the whole is put together from those two and the ridge's direction. Unless `settle_beta`, β's is the
    expansion's. Differences that are not `central` need `at` to be settled, with β at its maximum.
    """
    model, p, d = at.model, at.model.moving, len(at.model.free)

    def end(step: Array, move_beta: bool) -> tuple[Array, Values]:
        found = settled(at, model.moved(at.psi, step), tolerance, move_beta) if step.any() else at
        return found.expansion.score(found.psi), found.psi

    def differences(steps: Array, move_beta: bool) -> tuple[Array, Array]:
        """For each step, the fall in the score over it, and the way that ψ went."""
        falls, ways = np.empty((2, *steps.shape))
        for index, step in enumerate(steps):
            (below, start), (above, stop) = end(-step * central, move_beta), end(step, move_beta)
            falls[index], ways[index] = below - above, model.displacement(start, stop)
        return falls / (1 + central), ways / (1 + central)

    beta = own = at.expansion.beta_information(at.psi.theta)
    if settle_beta:
        nudges = BETA_STEP / np.sqrt(beta.diagonal())[:, None]
        beta = differences(np.eye(p, p + d) * nudges, False)[0][:, :p] / nudges
    falls, ways = (
        np.linalg.solve(steps, each) for each in differences(np.pad(steps, ((0, 0), (p, 0))), True)
    )
    beta, theta, ridge = (beta + beta.T) / 2, (falls[:, p:] + falls[:, p:].T) / 2, ways[:, :p]
    kept = measurable(at.expansion, at.psi.theta)[:p, :p]
    lost = np.eye(p) - kept
    beta, ridge = kept @ beta @ kept + lost @ own @ lost, ridge @ kept
    return np.block([[beta, -beta @ ridge.T], [-ridge @ beta, theta + ridge @ beta @ ridge.T]])
