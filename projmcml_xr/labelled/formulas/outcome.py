"""The response, its trials, its weights and its offset, checked against what the family can describe."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from ...numerics.families.base import DISCRETE, Support
from ...numerics.rows import Array
from ..tables.values import as_numbers, is_text
from .algebra import Factor
from .design import Levels, level_indices
from .expressions import Expression, Scope
from .kinds import Kinds

SUPPORTS: tuple[str, ...] = get_args(Support)
# The parts of a hurdle model. The first reads whether the response is above zero, and has no offset unless it
# has a formula of its own. The second leaves out the zeros.
PARTS = ("presence", "positive")

# What to do about a response that is not whole, for each support that counts.
FRACTION_REMEDIES = {
    "counts": "Model the counts themselves, and for a rate pass its denominator as exposure=. "
    "For amounts use family='gamma', or family='tweedie' if some are zero.",
    "successes": "Model the count of successes, and for a proportion pass its denominator as trials=. "
    "For a proportion that has none, use family='beta'.",
    "positive counts": "Model the counts themselves, and for a rate pass its denominator as exposure=. "
    "For amounts use family='gamma'.",
}
SIGNED_REMEDY = "For values of either sign, use family='gaussian' or family='student_t'."
TRIALS_REMEDY = "Trials are counts of 0 or more."

# exp(50) is 5e21: no population, area or duration is that large.
MAX_OFFSET = 50.0


@dataclass(frozen=True)
class Outcome:
    """Reads what is observed in each row. `Recipe` describes the attributes."""

    support: str
    response: Factor
    trials: Expression | None
    exposure: Expression | None
    offsets: tuple[Expression, ...]
    outcomes: Levels
    tolerance: float
    weights: Expression | None
    part: str | None = None
    kinds: Kinds | None = None
    own_formula: bool = False
    summed: bool = False

    def _by_kind(self, scope: Scope) -> Iterator[tuple["Outcome", Array, Scope]]:
        """The reader for each support, with the mask of its rows and their scope."""
        for support, rows, own in self.kinds.scopes(scope) if self.kinds else ():
            trials = self.trials if support == "successes" else None
            yield replace(self, support=support, trials=trials, kinds=None), rows, own

    def empty(self, scope: Scope) -> Array | np.bool_:
        """The rows that carry no information: a weight of zero, or none out of no trials or no exposure."""
        if self.kinds:
            return np.any([each.empty(own) & rows for each, rows, own in self._by_kind(scope)], axis=0)
        weightless = np.False_ if self.weights is None else self._raw_weights(scope, self.weights) == 0
        absent = ~self._present(scope) if self.part == "positive" else np.False_
        return weightless | absent | self._none_of(scope, self.trials) | self._none_of(scope, self.exposure)

    def _present(self, scope: Scope) -> Array:
        """Where the response is not zero."""
        expression = self.response.expression
        return ~(np.abs(as_numbers(scope.value(expression), expression.text)) <= self.tolerance)

    def read_weights(self, scope: Scope, count: int) -> Array:
        """What multiplies each row's log density. Faults are noted in ``scope``."""
        if self.weights is None:
            return np.ones(count)
        weights, name = self._raw_weights(scope, self.weights), self.weights.text
        remedy = "A weight multiplies the row's log density. Set it to 0 or NaN to leave the row out."
        scope.faults.note(weights < 0, f"The weight {name!r} is negative", remedy, weights)
        scope.faults.note(weights == np.inf, f"The weight {name!r} is infinite", remedy)
        return weights

    @staticmethod
    def _raw_weights(scope: Scope, weights: Expression) -> Array:
        return as_numbers(scope.value(weights), weights.text)

    def _none_of(self, scope: Scope, size: Expression | None) -> Array | np.bool_:
        if size is None:
            return np.False_
        none = np.abs(scope.numbers(size)) <= self.tolerance * (size is self.trials)
        if not none.any() or self.summed:  # a cell's response is its area's
            return none & np.isfinite(scope.value(size))
        observed = scope.value(self.response.expression)
        if is_text(observed) or self.response.categorical:
            return none
        # Infinite sizes were replaced by zero above, and must stay to be reported.
        tolerance = self.tolerance if self.support in FRACTION_REMEDIES else 0.0
        return none & np.isfinite(scope.value(size)) & (np.abs(observed) <= tolerance)

    def read(self, scope: Scope, count: int, *, response: bool) -> tuple[Array, Array, Array]:
        """The response (NaN unless asked for), the trials and the offset. Faults are noted in ``scope``."""
        if self.kinds:
            found = np.zeros((3, count))
            for each, rows, own in self._by_kind(scope):
                found[:, rows] = np.array(each.read(own, count, response=response))[:, rows]
            return found[0], found[1], found[2]
        trials = np.ones(count)
        if self.trials and set(self.trials.variables) <= set(scope.columns):
            trials = self._whole(scope, self.trials, TRIALS_REMEDY)
        observed = self._response(scope, trials) if response else np.full(count, np.nan)
        offset = self._offset(scope, observed)
        if self.part != "presence":
            return observed, trials, offset
        plain = replace(self, offsets=self.offsets if self.own_formula else (), exposure=None)
        return observed, trials, plain._offset(scope, observed)

    def _response(self, scope: Scope, trials: Array) -> Array:
        expression, name = self.response.expression, self.response.name
        if self.part == "presence":
            return self._present(scope).astype(float)
        if self.outcomes and (self.response.categorical or isinstance(self.outcomes[0], str)):
            observed = level_indices(scope, self.response, self.outcomes).astype(float)
        elif self.support == "real":
            return scope.numbers(expression)
        elif self.support not in FRACTION_REMEDIES:
            return self._measured(scope)
        else:
            observed = self._whole(scope, expression, FRACTION_REMEDIES[self.support], SIGNED_REMEDY)
        if self.support == "positive counts":
            remedy = (
                "This family describes counts that cannot be zero. If that marks a missing value, set it to "
                "NaN. For true zeros, use family='hurdle_poisson' or 'hurdle_negative_binomial'."
            )
            scope.faults.note(
                (observed == 0) & np.isfinite(scope.value(expression)), f"{name!r} is zero", remedy
            )
        if self.support != "successes":
            return observed
        if self.trials is None:
            remedy = (
                "Name the number of trials with trials=, or write cbind(successes, failures). For counts "
                "that have no trials, use family='poisson'."
            )
            scope.faults.note(observed > 1, f"{name!r} is above 1", remedy, observed)
        else:
            remedy = "The trials are successes and failures together; correct them, or set those rows to NaN."
            scope.faults.note(
                observed > trials, f"{name!r} is above its trials, {self.trials.text!r},", remedy
            )
        return observed

    def _measured(self, scope: Scope) -> Array:
        """An amount or a proportion. Each fault names the family that would serve."""
        expression, name = self.response.expression, self.response.name
        values = scope.numbers(expression)
        missing = "If that marks a missing value, set it to NaN."
        scope.faults.note(values < 0, f"{name!r} is negative", f"{missing} {SIGNED_REMEDY}", values)
        zero = (values == 0) & np.isfinite(scope.value(expression))
        if self.support == "positive":
            remedy = (
                f"This family describes only values above zero. {missing} For amounts with true zeros, use "
                "family='tweedie' or family='hurdle_gamma'."
            )
            scope.faults.note(zero, f"{name!r} is zero", remedy)
        elif self.support == "proportions":
            remedy = (
                "This family describes only values strictly between 0 and 1. For successes out of trials, "
                "use family='binomial' or family='beta_binomial' with trials=."
            )
            scope.faults.note(zero | (values == 1), f"{name!r} is exactly 0 or 1", remedy, values)
            remedy = "Divide a percentage by 100. For amounts with no upper limit, use family='gamma'."
            scope.faults.note(values > 1, f"{name!r} is above 1", remedy, values)
        return values

    def _whole(self, scope: Scope, expression: Expression, remedy: str, signed: str = "") -> Array:
        values = scope.numbers(expression)
        whole = np.rint(values)
        if (whole != values).any():
            scope.faults.note(
                np.abs(values - whole) > self.tolerance, f"{expression.text!r} is fractional", remedy, values
            )
        remedy = f"If that marks a missing value, set it to NaN. {signed or remedy}"
        scope.faults.note(whole < 0, f"{expression.text!r} is negative", remedy, values)
        return np.abs(whole, out=whole)  # rounding -0.0004 leaves -0.0

    def _offset(self, scope: Scope, observed: Array) -> Array:
        offset = np.zeros(len(observed))
        for expression in self.offsets:
            values = scope.numbers(expression)
            offset += values
            if self.support != "real":
                scope.faults.note(
                    np.abs(values) > MAX_OFFSET,
                    f"The offset {expression.text!r} is too large to be a logarithm",
                    f"An offset is on the link's scale: write offset(log({expression.text})), or use "
                    "exposure=.",
                    values,
                )
        if self.exposure is None:
            return offset
        name, exposure = self.exposure.text, scope.numbers(self.exposure)
        if not (exposure > 0).all():
            remedy = (
                "Exposure is an area, a time or a population, not its logarithm. Set missing values to NaN."
            )
            observed_kind = "count" if self.support in DISCRETE else "response"
            scope.faults.note(exposure < 0, f"The exposure {name!r} is negative", remedy, exposure)
            scope.faults.note(
                (scope.value(self.exposure) == 0) & (observed > 0),
                f"The exposure {name!r} is zero, but the {observed_kind} is not,",
                "Correct the exposure, or set it to NaN to leave the rows out.",
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            return offset + np.log(exposure)
