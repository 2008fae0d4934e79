"""What every method of estimation returns."""

from dataclasses import dataclass, field

import numpy as np

from ..likelihood.model import Point
from ..rows import Array
from ..search.settle import State


@dataclass(frozen=True)
class Round:
    """One step of the search: where it led, and the log-likelihood that it gained."""

    point: Point
    gain: float
    ess: float = np.nan
    draws: int = 0


@dataclass(frozen=True)
class Sample:
    """The final chains.

    Attributes
    ----------
    delta : (steps, chains, m)
    influence : (steps, chains, ψ)
        The estimate's Monte Carlo error is that of the mean of this series.
    drift : (k, ψ) or None
        drift′·drift is added to that error's covariance. None asks for the paper's sandwich instead, which
        takes the draws as independent.
    """

    sampler: str
    delta: Array
    influence: Array
    ess: float
    rhat: float
    acceptance: float
    drift: Array | None


@dataclass(frozen=True)
class Maximum:
    """The estimate, in `state`, whose model's free parameters are those that `information` covers.

    `loglik` lacks the family's constant. `u_mean` and `u_root` give the mean and a root of the covariance of
    the standardised field, which are zero and the identity if they are None. `doubts` are the reasons, in
    plain words, why the fit has not converged.
    """

    state: State
    information: Array
    loglik: float
    loglik_error: float = 0.0
    u_mean: Array | None = None
    u_root: Array | None = None
    sample: Sample | None = None
    history: list[Round] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
