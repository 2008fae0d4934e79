"""A fit's specification: its checked options, its parameters' names and scales, and its stored form."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from ...errors import DataError
from ...labelled.arguments import checked_flag
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.faults import nearest
from ...numerics.control import Control
from ...numerics.estimation.methods import Method
from ...numerics.estimation.model import declared
from ...numerics.estimation.problem import Given
from ...numerics.families import Family, find_family
from ...numerics.parameters import Axis, Identity, Log, Transform, qualified
from ...numerics.priors.moran import PRECISION
from ...numerics.resolution.rules import Rule
from ...numerics.rows import Array
from ...numerics.terms.base import Term, called_for
from ...numerics.terms.nugget import nugget
from ..fields import description_of, fields_of
from ..spaces import Space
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
        control = {name: getattr(self.control, name) for name in STORED_CONTROL}
        if self.control.neighbours is not None:
            control["neighbours"] = self.control.neighbours
        # These two are stored as numbers, so a given one that equals the default must be marked as such.
        if given := [name for name, usual in STORED_DEFAULTS.items() if control[name] == usual]:
            control["given"] = given
        control |= {name: usual for name, usual in STORED_DEFAULTS.items() if control[name] is None}
        return {
            "family": self.family.name,
            "link": self.family.link_name,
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
        return Options.checked(**{**stored, "control": Control(**control)})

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


def other_terms(recipe: Recipe, extent: Array) -> tuple[Term, ...]:
    """A model's terms after its fields, given the bounds of its sites."""
    nuggets = (nugget(extent, each.name) for each in recipe.fields if each.has_nugget)
    return *nuggets, *map(called_for, recipe.calls)


@dataclass(frozen=True)
class ParameterTable:
    """The formula's columns, of which there are `coefficients`, and then θ, as in a working vector."""

    names: tuple[str, ...]
    transforms: tuple[Transform, ...]
    coefficients: int

    @staticmethod
    def of(recipe: Recipe, family: Family) -> "ParameterTable":
        others = declared(other_terms(recipe, np.empty(0)), family, 1.0)
        of_fields = [each for field in fields_of(recipe) for each in field.parameters]
        named = {each.name: each.transform for each in (*of_fields, *others)}
        for each in of_fields:
            if each.name in (other.name for other in others):
                raise DataError(
                    f"A field and a term of the formula would both have {each.name}. Rename the field."
                )
        columns = [f"`{name}`" if name in named else name for name in recipe.columns]
        return ParameterTable(
            (*columns, *named), (*[Identity()] * len(columns), *named.values()), len(columns)
        )

    def index(self, name: str) -> int:
        if name not in self.names:
            hint = nearest(str(name), self.names)
            if re.fullmatch(r"nugget(\[.*\])?|\w+\[(rough|broad)\]", str(name)):
                hint = "If the data chose it in another fit, pass the spatial= that its summary gives."
            raise DataError(f"The model has no parameter {name!r}. {hint}".rstrip())
        return self.names.index(name)

    def given(self, values: Mapping[str, float]) -> Given:
        """Values by name, checked, as the numerics take them."""
        places = {name: self.index(name) for name in values}
        for name, place in places.items():
            transform = self.transforms[place]
            working = transform.working(values[name])
            if not (0 <= working < transform.period if isinstance(transform, Axis) else np.isfinite(working)):
                hint = " For no effect, give a variance a tiny value such as 1e-10." * (
                    type(transform) is Log
                )
                raise DataError(f"{name} must be {transform.domain}, not {values[name]!r}.{hint}")
        coefficients = {place: values[name] for name, place in places.items() if place < self.coefficients}
        return Given(
            coefficients, {name: values[name] for name, place in places.items() if place not in coefficients}
        )

    def natural(self, working: Array) -> Array:
        """The parameters on their own scales, from (..., parameters) working values."""
        result = np.empty_like(working)
        for place, transform in enumerate(self.transforms):
            result[..., place] = transform.natural(working[..., place])
        return result

    def derivatives(self, working: Array) -> Array:
        """The derivative of each parameter in its working value."""
        result = np.empty_like(working)
        for place, transform in enumerate(self.transforms):
            result[..., place] = transform.derivative(working[..., place])
        return result

    def limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Working limits on the parameters' own scales, where a falling transform swaps them."""
        low, high, falling = (
            self.natural(lower),
            self.natural(upper),
            self.derivatives(np.zeros_like(lower)) < 0,
        )
        return np.where(falling, high, low), np.where(falling, low, high)

    @property
    def coordinate(self) -> Array:
        return np.array(self.names, dtype=object)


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

    def provenance(self, seed: int | None = None) -> dict[str, Any]:
        """The attributes that every output carries."""
        return {
            "Conventions": CONVENTIONS,
            "formula": self.recipe.formula,
            "family": self.options.family.name,
            "link": self.options.family.link_name,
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
