"""Everything about a fit that is not an array, and its place in the stored format."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...labelled.rows.recipe import Recipe
from ..spaces import Space
from .options import Options
from .parameters import ParameterTable
from .variables import CONVENTIONS, origin
from .warning_records import WarningRecord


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
            "spatial": self.recipe.locator.description,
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
        )


def store_identity(data: str, model: str, seed: int) -> dict[str, str]:
    """What a store of checkpoints must match to be resumed."""
    return {"data": data, "model": model, "seed": str(seed)}
