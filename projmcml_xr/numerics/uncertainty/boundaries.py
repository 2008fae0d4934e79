"""The limits of what the data identifies."""

import numpy as np

from ..estimation.approximation import TOLERANCE, Approximation
from ..estimation.expansion import Expansion
from ..estimation.laplace import maximise_laplace
from ..estimation.maximum import Maximum
from ..estimation.methods import Method, estimate
from ..estimation.model import Model
from ..estimation.near_separation import is_nearly_separated
from ..estimation.problem import Problem
from ..estimation.search import climb
from ..parameters import Boundary, Values
from ..rows import Array
from ..terms.base import Term

# A field that adds less log-likelihood than this for each of its free parameters is within what chance gives.
SIGNAL = 1.5
# The expansion about the fit's own mode is a poor guide to the fit without a field, but never by the first
# amount. An approximate fit without it is never out by the second.
BEYOND_EXPANSION, BEYOND_APPROXIMATION = 100.0, 20.0
# With this many rows to a component, no other parameter can take over much of what a field explains.
MANY_ROWS = 10
# A variance whose logarithm has this standard error lies four of them from zero, and gains more than 8.
PLAINLY_SEEN = 0.25
# A term is taken out by putting its log variance this far below its lower limit.
VANISHED = 10.0


def boundaries(
    maximum: Maximum, problem: Problem, errors: Array, method: Method, seed: int | None
) -> dict[int, Boundary]:
    """The places in θ that the data does not pin down, each with the reason.

    Without a `seed` the maximum is taken to lack its absolute log-likelihood, and approximations are
    compared.
    """
    model, theta = maximum.approximation.model, maximum.approximation.psi.theta
    asked, found = problem.freeing(model).free, dict[int, Boundary]()
    for place in asked.tolist():
        # The paper's method holds parameters for reasons of its own.
        held = place not in model.free and method != "park-haran"
        if boundary := model.parameters[place].boundary(theta[place], errors[place], held):
            scales = held and boundary != "low" and place in model.variances
            found[place] = "deciding" if scales and is_nearly_separated(maximum.approximation) else boundary
    for place in [place for place, boundary in found.items() if boundary == "high"]:
        for other in np.intersect1d(model.places(model.parameters[place].entangles), asked).tolist():
            found[other] = "entangled"
    # A field that has vanished shows nothing of its range.
    for place in found:
        own = model.places(model.parameters[place].entangles).tolist()
        if own and all(found.get(each) == "low" for each in own):
            found[place] = "entangled"
    # Terms that share a field can stand in for each other, so they are tested together.
    fields = [term for term in model.terms if term.field is not None]
    variances, own = _places(model, fields)
    if fields and np.isin(variances, asked).all() and not len(model.loadings):
        own = np.intersect1d(own, asked).tolist()
        # A fit without a sparse field would cost as much again, so a variance that is plainly seen is enough.
        pinned = (term for term in fields if not found.keys() & set(model.places(term.prior.names).tolist()))
        plain = model.sparse and np.any(errors[_places(model, list(pinned))[0]] < PLAINLY_SEEN)
        # Naming a further field must not make the signal of the others count for less.
        named = {each.name for term in fields if term.field for each in term.field.own_variances}
        if not plain and _gain(fields, maximum, problem, method, seed) < SIGNAL * len(own) / len(named):
            found |= dict.fromkeys(own, "absent")
    return found


def _places(model: Model, terms: list[Term]) -> tuple[Array, Array]:
    """Those in θ of some terms' variances, and of all their parameters."""
    every = dict.fromkeys(name for term in terms for name in term.prior.names)
    return model.places(each.name for term in terms for each in term.prior.variances), model.places(every)


def _gain(terms: list[Term], maximum: Maximum, problem: Problem, method: Method, seed: int | None) -> float:
    """The log-likelihood that terms add. Unless that is plainly large, the model is fitted without them."""
    at = maximum.approximation
    if at.model.large and not at.model.dear_passes and seed is not None:
        # A vanished field would still be factorised, so it is left out, at the price of a few passes.
        # A replicate, which has no seed, has other responses than the problem.
        gain = at.loglik - climb(problem.first_guess(problem.model(problem.terms))).loglik
        if gain > BEYOND_APPROXIMATION or at.model.cube is not None:
            return gain
    variances, own = _places(at.model, terms)
    model = problem.freeing(at.model).holding(*own)
    without = at.psi.with_theta(variances, model.bounds[variances, 0] - VANISHED)
    gain = at.loglik - at.expansion.best_beta(without)[1]
    if gain > BEYOND_EXPANSION and (not len(model.free) or model.passes.rows > MANY_ROWS * model.rank):
        return gain
    # The fit's own β suits its field, and may be far from any that suits no field.
    start = Values(problem.baseline.beta, without.theta)
    centre = np.concatenate([start.beta, np.zeros(model.size)])
    null = climb(Approximation(Expansion(model, centre), start).revived())
    if seed is None or at.loglik - null.loglik > BEYOND_APPROXIMATION:
        return at.loglik - null.loglik
    if method != "laplace" and model.size > sum(term.size for term in terms):
        return maximum.loglik - estimate(null, "mcml", problem.control, seed).loglik
    # With no other random coefficient, Laplace's method is exact. A nugget's stays as the model has it.
    if model.laplace or not any(each.integrated for each in model.terms):
        null = maximise_laplace(null, TOLERANCE)[0]
    return maximum.loglik - null.loglik
