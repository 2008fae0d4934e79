"""From the maximum of an approximation to an estimate, by the method asked for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from ..control import Control
from ..likelihood.thinning import RowKeys, positions
from ..parameters import Values
from . import near_separation
from .approximation import Approximation
from .cube_maximum import cube_maximum
from .exact import exact
from .laplace import laplace
from .maximum import Maximum, with_flat_held
from .mcml import mcml
from .newton import monte_carlo_newton
from .park_haran import park_haran
from .thinned import thinned, with_thinning_errors
from .thresholded import at_edge_of_plateau

Method = Literal["mcml", "laplace", "park-haran"]


def estimate(
    found: Approximation,
    method: Method,
    control: Control,
    seed: int,
    *,
    complete: bool = True,
    start: Values | None = None,
    refresh: Callable[[Approximation], Approximation] = lambda same: same,
    keys: RowKeys = positions,
) -> Maximum:
    """Maximise. `start` and `refresh` serve the paper's own search, which does not begin at what was `found`.

    With no random coefficient there is nothing to integrate, and Laplace's method is exact.
    """
    found = found.canonical()
    if found.model.cube is not None:
        return _within_one_turn(with_flat_held(cube_maximum(found, control, seed, complete)))
    if method == "laplace" or not found.model.size:
        return _within_one_turn(with_flat_held(laplace(found, control)))
    if method == "park-haran":
        return park_haran(found, start or found.psi, control, seed, refresh)
    if found.model.family.quadratic:
        return _within_one_turn(with_flat_held(exact(found, control, seed, complete)))
    # Chains fail far out on a plateau. A small model may yet succeed there, and it costs little to try.
    separated = near_separation.is_nearly_separated(found)
    maximum = None if separated and found.model.large else _sampled(found, control, seed, complete, keys)
    if separated and (maximum is None or maximum.warnings):
        edge = at_edge_of_plateau(found, control.policy.visible_gain)
        if edge is not None:
            maximum = _sampled(
                edge, control.between_walls() if edge.model.large else control, seed, complete, keys
            )
    return _within_one_turn(maximum or _sampled(found, control, seed, complete, keys))


def _sampled(found: Approximation, control: Control, seed: int, complete: bool, keys: RowKeys) -> Maximum:
    if found.model.sparse:
        maximum = monte_carlo_newton(thinned(found, control, keys), control, seed, complete)
    elif near_separation.is_nearly_separated(found):
        maximum = near_separation.maximise(found, control, seed, complete)
    else:
        maximum = mcml(thinned(found, control, keys), control, seed, complete=complete)
    return with_thinning_errors(with_flat_held(maximum), control)


def _within_one_turn(maximum: Maximum) -> Maximum:
    """The same maximum, with each periodic parameter between zero and its period."""
    at, history = maximum.approximation, maximum.history
    for place, parameter in enumerate(at.model.parameters):
        if parameter.period is not None and not 0 <= at.psi.theta[place] < parameter.period:
            # The remainder of a tiny negative number rounds to the period itself.
            value = at.psi.theta[place] % parameter.period % parameter.period
            at = replace(at, psi=at.psi.with_theta(place, value))
            history = [
                replace(each, psi=each.psi.with_theta(place, parameter.nearest(each.psi.theta[place], value)))
                for each in history
            ]
    return replace(maximum, approximation=at, history=history)
