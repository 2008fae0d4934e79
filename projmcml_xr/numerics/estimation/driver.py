"""Running chains in batches until they meet the stopping rule, or plainly cannot.

Every method that samples comes through `drive`. What is kept of the draws is up to its `Chains`: all of them
if the coefficients are few, and otherwise only their scores and some sums.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from ..control import Control
from ..rows import Array
from ..sampling import chains
from ..sampling.chains import Draws, effective_size, split_rhat, standard_error
from .approximation import Approximation
from .remainder import Scores

RHAT_LIMIT = 1.05
# With Monte Carlo errors above this many standard errors, the draws do not show which way the maximum lies.
USABLE_ERROR = 0.25
# Independent proposals give way to Hamiltonian ones if fewer than this are accepted.
LEAST_ACCEPTANCE = 0.55
# The first batch of draws, as multiples of the wanted effective size. Independent proposals are all weighed
# in one pass, so they start with as many as usually suffice.
FIRST_BATCH = {"independent": 1.7, "hmc": 0.5}
# The fewest steps from which to judge a chain's mixing, and the most of the first batch of Hamiltonian draws.
LEAST_STEPS, MOST_FIRST_PATHS = 12, 200
# All the rounds together may evaluate the density this often for each draw that one round may keep.
LEAPS_FOR_EACH_DRAW = 10
# The first batch is short, and may overstate the draws that are needed by this factor.
FIRST_DOUBT = 5.0
# Of a model with many coefficients, only the last so many scores are watched.
WATCHED_SCORES = 20


@dataclass(frozen=True)
class Trial:
    """Chains at a trial value. `draws` has shape (steps, chains, ...); `scores` has a row to a draw."""

    approximation: Approximation
    gradient: Array  # of the expansion
    information: Array  # of the expansion, with any upward bend taken as downward
    sampler: chains.Sampler
    draws: Draws
    scores: Scores
    acceptance: float

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.information)

    @property
    def series(self) -> Array:
        """The scores, as (steps, chains, ψ)."""
        return self.scores.total.reshape(*self.draws.value.shape, len(self.gradient))

    @cached_property
    def _watched(self) -> Array:
        """What must mix: the scores that drive the estimates, ρ, and the leading components."""
        series = np.dstack([self.series[..., -WATCHED_SCORES:], self.draws.value])
        varies = series.std(axis=(0, 1)) > 1e-9  # a Gaussian response leaves no remainder at all
        return np.dstack([series[..., varies], self.draws.u[..., :2]])

    @cached_property
    def ess(self) -> float:
        return float(effective_size(self._watched).min())

    @cached_property
    def rhat(self) -> float:
        return float(split_rhat(self._watched).max())

    @cached_property
    def error(self) -> float:
        """The largest Monte Carlo error, in standard errors."""
        errors = standard_error(self.series @ self.covariance) / np.sqrt(np.abs(self.covariance.diagonal()))
        return float(errors.max(initial=0))

    @property
    def gain(self) -> float:
        """What a Newton step from here would gain."""
        total = self.gradient + self.scores.total.mean(axis=0)
        return float(total @ self.covariance @ total / 2)

    @property
    def leaps(self) -> int:
        """The evaluations of the density that the draws took."""
        return self.draws.value.size * self.sampler.leaps

    def shortage(self, control: Control) -> float:
        """By what factor the chains are too short."""
        unmixed = min((self.rhat - 1) / (RHAT_LIMIT - 1), 1.5)  # R-hat's excess falls as the chains grow
        return max(control.wanted_ess / self.ess, (self.error / control.allowed_error) ** 2, unmixed)


class Chains(Protocol):
    """Chains at one trial value, with what they have drawn so far."""

    @property
    def sampler(self) -> chains.Sampler: ...

    @property
    def width(self) -> int:
        """How many chains there are."""

    def advance(self, steps: int) -> Trial:
        """Take so many further steps, and describe all that were taken."""


C = TypeVar("C", bound=Chains)


def drive(
    start: Callable[[Control], C], control: Control, allowance: float, far: Callable[[Trial], bool]
) -> tuple[C, Trial]:
    """Run the chains that `start` makes, and return them with their last trial.

    They stop when they meet `Control`'s rule, or show that the maximum is `far`, or would need more than
    twice the draws that `Control` and the `allowance` of leaps permit. Independent proposals that were not
    asked for give way to Hamiltonian ones if they stick, as one rare proposal of great weight can make them
    do.
    """
    running = start(control)
    most, steps = _batch_limits(running.sampler, running.width, control, allowance)
    replaceable = control.sampler == "auto" and isinstance(running.sampler, chains.Independent)
    done = 0
    while True:
        trial = running.advance(steps)
        first, done = not done, done + steps
        shortage = trial.shortage(control)
        hopeless = not shortage * done < (FIRST_DOUBT if first else 1) * 2 * most
        if replaceable and (hopeless or trial.acceptance < LEAST_ACCEPTANCE):
            return drive(start, replace(control, sampler="hmc"), allowance, far)
        if shortage <= 1 or done >= most or hopeless or far(trial):
            return running, trial
        steps = _next_steps(done, shortage, most, isinstance(running.sampler, chains.Independent))


def allowed_leaps(control: Control) -> float:
    """How often all the rounds together may evaluate the density."""
    return LEAPS_FOR_EACH_DRAW * max(control.max_draws, Control.max_draws)


def _batch_limits(sampler: chains.Sampler, width: int, control: Control, allowance: float) -> tuple[int, int]:
    """The most steps that so many chains may take in a round, and those of their first batch."""
    wanted = FIRST_BATCH[sampler.name] * control.wanted_ess
    most = max(int(min(control.max_draws, allowance / sampler.leaps)) // width, 4)
    wanted = wanted if isinstance(sampler, chains.Independent) else min(wanted, MOST_FIRST_PATHS)
    return most, min(max(int(wanted / width), LEAST_STEPS), most)


def _next_steps(done: int, shortage: float, most: int, in_one_pass: bool) -> int:
    """A little more than seems needed. A short chain overstates its shortage, so paths at most double."""
    growth = np.clip(np.nan_to_num(1.15 * shortage - 1), 0.25, 4 if in_one_pass else 1)
    return min(int(done * growth) + 1, most - done)


def stopping_warnings(trial: Trial, control: Control, rounds: int, settled: bool) -> list[str]:
    warnings = []
    if not settled and trial.error <= USABLE_ERROR:
        limit = "max_iterations" if rounds == control.max_iterations else "max_draws"
        warnings.append(
            f"The search was still gaining after {rounds} round(s), and keeps its best point. "
            f"Raise Control({limit}=...), or simplify the model."
        )
    if not trial.shortage(control) <= 1:
        warning = (
            f"After {trial.draws.value.size:,} draws the effective sample size is {trial.ess:.0f} "
            f"(target {control.wanted_ess:g}), R-hat is {trial.rhat:.2f} (at most {RHAT_LIMIT}) and the "
            f"Monte Carlo error is {trial.error:.1%} of a standard error "
            f"(at most {control.allowed_error:.1%}). "
        )
        if trial.sampler.leaps > chains.MOST_LEAPS / 3:
            warning += (
                "The chains can take only short steps, as happens when the random terms predict the "
                "responses almost perfectly. The estimate is the best point found. Fix a variance, "
                "simplify the model, or raise Control(max_draws=...)."
            )
        else:
            warning += "Raise Control(max_draws=...)."
        warnings.append(warning)
    return warnings
