"""From a first guess to the highest maximum of an approximation to the likelihood.

A parameter such as a range can have several maxima, or a plateau on which a climb would stall. So if a
parameter asks for a `Scan`, the likelihood is profiled along its whole span before any climb, and every peak
that comes near the highest is climbed. Several such parameters are scanned in turn.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ..parameters import Scan
from ..rows import Array
from .approximation import TOLERANCE, Approximation, Rival, expectation_propagation, is_rough, near_mode, pql
from .cube_search import climb_cube
from .head_start import towards_matched, towards_pql
from .laplace import maximise_laplace
from .model import Model
from .near_separation import is_nearly_separated

# The whole span is scanned in these steps, a factor of 2.7 on the log scale.
STEP = 1.0
# A peak of the scan is climbed if it is within this of the highest. A maximum with a standard error of 0.11
# that lies halfway between two points of the scan stands that far above them.
CONTENDER = 10.0
# Two maxima may lie between neighbouring points, so the scan is refined to each of these steps, where it
# comes so near its top, in at most so many intervals. Only a thorough scan takes the second.
REFINEMENTS = ((0.5, CONTENDER, 6), (0.25, 1.5, 4))
# A peak must stand this far above the valley between it and any higher one. Less is the noise of the scan.
PROMINENCE = 0.1
# Each point of a scan is maximised over the other parameters to this tolerance.
SCAN_TOLERANCE = 0.02
# Within this of the least value that the data can see, the scanned term may act as a parameter of the rows
# does.
ALIKE = 3.0
# A parameter of the rows has been taken over when it is this far below its start: a fiftieth, on the log
# scale.
TAKEN_OVER = 4.0
# A bumpy likelihood is scanned again near its maximum in each of these steps, out to where it has fallen so
# far.
BUMP_SCANS = ((0.5, 8.0), (0.125, 4.0))
# A periodic parameter is tried at so many even steps, of which one is within an eighth of a turn of the best.
TURNS = 4
# Where each step takes seconds, a climb stops within a fifth of a standard error.
HUGE_TOLERANCE = 0.02
# Among walls EP's own maximum is further off than that, and the draws must move it anyway.
WALLED_TOLERANCE = 0.1


@dataclass(frozen=True)
class Profile:
    """A scan: the values in ascending order, and the profile likelihood at each."""

    values: Array
    loglik: Array


class Effort(IntEnum):
    """How widely a search looks."""

    # At the nearest maximum.
    CLIMB = 0
    # Also at the bumps beside it, if the likelihood has any.
    BUMPS = 1
    # Along each whole span, with the first expansion throughout.
    SCAN = 2
    # Along each whole span, expanding again at every point.
    THOROUGH = 3


def search(start: Approximation, effort: Effort = Effort.SCAN) -> Approximation:
    """The highest maximum that so much effort finds, with the others as its `rivals`."""
    model = start.model
    places = [each for each in model.free if model.parameters[each].scan]
    if effort == Effort.BUMPS:
        places = [each for each in places if _request(model, each).bumpy]
    if effort == Effort.CLIMB or not places or model.cube is not None:
        return climb(start)
    best, peaks = start, list[tuple[int, Array, float]]()
    for place in places:
        found = _peaks_along(best, place, effort)
        best = max(found, key=lambda each: each.loglik)
        peaks += [(place, each.psi.theta, each.loglik) for each in found]

    def differs(theta: Array) -> bool:
        """The same ranges on other fields are no other maximum."""
        return bool(np.abs(np.sort(theta[places]) - np.sort(best.psi.theta[places])).max() > STEP / 2)

    rivals = [
        Rival(place, theta[place], best.loglik - height) for place, theta, height in peaks if differs(theta)
    ]
    return replace(best, rivals=tuple(sorted(rivals, key=lambda each: each.gap)))


def height_at(found: Approximation, name: str, value: float) -> float:
    """The profile log-likelihood at one working value of a scanned parameter, under the fit's expansion."""
    scan = _Scan(found, found.model.names.index(name), thorough=False)
    scan.points[found.psi.theta[scan.place]] = found, found.loglik
    scan.add(value, scan.start)
    return scan.points[value][1]


def _peaks_along(start: Approximation, place: int, effort: Effort) -> list[Approximation]:
    model, whole, thorough = start.model, effort >= Effort.SCAN, effort == Effort.THOROUGH
    start = start if start.expansion.cavities is not None else near_mode(start)
    starts = [start]
    if whole:
        scan = _Scan(start, place, thorough)
        scan.announce_span(STEP)
        scan.walk(STEP, np.inf)
        for step, within, most in REFINEMENTS[: 2 if thorough else 1]:
            scan.refine(step, within, most)
        profile = scan.profile
        starts = [scan.points[profile.values[index]][0] for index in _peaks(profile.loglik)]
    peaks = [climb(each.under(model).revived()) for each in starts]
    best = max(peaks, key=lambda each: each.loglik)
    # The whole scan has been refined to the first of these steps already.
    for step, drop in BUMP_SCANS[int(whole) :] if _request(model, place).bumpy else ():
        scan = _Scan(best, place, thorough=False)
        scan.walk(step, drop)
        top = max(scan.points, key=lambda value: scan.points[value][1])
        if abs(top - best.psi.theta[place]) > 0.6 * step:
            peaks.append(climb(scan.points[top][0].under(model)))
            best = max(peaks, key=lambda each: each.loglik)
    return peaks


def climb(start: Approximation, tolerance: float = TOLERANCE) -> Approximation:
    """The nearest maximum: by PQL, and then, if that is too rough, by EP or by Laplace."""
    start = _off_plateaus(start)
    tolerance = max(tolerance, HUGE_TOLERANCE) if start.model.huge else tolerance
    if start.model.cube is not None:
        return climb_cube(start)
    if start.model.huge and start.model.observation(start.psi.theta).quadratic:
        start = near_mode(start)
        psi, optimum = start.expansion.maximise(start.psi, tolerance=tolerance, cautious=True)
        return replace(start, psi=psi, information=optimum.curvature)
    # PQL could lead far from a start that is already good by a better approximation.
    if start.model.laplace and start.model.matchable:
        centred = start.moved_to(start.psi)
        if centred.at_mode and is_rough(centred):
            return maximise_laplace(centred, tolerance)[0]
    if start.model.sparse and not start.model.observation(start.psi.theta).quadratic:
        start = start if start.expansion.cavities is not None else near_mode(start)
        if not start.model.laplace and is_rough(start):
            start = towards_matched(start, tolerance) if start.model.large else start
            walled = start.model.huge and is_nearly_separated(start)
            return expectation_propagation(start, WALLED_TOLERANCE if walled else tolerance)
        if start.model.large and not start.model.dear_passes:
            start = towards_pql(start, tolerance)
    found = start if start.expansion.cavities is not None else pql(start, tolerance)
    if not is_rough(found):
        return found
    if found.model.laplace:
        return maximise_laplace(found, tolerance)[0]
    return expectation_propagation(found, tolerance)


def _off_plateaus(start: Approximation) -> Approximation:
    """The start with each free parameter where it is `responsive`, and each periodic one facing uphill."""
    free = [(place, start.model.parameters[place]) for place in start.model.free]
    given = start.psi.theta
    for place, parameter in free:
        if parameter.responsive is not None:
            inside = np.clip(start.psi.theta[place], *parameter.responsive)
            start = replace(start, psi=start.psi.with_theta(place, inside))
    if start.model.cube is not None or (start.model.large and np.array_equal(start.psi.theta, given)):
        return start  # a start on no plateau comes from an earlier fit, which has found its direction
    for place, parameter in free:
        if parameter.period is not None:
            start = start if start.expansion.cavities is not None else near_mode(start)
            turns = start.psi.theta[place] + parameter.period * np.fft.fftfreq(TURNS)
            tried = [start.expansion.best_beta(start.psi.with_theta(place, each)) for each in turns]
            start = replace(start, psi=max(tried, key=lambda each: each[1])[0])
    return start


def _request(model: Model, place: int) -> Scan:
    scan = model.parameters[place].scan
    assert scan is not None
    return scan


class _Scan:
    """The profile likelihood along one place in θ, as it is filled in. `points` holds each fit and height."""

    def __init__(self, start: Approximation, place: int, thorough: bool) -> None:
        model, self.place, self.thorough = start.model, place, thorough
        # A quick scan holds what would take a pass to change.
        free_of_charge = thorough or model.observation(start.psi.theta).rescalable
        resting = [
            index
            for index, each in enumerate(model.parameters)
            if each.responsive or each.scan or each.period
        ]
        self.start = start.under(model.holding(place, *resting, *(() if free_of_charge else model.of_rows)))
        self.parameter, self.origin = model.parameters[place], _request(model, place).origin
        self.visible = self.parameter.visible or (self.parameter.lower, self.parameter.upper)
        self.points: dict[float, tuple[Approximation, float]] = {}

    @property
    def profile(self) -> Profile:
        values = sorted(self.points)
        return Profile(np.array(values), np.array([self.points[each][1] for each in values]))

    @property
    def top(self) -> float:
        return max(loglik for _, loglik in self.points.values())

    def announce_span(self, step: float) -> None:
        """Tell the scanned term of the values that every whole scan visits."""
        low, high = (np.array(self.visible) - self.origin) / step
        values = self.origin + step * np.arange(np.floor(low), np.ceil(high) + 1)
        self._announce(values[(self.parameter.lower <= values) & (values <= self.parameter.upper)])

    def _announce(self, values: Array) -> None:
        name = self.start.model.names[self.place]
        for term in self.start.model.terms:
            if term.field is not None and name in term.field.names:
                term.field.foresee(name, values)

    def walk(self, step: float, drop: float) -> None:
        """Step out each way from the start, to the bounds or until the profile has fallen by `drop`."""
        lower, upper = self.parameter.lower, self.parameter.upper
        inside = np.clip(self.start.psi.theta[self.place], lower, upper)
        first = self.origin + step * round((inside - self.origin) / step)
        self.add(first, self.start)
        for direction in (-step, step):
            value = first
            while lower <= value + direction <= upper:
                near, loglik = self.points[value]
                # Past what the data can tell apart the likelihood levels off, and cannot climb far again.
                levelled = not self.visible[0] <= value <= self.visible[1]
                if not loglik > self.top - (min(drop, 2 * CONTENDER) if levelled else drop):
                    break
                value += direction
                self.add(value, near, second_start=value < self.visible[0] + ALIKE)

    def refine(self, step: float, within: float, most: int) -> None:
        """Halve up to `most` of the highest intervals of twice this step, if they come so near the top."""
        profile = self.profile
        if np.ptp(profile.loglik) < PROMINENCE:
            return
        heights = np.maximum(profile.loglik[:-1], profile.loglik[1:]).round(6)
        wide = np.flatnonzero((np.diff(profile.values) > 1.5 * step) & (heights > self.top - within))
        chosen = wide[np.argsort(-heights[wide], kind="stable")][:most]
        self._announce(profile.values[chosen] + step)
        for index in chosen:
            higher = profile.values[index + int(profile.loglik[index + 1] > profile.loglik[index] + 1e-6)]
            self.add(profile.values[index] + step, self.points[higher][0])

    def add(self, value: float, near: Approximation, second_start: bool = False) -> None:
        near = replace(near, psi=near.psi.with_theta(self.place, value)).revived()
        try:
            found, loglik = self._fit(near, second_start)
        except np.linalg.LinAlgError:  # far out, a smooth field's precision can lose every digit
            if not self.points:
                raise
            found, loglik = near, -np.inf
        self.points[value] = found, loglik if np.isfinite(loglik) else -1e300

    def _fit(self, near: Approximation, second_start: bool) -> tuple[Approximation, float]:
        if self.thorough:
            second_start &= len(np.intersect1d(near.model.of_rows, near.model.free)) > 0
            starts = [near, _taking_over(near, self.place)] if second_start else [near]
            found = max((climb(each, SCAN_TOLERANCE) for each in starts), key=lambda each: each.loglik)
            # Each point keeps its centre, but not the solver's matrices.
            return replace(found, expansion=found.expansion.emptied()), found.loglik
        psi, optimum = near.expansion.maximise(near.psi, tolerance=SCAN_TOLERANCE)
        near.expansion.at(psi.theta).check(psi.beta)
        return replace(near, psi=psi), optimum.value


def _taking_over(near: Approximation, place: int) -> Approximation:
    """A second start, with the scanned term explaining what the rows' parameters did, or the reverse.

    At a short range the two are nearly alike, and either may be the higher of two maxima.
    """
    model = near.model
    rivals = np.intersect1d(model.of_rows, model.free)
    starts, theta = np.array([each.start for each in model.parameters]), near.psi.theta.copy()
    taken = np.all(theta[rivals] < starts[rivals] - TAKEN_OVER / 2)
    theta[rivals] = starts[rivals] - (0 if taken else TAKEN_OVER)
    variance = np.intersect1d(model.places(model.parameters[place].entangles[:1]), model.free)
    theta[variance] = starts[variance] if taken else np.maximum(theta[variance], starts[variance])
    return replace(near, psi=replace(near.psi, theta=theta))


def _peaks(loglik: Array) -> list[int]:
    """The highest point, and each other contender with a valley between it and every higher one."""
    order = np.argsort(-loglik.round(6), kind="stable")
    peaks = [int(order[0])]
    for index in order[1:]:
        valleys = (loglik[min(index, peak) : max(index, peak) + 1].min() for peak in peaks)
        if loglik[index] > max(loglik[order[0]] - CONTENDER, max(valleys) + PROMINENCE):
            peaks.append(int(index))
    return peaks
