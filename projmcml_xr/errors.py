"""The error and the warnings that users can catch."""

import contextlib
from collections.abc import Iterator

import numpy as np


class DataError(ValueError):
    """The input cannot be used as it is. The message names the cause and the remedy."""


@contextlib.contextmanager
def breakdown_explained() -> Iterator[None]:
    """A search retreats from a step that cannot be factorised. This is for one with nowhere to go.

    It also retreats from a step that overflows, which is therefore no news to the user.
    """
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise DataError(
            "The likelihood cannot be computed at any point that the search reached: rounding has ruined its "
            "matrices. Check any `fixed` and `start` values, the offsets and the weights. For a very smooth "
            "field on sites that nearly coincide, lower nu or round the coordinates."
        ) from error


class FitWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


class ConvergenceWarning(FitWarning):
    """The search or the sampler stopped before it met its stopping rule."""


class BoundaryWarning(FitWarning):
    """A parameter lies at the edge of what the data can identify."""


class RankWarning(FitWarning):
    """The rank leaves out spatial signal that the data can see."""


class SeparationWarning(FitWarning):
    """A covariate predicts some responses perfectly, so its coefficient has no finite estimate."""


class ExtrapolationWarning(FitWarning):
    """Predictions were asked for far outside the fitted data."""
