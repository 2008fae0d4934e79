"""The arguments of a fit, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from ...errors import DataError
from ...labelled.arguments import checked_flag
from ...numerics.control import Control
from ...numerics.estimation.methods import Method
from ...numerics.families import Family, find_family
from ...numerics.ranks.rules import Rule

STORED_CONTROL = (
    "chains",
    "ess",
    "mc_error",
    "epsilon",
    "sampler",
    "projection",
    "max_rank",
    "max_iterations",
    "max_draws",
    "memory",
)


@dataclass(frozen=True)
class Options:
    """What was asked for, apart from the formula and the space."""

    family: Family
    rank: Rule
    method: Method
    reml: bool
    fixed: dict[str, float]
    start: dict[str, float]
    control: Control

    @staticmethod
    def checked(
        family: str, link: str | None, rank: Any, method: Any, reml: Any, fixed: Any, start: Any, control: Any
    ) -> "Options":
        if method not in get_args(Method):
            raise DataError(f"method must be one of {get_args(Method)}, not {method!r}.")
        if not isinstance(control, Control | None):
            raise DataError(f"control must be a projmcml_xr.Control, not a {type(control).__name__}.")
        reml = checked_flag("reml", reml)
        found = find_family(family, link)
        if method == "park-haran" and (reml or found.parameters(1.0)):
            raise DataError("method='park-haran' has neither REML nor a dispersion. Use method='mcml'.")
        values = _values("fixed", fixed), _values("start", start)
        return Options(found, _rule(rank), method, reml, *values, control or Control())

    def to_json(self) -> dict[str, Any]:
        """Stored fits hold a hash of this, so a new option may appear in it only when it is used."""
        return {
            "family": self.family.name,
            "link": self.family.link_name,
            "rank": self.rank,
            "method": self.method,
            "reml": self.reml,
            "fixed": dict(self.fixed),
            "start": dict(self.start),
            "control": {name: getattr(self.control, name) for name in STORED_CONTROL},
        }

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Options":
        return Options.checked(**{**stored, "control": Control(**stored["control"])})


def _rule(rank: Any) -> Rule:
    if isinstance(rank, str) and rank in ("auto", "full", "aic"):
        return rank  # type: ignore[return-value]
    if isinstance(rank, Real) and not isinstance(rank, bool):
        if 0 < float(rank) < 1:
            return float(rank)
        if float(rank).is_integer() and float(rank) >= (1 if isinstance(rank, Integral) else 2):
            return int(float(rank))
    raise DataError(
        f"rank must be 'auto', 'full', 'aic', a whole number of at least 1 or a share below 1, not {rank!r}."
    )


def _values(role: str, given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise DataError(f"{role} must map names of parameters to values, as in {{'phi': 5000}}.")
    values = {}
    for name, value in (given or {}).items():
        try:
            values[str(name)] = float(value)
        except (TypeError, ValueError):
            values[str(name)] = np.nan
        if not np.isfinite(values[str(name)]):
            raise DataError(f"{role}[{name!r}] must be a finite number, not {value!r}.")
    return values
