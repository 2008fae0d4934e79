"""A fit's specification: its checked options, its parameters' names and scales, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from ...errors import DataError
from ...labelled.arguments import checked_flag
from ...labelled.formulas.formula import right_side
from ...labelled.rows.dispersion import DispersionColumns
from ...labelled.rows.recipe import Recipe
from ...numerics.control import Control
from ...numerics.estimation.methods import Method
from ...numerics.families import Family, family_from
from ...numerics.families.dispersed import Dispersed
from ...numerics.parameters import qualified
from ...numerics.priors.moran import PRECISION
from ...numerics.resolution.rules import Rule
from ..fields import description_of
from ..spaces import Space
from .parameters import ParameterTable
from .warning_records import Verdict, WarningRecord
from .wording import CONVENTIONS, origin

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
STORED_DEFAULTS = {"ess": 400.0, "mc_error": 0.03}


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
        family: Family, rank: Any, method: Any, reml: Any, fixed: Any, start: Any, control: Any
    ) -> "Options":
        if method not in get_args(Method):
            raise DataError(f"method must be one of {get_args(Method)}, not {method!r}.")
        if not isinstance(control, Control | None):
            raise DataError(f"control must be a projmcml_xr.Control, not a {type(control).__name__}.")
        reml = checked_flag("reml", reml)
        if method == "park-haran" and (reml or family.parameters(1.0)):
            raise DataError("method='park-haran' has neither REML nor a dispersion. Use method='mcml'.")
        values = _values("fixed", fixed), _values("start", start)
        return Options(family, _rule(rank), method, reml, *values, control or Control())

    def to_json(self) -> dict[str, Any]:
        """Stored fits hold a hash of this, so a new option may appear in it only when it is used."""
        control = {name: getattr(self.control, name) for name in STORED_CONTROL}
        if self.control.neighbours is not None:
            control["neighbours"] = self.control.neighbours
        # These two are stored as numbers, so a given one that equals the default must be marked as such.
        if given := [name for name, usual in STORED_DEFAULTS.items() if control[name] == usual]:
            control["given"] = given
        control |= {name: usual for name, usual in STORED_DEFAULTS.items() if control[name] is None}
        return {
            **self.family.stored(),
            "rank": self.rank,
            "method": self.method,
            "reml": self.reml,
            "fixed": dict(self.fixed),
            "start": dict(self.start),
            "control": control,
        }

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Options":
        control = dict(stored["control"])
        given = control.pop("given", [])
        for name, usual in STORED_DEFAULTS.items():
            if control[name] == usual and name not in given:
                control[name] = None
        asked = {name: stored[name] for name in ("rank", "method", "reml", "fixed", "start")}
        return Options.checked(family_from(stored), **asked, control=Control(**control))

    def with_dispersion(self, found: DispersionColumns | None) -> "Options":
        """With the family's dispersion on these columns, if there are any."""
        if found is None:
            return self
        given = self.fixed | self.start
        return replace(
            self, family=Dispersed.of(self.family, found.columns, found.offset, found.constant, given)
        )

    def asks_for_moran_basis(self, field_name: str, areas: int, ranked: bool) -> bool:
        """Whether the call names what no other prior has. A rank counts only if the field is `ranked`."""
        names = {name.rpartition("/")[2] for name in self.fixed | self.start}
        reduced = self.rank not in ("auto", "full") or (self.control.max_rank or areas) < areas
        return (
            (ranked and reduced) or self.method == "park-haran" or qualified(PRECISION, field_name) in names
        )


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


@dataclass(frozen=True)
class Specification:
    """The model, the data that it was fitted to, and what was found on the way.

    Attributes
    ----------
    fingerprint, response_fingerprint, model_fingerprint : str
        Hashes of the training rows, of their responses alone, and of the model with its options.
    extent : list
        The lower and upper bounds of the training sites.
    inflation, freedom : list
        The factor on each coefficient's standard error, and the degrees of freedom, that its interval has.
    """

    recipe: Recipe
    options: Options
    seed: int
    fingerprint: str
    response_fingerprint: str
    model_fingerprint: str
    extent: list[list[float]]
    inflation: list[float]
    freedom: list[float]
    warnings: tuple[WarningRecord, ...]
    notes: tuple[str, ...]
    checks: tuple[Verdict, ...] = ()

    @cached_property
    def parameters(self) -> ParameterTable:
        return ParameterTable.of(self.recipe, self.options.family)

    @property
    def space(self) -> Space:
        return Space.of(self.recipe)

    @property
    def further_formulas(self) -> dict[str, str]:
        """Those that were given for the dispersion and for a hurdle's presence."""
        recipe, found = self.recipe, {}
        if recipe.dispersion and recipe.part != "presence":
            found["dispersion"] = f"~ {right_side(recipe.dispersion.formula)}"
        if recipe.beside and recipe.part != "presence":
            found["presence"] = f"~ {right_side(recipe.beside[0])}"
        return found

    def provenance(self, seed: int | None = None) -> dict[str, Any]:
        """The attributes that every output carries."""
        return {
            "Conventions": CONVENTIONS,
            "formula": self.recipe.formula,
            "family": self.options.family.name,
            "link": self.options.family.link_name,
            **self.further_formulas,
            "spatial": description_of(self.recipe),
            "method": self.options.method,
            **origin(self.seed if seed is None else seed),
        }

    def stored(self) -> dict[str, Any]:
        return {
            "recipe": self.recipe.to_json(),
            "options": self.options.to_json(),
            "seed": self.seed,
            "fingerprint": self.fingerprint,
            "response_fingerprint": self.response_fingerprint,
            "model_fingerprint": self.model_fingerprint,
            "extent": self.extent,
            "inflation": self.inflation,
            "freedom": self.freedom,
            "warnings": [{"category": each.category, "message": each.message} for each in self.warnings],
            "notes": list(self.notes),
            "checks": [{"name": each.name, "message": each.message} for each in self.checks],
        }

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> "Specification":
        return Specification(
            Recipe.from_json(stored["recipe"]),
            Options.from_json(stored["options"]),
            stored["seed"],
            stored["fingerprint"],
            stored["response_fingerprint"],
            stored["model_fingerprint"],
            stored["extent"],
            [float(each) for each in stored["inflation"]],
            [float(each) for each in stored["freedom"]],
            tuple(WarningRecord(str(each["category"]), str(each["message"])) for each in stored["warnings"]),
            tuple(map(str, stored["notes"])),
            tuple(Verdict(str(each["name"]), str(each["message"])) for each in stored.get("checks", ())),
        )


def store_identity(data: str, model: str, seed: int) -> dict[str, str]:
    """What a store of checkpoints must match to be resumed."""
    return {"data": data, "model": model, "seed": str(seed)}
