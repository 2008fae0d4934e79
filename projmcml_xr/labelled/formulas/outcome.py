"""The response, its trials and its offset, checked against what the family can describe."""

from dataclasses import dataclass

import numpy as np

from ...numerics.rows import Array
from ..tables.values import is_text
from .design import Levels, level_indices
from .expressions import Expression, Scope
from .formula import Factor

SUPPORTS = ("counts", "successes", "real")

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

    def empty(self, scope: Scope) -> Array | np.bool_:
        """The rows with a count of zero out of no trials or no exposure, which carry no information."""
        size = self.trials or self.exposure
        if size is None:
            return np.False_
        none = (
            scope.numbers(size) == 0 if self.trials is None else np.abs(scope.numbers(size)) <= self.tolerance
        )
        if not none.any():
            return none
        observed = scope.value(self.response.expression)
        if is_text(observed) or self.response.categorical:
            return none
        # Infinite sizes were replaced by zero above, and must stay to be reported.
        return none & np.isfinite(scope.value(size)) & (np.abs(observed) <= self.tolerance)

    def read(self, scope: Scope, count: int, *, response: bool) -> tuple[Array, Array, Array]:
        """The response (NaN unless asked for), the trials and the offset. Faults are noted in ``scope``."""
        trials = np.ones(count)
        if self.trials and set(self.trials.variables) <= set(scope.columns):
            trials = self._whole(scope, self.trials, "Trials are counts of 0 or more.")
        observed = self._response(scope, trials) if response else np.full(count, np.nan)
        return observed, trials, self._offset(scope, observed)

    def _response(self, scope: Scope, trials: Array) -> Array:
        expression, name = self.response.expression, self.response.name
        if self.outcomes and (self.response.categorical or isinstance(self.outcomes[0], str)):
            observed = level_indices(scope, self.response, self.outcomes).astype(float)
        elif self.support == "real":
            return scope.numbers(expression)
        elif self.support == "counts":
            remedy = "Model the counts themselves, and for a rate pass its denominator as exposure=."
            return self._whole(scope, expression, remedy)
        else:
            remedy = "Model the count of successes, and for a proportion pass its denominator as trials=."
            observed = self._whole(scope, expression, remedy)
        if self.trials is None:
            remedy = "Name the number of trials with trials=, or write cbind(successes, failures)."
            scope.faults.note(observed > 1, f"{name!r} is above 1", remedy, observed)
        else:
            remedy = "The trials are successes and failures together; correct them, or set those rows to NaN."
            scope.faults.note(
                observed > trials, f"{name!r} is above its trials, {self.trials.text!r},", remedy
            )
        return observed

    def _whole(self, scope: Scope, expression: Expression, remedy: str) -> Array:
        values = scope.numbers(expression)
        whole = np.rint(values)
        if (whole != values).any():
            scope.faults.note(
                np.abs(values - whole) > self.tolerance, f"{expression.text!r} is fractional", remedy, values
            )
        remedy = f"If that marks a missing value, set it to NaN. {remedy}"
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
            scope.faults.note(exposure < 0, f"The exposure {name!r} is negative", remedy, exposure)
            scope.faults.note(
                (scope.value(self.exposure) == 0) & (observed > 0),
                f"The exposure {name!r} is zero, but the count is not,",
                "Correct the exposure, or set it to NaN to leave the rows out.",
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            return offset + np.log(exposure)
