"""Tuning that most users never touch."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from ..errors import DataError

RANK_LIMIT = 6000
NUGGET_ROW_LIMIT = 200_000


@dataclass(frozen=True, kw_only=True)
class Control:
    """Tuning of a fit.

    Parameters
    ----------
    chains : int, optional
        Markov chains. By default 4 for independent proposals and 16 for the other samplers.
    ess : float
        Sampling goes on until the effective sample size reaches this.
    mc_error : float
        It also goes on until every Monte Carlo error is below this share of its standard error.
    epsilon : float
        The search for the importance function stops when a round gains less log-likelihood than this.
    sampler : {"auto", "independent", "hmc"}
        "auto" takes independent proposals when the posterior is nearly normal, else Hamiltonian ones.
    projection : {"auto", "exact", "landmarks", "splines"}
        How the correlation matrix of points is applied. "auto" chooses by cost.
    max_rank : int, optional
        The most that a rank rule may choose. By default a cap on cost sets it.
    max_iterations : int
        The most rounds of the search.
    max_draws : int
        The most draws kept in one round.
    memory : float
        Bytes of prepared blocks to keep between passes, per worker. Larger data is read again for each pass.
    """

    chains: int | None = None
    ess: float = 400
    mc_error: float = 0.03
    epsilon: float = 0.5
    sampler: Literal["auto", "independent", "hmc"] = "auto"
    projection: Literal["auto", "exact", "landmarks", "splines"] = "auto"
    max_rank: int | None = None
    max_iterations: int = 40
    max_draws: int = 20_000
    memory: float = 1.5e9

    def __post_init__(self) -> None:
        for name, least in (("chains", 2), ("max_rank", 1), ("max_iterations", 1), ("max_draws", 16)):
            value = getattr(self, name)
            if value is None and name in ("chains", "max_rank"):
                continue
            if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
                raise DataError(
                    f"Control's {name} must be a whole number of at least {least}, not {value!r}."
                )
            object.__setattr__(self, name, int(value))
        for name in ("ess", "mc_error", "epsilon", "memory"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise DataError(f"Control's {name} must be a positive number, not {value!r}.")
            object.__setattr__(self, name, float(value))
        for name, choices in (
            ("sampler", ("auto", "independent", "hmc")),
            ("projection", ("auto", "exact", "landmarks", "splines")),
        ):
            if getattr(self, name) not in choices:
                raise DataError(f"Control's {name} must be one of {choices}, not {getattr(self, name)!r}.")
