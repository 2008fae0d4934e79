"""Everything about a fit that is not an array."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from ...labelled.rows.recipe import Recipe
from .options import Options
from .parameters import Parameters
from .variables import CONVENTIONS, origin


@dataclass(frozen=True)
class Finding:
    """A reason to doubt a fit: the name of its warning class, and what to do about it."""

    category: str
    message: str


@dataclass(frozen=True)
class Specification:
    """The model, the data that it was fitted to, and what was found on the way.

    Attributes
    ----------
    fingerprint, response_fingerprint, model_fingerprint : str
        Hashes of the training rows, of their responses alone, and of the model with its options.
    bounds : list
        The limits of the search, on the log scale.
    extent : list
        The lower and upper bounds of the training sites.
    """

    recipe: Recipe
    options: Options
    seed: int
    fingerprint: str
    response_fingerprint: str
    model_fingerprint: str
    bounds: list[list[float]]
    extent: list[list[float]]
    findings: tuple[Finding, ...] = ()

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters.of(self.recipe, self.options.family)

    def provenance(self, seed: int | None = None) -> dict[str, Any]:
        """The attributes that every output carries."""
        return {
            "Conventions": CONVENTIONS,
            "formula": self.recipe.formula,
            "family": self.options.family.name,
            "link": self.options.family.link,
            "spatial": self.recipe.locator.description,
            "method": self.options.method,
            **origin(self.seed if seed is None else seed),
        }

    def to_json(self) -> dict[str, Any]:
        parts = {"recipe": self.recipe.to_json(), "options": self.options.to_json()}
        plain = ("seed", "fingerprint", "response_fingerprint", "model_fingerprint", "bounds", "extent")
        return {
            **{name: getattr(self, name) for name in plain},
            **parts,
            "findings": [*map(asdict, self.findings)],
        }

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Specification":
        recipe, options = Recipe.from_json(stored["recipe"]), Options.from_json(stored["options"])
        findings = tuple(Finding(str(each["category"]), str(each["message"])) for each in stored["findings"])
        return Specification(**{**stored, "recipe": recipe, "options": options, "findings": findings})


def store_identity(data: str, model: str, seed: int) -> dict[str, str]:
    """What a store of checkpoints must match to be resumed."""
    return {"data": data, "model": model, "seed": str(seed)}
