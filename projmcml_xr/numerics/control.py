"""Tuning that most users never touch."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import ClassVar, Literal

from ..errors import DataError
from .policy import Policy

RANK_LIMIT = 6000
# Work grows as the cube of the neighbours, and accuracy has long stopped growing here.
NEIGHBOUR_LIMIT = 100
NODE_LIMIT = 1_200_000
# A lone rough field has an incomplete factor and few neighbours, and takes about 4 kB for each site.
ROUGH_NODE_LIMIT = 3_000_000
# The bytes of a sparse factor with its working space. That many nodes on a plane stay within it.
FACTOR_LIMIT = 16e9
NUGGET_ROW_LIMIT = 200_000
# The stopping rule, unless the user gives one: the effective sample size, and the share of a standard error.
ESS, MC_ERROR = 400.0, 0.03
# A Monte Carlo error of this share of a standard error adds 0.5% to the two together.
LARGE_MC_ERROR = 0.1
# This share adds 1%, and so few chains reach that and this effective size together.
WALLED_MC_ERROR, WALLED_ESS, WALLED_CHAINS = 0.15, 100.0, 8


@dataclass(frozen=True, kw_only=True)
class Control:
    """Tuning of a fit.

    Parameters
    ----------
    chains : int, optional
        Markov chains. By default 4 for independent proposals and 16 for the other samplers, or 8 for a large
        field that decides the responses by itself.
    ess : float, optional
        Sampling goes on until the effective sample size reaches this. By default it is 400, or the number
        of draws that are kept, which falls to 100 for the largest fields. It is 100 too for a large
        field that decides the responses by itself.
    mc_error : float, optional
        It also goes on until every Monte Carlo error is below this share of its standard error. By default
        that is 0.03, or 0.1 for a field at full resolution or groups with over 2,000 coefficients, or 0.15 on
        the iterative solver and for a large field that decides the responses by itself.
    epsilon : float
        The search for the importance function stops when a round gains less log-likelihood than this.
    sampler : {"auto", "independent", "hmc"}
        "auto" takes independent proposals when the posterior is nearly normal, else Hamiltonian ones.
    projection : {"auto", "exact", "landmarks", "splines", "neighbours"}
        How a field over points is held: by one of three projections, or at full resolution by nearest
        neighbours. "auto" chooses by what the data can see, and by cost.
    neighbours : int, optional
        How many neighbours each node has at full resolution. By default 15 to 30, by the field's smoothness.
    max_rank : int, optional
        The most that a rank rule may choose. By default a cap on cost sets it.
    max_iterations : int
        The most rounds of the search.
    max_draws : int
        The most draws kept in one round.
    memory : float
        Bytes of prepared blocks to keep between passes, per worker. Larger data is read again for each pass.
    """

    # A test may subclass this with a smaller policy, so that small data takes every route.
    policy: ClassVar[Policy] = Policy()

    chains: int | None = None
    ess: float | None = None
    mc_error: float | None = None
    epsilon: float = 0.5
    sampler: Literal["auto", "independent", "hmc"] = "auto"
    projection: Literal["auto", "exact", "landmarks", "splines", "neighbours"] = "auto"
    neighbours: int | None = None
    max_rank: int | None = None
    max_iterations: int = 40
    max_draws: int = 20_000
    memory: float = 1.5e9

    def __post_init__(self) -> None:
        lowest = {"chains": 2, "neighbours": 1, "max_rank": 1, "max_iterations": 1, "max_draws": 16}
        for name, least in lowest.items():
            value = getattr(self, name)
            if value is None and name in ("chains", "neighbours", "max_rank"):
                continue
            if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
                raise DataError(
                    f"Control's {name} must be a whole number of at least {least}, not {value!r}."
                )
            object.__setattr__(self, name, int(value))
        if self.neighbours is not None and self.neighbours > NEIGHBOUR_LIMIT:
            raise DataError(f"Control's neighbours can be at most {NEIGHBOUR_LIMIT}, not {self.neighbours}.")
        for name in ("ess", "mc_error", "epsilon", "memory"):
            value = getattr(self, name)
            if value is None and name in ("ess", "mc_error"):
                continue
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise DataError(f"Control's {name} must be a positive number, not {value!r}.")
            object.__setattr__(self, name, float(value))
        for name, choices in (
            ("sampler", ("auto", "independent", "hmc")),
            ("projection", ("auto", "exact", "landmarks", "splines", "neighbours")),
        ):
            if getattr(self, name) not in choices:
                raise DataError(f"Control's {name} must be one of {choices}, not {getattr(self, name)!r}.")

    @property
    def wanted_ess(self) -> float:
        return self.ess or ESS

    @property
    def allowed_error(self) -> float:
        return self.mc_error or MC_ERROR

    def for_large_models(self, kept: int) -> "Control":
        """With the defaults for where each draw is costly, and only so many can be `kept`."""
        return replace(self, mc_error=self.mc_error or LARGE_MC_ERROR, ess=self.ess or min(ESS, kept))

    def between_walls(self) -> "Control":
        """With the defaults for a large field that decides its responses, whose draws cost ten times more."""
        chains, ess = self.chains or WALLED_CHAINS, self.ess or WALLED_ESS
        return replace(self, chains=chains, ess=ess, mc_error=self.mc_error or WALLED_MC_ERROR)
