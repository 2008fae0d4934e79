"""From a first guess to the highest maximum of an approximation to the likelihood.

A parameter such as a range can have several maxima, or a plateau on which a climb would stall. So if a
parameter asks for a `Scan`, the likelihood is profiled along its whole span before any climb, and every peak
that comes near the highest is climbed.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..rows import Array
from .approximation import TOLERANCE, Approximation, Rival, expectation_propagation, is_rough, near_mode, pql
from .laplace import maximise_laplace

# The whole span is scanned in these steps, a factor of 2.7 on the log scale.
STEP = 1.0
# A peak of the scan is climbed if it is within this of the highest. A maximum with a standard error of 0.11
# that lies halfway between two points of the scan stands that far above them.
CONTENDER = 10.0
# A peak must stand this far above the valley between it and any higher one. Less is the noise of the scan.
PROMINENCE = 0.1
# Each point of a scan is maximised over the other parameters to this tolerance.
SCAN_TOLERANCE = 0.02
# A parameter of the rows has been taken over when it is this far below its start: a fiftieth, on the log
# scale.
TAKEN_OVER = 4.0
# A bumpy likelihood is scanned again near its maximum in each of these steps, out to where it has fallen so
# far.
BUMP_SCANS = ((0.5, 8.0), (0.125, 4.0))
# A periodic parameter is tried at so many even steps, of which one is within an eighth of a turn of the best.
TURNS = 4


@dataclass(frozen=True)
class Profile:
    """A scan: the place in θ, its values in ascending order, and the profile likelihood at each."""

    place: int
    values: Array
    loglik: Array


def search(
    start: Approximation, thorough: bool = False, whole: bool = True
) -> tuple[Approximation, Profile | None]:
    """The highest maximum, with the others as its `rivals`, and the scan that found them.

    A quick scan keeps the first expansion throughout. A `thorough` one expands again at every point. Unless
    `whole`, an earlier scan has found just one peak, and only its bumps are looked at.
    """
    model = start.model
    place = next((each for each in model.free if model.parameters[each].scan), None)
    if place is None:
        return climb(start), None
    start = start if start.expansion.cavities is not None else near_mode(start)
    points, profile = _walk(start, place, STEP, np.inf, thorough) if whole else ([start], None)
    peaks = [
        climb(points[index].under(model).revived()) for index in (_peaks(profile.loglik) if profile else [0])
    ]
    best = max(peaks, key=lambda each: each.loglik)
    for step, drop in BUMP_SCANS if model.parameters[place].scan.bumpy else ():
        points, near = _walk(best, place, step, drop, thorough=False)
        top = int(np.argmax(near.loglik))
        if abs(near.values[top] - best.psi.theta[place]) > 0.6 * step:
            peaks.append(climb(points[top].under(model)))
            best = max(peaks, key=lambda each: each.loglik)
    rivals = (Rival(place, each.psi.theta[place], best.loglik - each.loglik) for each in peaks)
    apart = [each for each in rivals if abs(each.value - best.psi.theta[place]) > STEP / 2]
    return replace(best, rivals=tuple(sorted(apart, key=lambda each: each.gap))), profile


def climb(start: Approximation, tolerance: float = TOLERANCE) -> Approximation:
    """The nearest maximum: by PQL, and then, if that is too rough, by EP or by Laplace."""
    start = _off_plateaus(start)
    found = start if start.expansion.cavities is not None else pql(start, tolerance)
    if not is_rough(found):
        return found
    if found.model.laplace:
        return maximise_laplace(found, tolerance)[0]
    return expectation_propagation(found, tolerance)


def _off_plateaus(start: Approximation) -> Approximation:
    """The start with each free parameter where it is `lively`, and each periodic one facing uphill."""
    free = [(place, start.model.parameters[place]) for place in start.model.free]
    for place, parameter in free:
        if parameter.lively is not None:
            inside = np.clip(start.psi.theta[place], *parameter.lively)
            start = replace(start, psi=start.psi.with_theta(place, inside))
    for place, parameter in free:
        if parameter.period is not None:
            start = start if start.expansion.cavities is not None else near_mode(start)
            turns = start.psi.theta[place] + parameter.period * np.fft.fftfreq(TURNS)
            tried = [start.expansion.best_beta(start.psi.with_theta(place, each)) for each in turns]
            start = replace(start, psi=max(tried, key=lambda each: each[1])[0])
    return start


def _walk(
    start: Approximation, place: int, step: float, drop: float, thorough: bool
) -> tuple[list[Approximation], Profile]:
    """Step out each way from the start, to the bounds or until the profile has fallen by `drop`."""
    model, parameter = start.model, start.model.parameters[place]
    # A quick scan holds what would take a pass to change.
    free_of_charge = thorough or model.observation(start.psi.theta).quadratic
    resting = [index for index, each in enumerate(model.parameters) if each.lively]
    held = start.under(model.holding(place, *resting, *(() if free_of_charge else model.of_rows)))

    def best_at(near: Approximation, value: float) -> tuple[Approximation, float]:
        near = replace(near, psi=near.psi.with_theta(place, value)).revived()
        if thorough:
            starts = (
                [near, _taking_over(near, place)]
                if len(np.intersect1d(model.of_rows, model.free))
                else [near]
            )
            found = max((climb(each, SCAN_TOLERANCE) for each in starts), key=lambda each: each.loglik)
            # Each point keeps its centre, but not the solver's matrices.
            return replace(found, expansion=found.expansion.emptied()), found.loglik
        psi, optimum = near.expansion.maximise(near.psi, tolerance=SCAN_TOLERANCE)
        return replace(near, psi=psi), optimum.value

    assert parameter.scan is not None
    origin, inside = parameter.scan.origin, np.clip(start.psi.theta[place], parameter.lower, parameter.upper)
    first = round((inside - origin) / step)
    found = {first: best_at(held, origin + step * first)}
    low, high = parameter.visible or (parameter.lower, parameter.upper)
    for direction in (-1, 1):
        index = first
        while parameter.lower <= origin + step * (index + direction) <= parameter.upper:
            top = max(value for _, value in found.values())
            if not found[index][1] > top - drop:
                break
            if not low <= origin + step * index <= high and found[index][1] < top - 2 * CONTENDER:
                break  # past what the data can tell apart, the likelihood has levelled off
            found[index + direction] = best_at(found[index][0], origin + step * (index + direction))
            index += direction
    order = np.array(sorted(found))
    loglik = np.nan_to_num([found[index][1] for index in order], nan=-np.inf)
    return [found[index][0] for index in order], Profile(place, origin + step * order, loglik)


def _taking_over(near: Approximation, place: int) -> Approximation:
    """A second start, with the scanned term explaining what the rows' parameters did, or the reverse.

    At a short range the two are nearly alike, and either may be the higher of two maxima.
    """
    model = near.model
    owner = next(term for term in model.terms if model.names[place] in term.names)
    rivals = np.intersect1d(model.of_rows, model.free)
    starts, theta = np.array([each.start for each in model.parameters]), near.psi.theta.copy()
    taken = np.all(theta[rivals] < starts[rivals] - TAKEN_OVER / 2)
    theta[rivals] = starts[rivals] - (0 if taken else TAKEN_OVER)
    variance = np.intersect1d(model.places(owner.names[:1]), model.free)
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
