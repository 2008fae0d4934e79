"""What to advise of a model. Each remedy is offered only where the model allows it, and it could help."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...labelled.rows.training import Training
from ...labelled.space.locate import Areas, Points
from ...numerics.control import NUGGET_ROW_LIMIT, RANK_LIMIT
from ...numerics.parameters import Boundary, Parameter
from ...numerics.prediction.surface import Surface
from ...numerics.resolution.ladder import Shortfall
from ...numerics.terms.base import Term
from .specification import Options

# For each family without a dispersion, the one that adds it.
WIDER = {
    "poisson": "negative_binomial",
    "binomial": "beta_binomial",
    "zero_inflated_poisson": "zero_inflated_negative_binomial",
    "truncated_poisson": "truncated_negative_binomial",
    "hurdle_poisson": "hurdle_negative_binomial",
}
NARROWER = {wider: name for name, wider in WIDER.items()}
# Below this smoothness a field is nearly independent noise, so a lower one is no remedy.
ROUGHEST = 0.5
# A rank that the data chose is worth raising only if it keeps less than this share of the field's variance.
NEARLY_WHOLE = 0.99

_NEVER_ZERO = (
    "No count is zero. If zeros could not be recorded, use family='truncated_poisson' or "
    "'truncated_negative_binomial'."
)


@dataclass(frozen=True)
class Advice:
    """Sentences on what to do about a fit, or about one part of a hurdle model."""

    training: Training
    options: Options
    surface: Surface

    def on_distribution(self) -> str:
        """For residuals that are not normal."""
        if self._lacks_zeros:
            return _NEVER_ZERO
        return "Look for outliers and for a missing covariate." + _sentence(
            " Compare with", self._other_families()
        )

    def on_balance(self) -> str:
        """For predictions that do not add up to the responses."""
        finding = "Add any covariate that says where the response is low, which spares the field that work."
        return finding + _sentence(" Try", self._other_families())

    def _other_families(self) -> list[str]:
        family, least = self.options.family, self.training.observed.lower[0]
        others = self._wider_family() + self._more_zeros()
        swaps = {
            "tweedie": "hurdle_gamma",
            "hurdle_gamma": "hurdle_lognormal",
            "hurdle_lognormal": "hurdle_gamma",
        }
        if family.name in swaps and (family.hurdle or least == 0):
            others.append(self._family(swaps[family.name]))
        if family.name == "gaussian" and not (
            self.surface.integrated_variance or self.training.recipe.summing
        ):
            others.append(self._family("student_t"))
        if family.name == "binomial":
            others.append("another link")
        return others

    def on_overdispersion(self) -> str:
        if "dispersion" in self.options.fixed:
            return "Free the dispersion."
        remedies = self._more_variation() + self._more_zeros()
        return "Look for outliers and for a missing covariate." + _sentence(" Try", remedies)

    def on_correlation(self) -> str:
        """For a field that has missed a pattern."""
        locators, remedies = [each.locator for each in self.training.recipe.fields], []
        fields = [term for term in self.surface.terms if term.field is not None]
        if fixed := [name for name in self.options.fixed if any(name in term.prior.names for term in fields)]:
            remedies.append(f"a free {' and '.join(fixed)}")
        if self._rank_could_rise:
            remedies.append("a higher rank")
        smoothness = [each.nu for each in locators if isinstance(each, Points) and not each.law]
        if smoothness and all(not isinstance(nu, str) and nu > ROUGHEST for nu in smoothness):
            remedies.append(f"a rougher field, as with nu={ROUGHEST}")
        if any(isinstance(each, Areas) and each.prior == "moran" for each in locators):
            remedies.append("prior='bym2', with the default rank and method")
        return "Look for a missing covariate that varies over short distances." + _sentence(" Try", remedies)

    def on_rank(self, rank: int, shortfall: Shortfall) -> str:
        """For a rank that leaves out what the data can see."""
        if shortfall.nodes:
            return "It is a grid with the most nodes allowed. Fit smaller regions one by one."
        if rank >= RANK_LIMIT:
            return "No higher rank is allowed. Fit smaller regions one by one."
        if shortfall.capped and not isinstance(self.options.rank, int):
            return "The cap on cost set this rank; raise it with Control(max_rank=...)."
        return "Pass a higher rank." if self.options.rank == "auto" else "Raise the rank, or use rank='auto'."

    def on_boundary(self, parameter: Parameter, boundary: Boundary) -> str:
        """The parameter's own message, with what depends on the rest of the model. It keeps ``{names}``."""
        family, time = self.options.family, self.training.recipe.time
        if parameter.name == "dispersion" and boundary == "low":
            finding = "{names} at or near the boundary of zero, with no confident interval."
            return f"{finding} {self._on_no_dispersion()}"
        message = parameter.message(boundary).replace("{noise}", self._on_noise())
        message = message.replace("{persistent}", ", or persistent=False" if time and time.persistent else "")
        if parameter.name == "zero_probability" and self._lacks_zeros:
            return f"{message} {_NEVER_ZERO}"
        if boundary == "absent" and any(each.has_nugget for each in self.training.recipe.fields):
            message += " To keep the nugget without the field, use a group with a level for each site."
        of_term = parameter.name not in (each.name for each in family.parameters(1.0))
        shared = self.training.recipe.part and not self.training.recipe.beside
        if shared and of_term and boundary in ("low", "absent"):
            return f"{message} Both parts have the same terms, so keep any that the other part needs."
        return message

    def _on_no_dispersion(self) -> str:
        if narrower := NARROWER.get(self.options.family.name):
            return f"family={narrower!r} fits about as well." + (
                f" {_NEVER_ZERO}" if self._lacks_zeros else ""
            )
        return (
            "The other terms leave no room for independent errors, so the fit passes through the data. If "
            "the size of those errors is known, fix the dispersion at it."
        )

    def _on_noise(self) -> str:
        """For a field whose sites are as good as independent."""
        finding = "If a higher rank gives the same, the" if self._rank_could_rise else "The"
        if remedies := self._more_variation():
            return f"{finding} field acts as independent noise." + _sentence(" Try", remedies)
        return (
            f"{finding} field acts as independent noise. Try spatial=False and, if sites have several rows, "
            "a group with a level for each site."
        )

    def _more_variation(self) -> list[str]:
        """The ways to let each response vary more."""
        recipe, options = self.training.recipe, self.options
        # With one row to a site, a nugget cannot be told from a measurement's error, nor seen in presences.
        useful = options.family.support != "real" and not is_binary(self.training)
        allowed = (
            isinstance(recipe.locator, Points)
            and all(each.plain and not each.has_nugget for each in recipe.fields)
            and not recipe.summing
            and options.method != "park-haran"
            and options.control.projection != "splines"
            and self.training.n_obs <= NUGGET_ROW_LIMIT
        )
        return self._wider_family() + (["nugget=True"] if useful and allowed else [])

    def _wider_family(self) -> list[str]:
        if self._lacks_zeros:
            return [self._family("truncated_negative_binomial") + " if zeros could not be recorded"]
        wider = wider_family(self.training, self.options)
        return [self._family(wider)] if wider else []

    def _more_zeros(self) -> list[str]:
        name = self.options.family.name
        has_zeros = self.training.observed.lower[0] == 0 and not self.training.recipe.summing
        if name not in ("poisson", "negative_binomial") or not has_zeros:
            return []
        return [self._family(f"zero_inflated_{name}") + " for extra zeros"]

    def _family(self, name: str) -> str:
        """How to ask for it, with whatever else would then have to change."""
        changes = []
        if self.options.family.link_name in ("probit", "cloglog"):
            changes.append("the logit link")
        if self.options.method == "park-haran":
            changes.append("method='mcml'")
        return f"family={name!r}" + (f" with {' and '.join(changes)}" if changes else "")

    @property
    def _lacks_zeros(self) -> bool:
        """Whether the least count is 1, though the family has zeros."""
        recipe = self.training.recipe
        return (
            recipe.support == "counts"
            and not (recipe.part or recipe.summing)
            and self.training.observed.lower[0] == 1
        )

    @property
    def _rank_could_rise(self) -> bool:
        surface, options = self.surface, self.options
        fields = [
            (term, root)
            for term, root in zip(surface.terms, surface.roots, strict=True)
            if term.field is not None and term.field.projection != "neighbours" and rank_of(term) < RANK_LIMIT
        ]
        if not fields or options.rank == "full":
            return False
        explained = min(term.explained(surface.theta, root) for term, root in fields)
        chosen_by_data = options.rank == "auto" and options.control.max_rank is None
        return explained < (NEARLY_WHOLE if chosen_by_data else 1 - 1e-9)


def rank_of(term: Term) -> int:
    """What users know as the rank of a term's field."""
    return 0 if term.field is None else term.field.components


def projection_of(surface: Surface) -> str:
    """How the fields are held: the largest that is not exact, if there is one."""
    fields = [term.field for term in surface.terms if term.field is not None]
    ordered = sorted(fields, key=lambda each: (each.projection == "exact", -each.components))
    return ordered[0].projection if fields else "none"


def wider_family(training: Training, options: Options) -> str | None:
    """The family that lets these responses vary more, if there is one. Presences cannot."""
    return None if is_binary(training) else WIDER.get(options.family.name)


def is_binary(training: Training) -> bool:
    """Whether no row has several successes or several failures."""
    return training.recipe.support == "successes" and training.observed.upper[:2].max() <= 1


def _sentence(verb: str, choices: Sequence[str]) -> str:
    """Empty if there is no choice."""
    return f"{verb} {', or '.join(choices)}." if choices else ""
