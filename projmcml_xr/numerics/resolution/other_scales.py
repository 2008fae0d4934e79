"""Whether a further field would add to a fit, at the scales that its basis holds."""

import numpy as np

from ..estimation.approximation import Approximation
from ..parameters import Parameter, Values
from ..priors.matern import MaternField
from ..priors.shapes import Shape
from ..terms.layers import with_field
from .points import PointLadder

# The further fields have log variances this far below the fit's, at which they change nothing.
FAINT = 16.0


def other_scale_gain(fit: Approximation, ladder: PointLadder, nu: float) -> float:
    """About the most log-likelihood that a further field of this smoothness would add to any of its terms.

    1. Each term's kernel gets faint further fields, with ranges at the sites' spacing, at their breadth and
       halfway between. The basis and the rows' quadratics stay as they are, so this takes no pass.
    2. One factorisation gives the score and the average information of every parameter of the priors.
    3. For each further variance, the gain is that of Newton's step when the fit's own parameters move too.
    """
    model, theta, sites = fit.model, fit.theta, ladder.sites
    log_ranges = np.linspace(np.log(sites.spacing), np.log(sites.breadth), 3)
    terms, added = list(model.terms), []
    for term in ladder.own_terms(model.terms):
        field = term.field
        assert isinstance(field, MaternField)
        faint = field.log_variance(theta) - FAINT
        for index, log_range in enumerate(log_ranges):
            shape = Shape(nu, None, f"{term.name}/{index}")
            field = field.adding(shape, Parameter.variance(shape.name, 1.0))
            theta |= {shape.name: faint, shape.range_name: float(log_range)}
            added.append(shape.name)
        terms[terms.index(term)] = with_field(term, field)

    own = [model.names[place] for place in np.setdiff1d(model.free, model.of_rows)]
    expansion = fit.expansion.with_priors(tuple(terms))
    psi = Values(fit.psi.beta, np.array([theta[name] for name in expansion.model.names]))
    conditional, names = expansion.at(psi.theta), [*own, *added]
    x = conditional.homogeneous(psi.beta)
    score = np.array([conditional.prior_derivative(name) @ x @ x / 2 for name in names])
    if np.isin(model.of_rows, model.free).any():  # a rough field would take over much of a dispersion
        information = conditional.information_with_dispersion(
            psi.beta, names, expansion.residual_squares(psi)
        )
        score, information = np.append(0.0, score), np.roll(information, 1, axis=(0, 1))
    else:
        information = conditional.average_information(psi.beta, names)

    scale = np.sqrt(np.abs(information.diagonal())) + 1e-150
    score, information, count = score / scale, information / scale / scale[:, None], len(score) - len(added)
    regression = np.linalg.pinv(information[:count, :count], 1e-8) @ information[:count, count:]
    score = score[count:] - score[:count] @ regression
    left = information.diagonal()[count:] - np.sum(information[:count, count:] * regression, axis=0)
    return float(np.max(np.maximum(score, 0) ** 2 / (2 * np.maximum(left, 1e-4))))
