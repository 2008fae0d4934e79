"""Which fits are special cases of which, and the likelihood-ratio test between two that are."""

from dataclasses import replace

from scipy import special

from ...labelled.rows.fields import FieldRecipe
from ...labelled.rows.recipe import Recipe
from ...labelled.space.points import Points
from ...numerics.families import Family
from ...numerics.priors.base import VARIANCE
from ..description.advice import WIDER
from ..result import Result


def is_nested(small: Result, large: Result) -> bool:
    """Whether the formulas, the fields and the families show the first to be the second with values held."""
    fewer = small.diagnostics.n_parameters < large.diagnostics.n_parameters
    alike = fewer and len(small._parts) == len(large._parts)
    return bool(alike) and all(map(_is_part_of, small._parts, large._parts))


def _is_part_of(small: Result, large: Result) -> bool:
    own, other = small._specification, large._specification
    family, wider = own.options.family, other.options.family
    fields = {each.name: each for each in other.recipe.fields}
    sizes = [_sizes(each) for each in (small, large)]
    offsets = [({each.text for each in at.recipe.parsed.offsets}, at.recipe.exposure) for at in (own, other)]
    # A restricted field is another field under other covariates.
    restricted = any(each.locator.restricted for each in own.recipe.fields)
    return (
        own.recipe.kinds == other.recipe.kinds
        and all(map(_is_narrower, family.members, wider.members))
        and _dispersion_offsets(own.recipe) == _dispersion_offsets(other.recipe)
        and offsets[0] == offsets[1]
        and _has_covariates_of(large, small)
        and not (restricted and own.recipe.columns != other.recipe.columns)
        and set(_others(small)) <= set(_others(large))
        and other.options.fixed.items() <= own.options.fixed.items()
        and sizes[0].items() <= sizes[1].items()
        and all(each.name in fields and _is_case_of(each, fields[each.name]) for each in own.recipe.fields)
    )


def _is_narrower(family: Family, wider: Family) -> bool:
    names = family.name, WIDER.get(family.name), f"zero_inflated_{family.name}"
    return wider.name in names and family.link_name == wider.link_name


def _dispersion_offsets(recipe: Recipe) -> set[str]:
    return {each.text for each in recipe.dispersion.parsed.offsets} if recipe.dispersion else set()


def _sizes(fit: Result) -> dict[str, int]:
    """How many coefficients each effect of the formula's random terms has."""
    calls = [(term.call, term.size) for term in fit._surface.terms if term.call]
    return {name: size // len(call.effects) for call, size in calls for name in call.effects}


def _others(fit: Result) -> tuple[str, ...]:
    """The names of the parameters that are not coefficients. A constant dispersion is a plain one."""
    table = fit._specification.parameters
    return tuple(
        each.replace("dispersion/Intercept", "dispersion") for each in table.names[table.coefficients :]
    )


def _has_covariates_of(large: Result, small: Result) -> bool:
    """By their terms or by their columns. A smooth holds the straight line of its variable."""
    own, other = small._specification.recipe, large._specification.recipe
    if {frozenset(each) for each in own.parsed.terms} <= {frozenset(each) for each in other.parsed.terms}:
        return True
    centred = "Intercept" in other.columns
    return all(
        each in other.columns or (centred and f"center({each})" in other.columns) for each in own.columns
    )


def _is_case_of(field: FieldRecipe, wider: FieldRecipe) -> bool:
    """A nugget, anisotropy and the like show in the names of the parameters."""
    own, other = field.locator, wider.locator
    if isinstance(own, Points) and isinstance(other, Points):
        nu = own.nu if other.nu == "estimate" else other.nu
        other = replace(other, nu=nu, nugget=own.nugget, anisotropic=own.anisotropic)
    if field.time is not None:
        if wider.time is None or wider.time.name != field.time.name:
            return False
        if (field.time.process, wider.time.process) not in (("iid", "ar1"), (wider.time.process,) * 2):
            return False
    # With a factor too many the loadings are not identified, and the ratio has no χ² law.
    return own.description == other.description and field.across == wider.across


def p_value(small: Result, large: Result) -> float:
    """From the χ² law, or from an equal mixture of two if one added parameter cannot fall below zero.

    With several of those the χ² law is cautious (Self and Liang 1987).
    """
    statistic = max(2 * float(large.diagnostics.loglik - small.diagnostics.loglik), 0.0)
    df = int(large.diagnostics.n_parameters - small.diagnostics.n_parameters)
    pairs = zip(small._parts, large._parts, strict=True)
    added = [name for own, other in pairs for name in _others(other) if name not in _others(own)]
    kinds = [name.partition("[")[0] for name in added if not name.startswith(("correlation[", "dispersion/"))]
    bounded = len(kinds) == 1 and kinds[0].startswith((VARIANCE, "nugget", "dispersion", "zero_probability"))
    found = float(special.chdtrc(df, statistic))
    if not bounded or not statistic:
        return found
    return (found + (float(special.chdtrc(df - 1, statistic)) if df > 1 else 0.0)) / 2
