"""Settings that were given, but that the rest of the call leaves without effect."""

from ...labelled.rows.fields import Fields
from ...labelled.space.points import Points
from ...numerics.control import Control
from .specification import Options
from .warning_records import WarningRecord

# The fields of `Control` that govern the draws.
_OF_SAMPLING = ("chains", "ess", "mc_error", "epsilon", "sampler", "max_draws")
# The ways to hold a field over points.
_OF_POINTS = ("exact", "landmarks", "splines", "neighbours")


def unused_settings(options: Options, fields: Fields) -> list[WarningRecord]:
    """A warning for each. They are not refused, because a store that was begun with them must resume."""
    control, usual = options.control, Control()
    has_points = any(isinstance(each.locator, Points) for each in fields)
    reasons = {
        f"Control's {name}": "method='laplace' takes no draws"
        for name in _OF_SAMPLING
        if options.method == "laplace" and getattr(control, name) != getattr(usual, name)
    }
    if control.projection in _OF_POINTS and not has_points:
        reasons["Control's projection"] = "the model has no Matern field"
    if control.neighbours is not None and not has_points:
        reasons["Control's neighbours"] = "the model has no Matern field"
    if control.max_rank is not None and (not fields or isinstance(options.rank, int)):
        reasons["Control's max_rank"] = "no rule chooses a rank"
    reasons |= {f"The start of {name}": "it is fixed" for name in options.start if name in options.fixed}
    return [
        WarningRecord("FitWarning", f"{setting} has no effect, because {reason}. Leave it out.")
        for setting, reason in reasons.items()
    ]
