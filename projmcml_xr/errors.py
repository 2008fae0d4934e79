"""The error and the warnings that users can catch."""


class DataError(ValueError):
    """The input cannot be used as it is. The message names the cause and the remedy."""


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
