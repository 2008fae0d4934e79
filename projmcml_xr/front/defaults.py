"""What a call leaves unsaid of its fields: a lattice's prior, and a covariance for the data to choose."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import DataError
from ..labelled.rows.fields import FieldRecipe, Fields
from ..labelled.rows.recipe import Recipe
from ..labelled.rows.training import Training
from ..labelled.space.areas import Areas
from ..labelled.space.points import Points
from ..labelled.space.spatial import Lattice, Matern, Spatial, named_fields
from ..numerics.control import NUGGET_ROW_LIMIT
from ..numerics.parameters import qualified
from ..numerics.priors.base import VARIANCE
from ..numerics.priors.loaded import Loaded
from ..numerics.priors.shapes import RANGE
from ..numerics.resolution.covariance import ROUGH, SMOOTH, Choice, Covariance, Openings
from ..numerics.resolution.loop import Plan
from ..numerics.resolution.matern import MaternLadder
from ..numerics.terms.base import Term
from ..numerics.terms.layers import CHANGING_VARIANCE
from ..numerics.terms.nugget import nugget
from .description.advice import is_binary
from .description.parameters import ParameterTable
from .description.specification import Options

# What the rough fields are called that the data may add.
ADDED_NAMES = ("rough", "broad")


def with_implied_priors(training: Training, spatial: Spatial, options: Options) -> Training:
    """A `Lattice` that names no prior has BYM2, unless the call asks for what only the Moran basis has.

    Beside a field over points, a rank is that field's.
    """
    given, fields = named_fields(spatial), []
    ranked = not any(isinstance(each, Matern) for each in given.values())
    for field in training.recipe.fields:
        lattice, areas = given[field.name], field.locator
        if isinstance(lattice, Lattice) and isinstance(areas, Areas) and lattice.prior is None:
            moran = options.asks_for_moran_basis(field.name, areas.count, ranked)
            if moran and training.recipe.fields.across:
                raise DataError(
                    "across= cannot be combined with the Moran basis. Leave out the rank and tau."
                )
            field = replace(field, locator=areas.with_prior("moran" if moran else "bym2", lattice.restricted))
        fields.append(field)
    return with_fields(training, fields)


def with_fields(training: Training, fields: Sequence[FieldRecipe]) -> Training:
    """With others that read the same rows."""
    return replace(training, recipe=replace(training.recipe, fields=Fields(tuple(fields))))


def is_automatic(field: FieldRecipe) -> bool:
    return isinstance(field.locator, Points) and field.locator.nu == "auto"


def plain(field: FieldRecipe) -> FieldRecipe:
    """With ν = 2.5, if it left its covariance to the data."""
    return _stating(field, Covariance()) if is_automatic(field) else field


def with_ruled_out_choices(training: Training, options: Options) -> Training:
    """The data chooses no covariance for a user who has chosen how to hold the field, or its range."""
    control = options.control
    chosen = options.rank != "auto" or control.projection != "auto" or control.max_rank is not None
    fields = [
        plain(each)
        if chosen or options.method == "park-haran" or qualified(RANGE, each.name) in options.fixed
        else each
        for each in training.recipe.fields
    ]
    return with_fields(training, fields)


def openings(training: Training, options: Options, plan: Plan) -> list[Openings]:
    """What may be chosen for each field that leaves its covariance to the data."""
    fields, found = training.recipe.fields, list[Openings]()
    extent = np.array([training.lower, training.upper])
    for field, ladder in zip(fields, plan.fields, strict=True):
        if not is_automatic(field) or not isinstance(ladder, MaternLadder):
            continue
        # Where several fields share their sites and times, the user has named the scales.
        alike = [
            each
            for each in fields
            if each.locator.has_sites_of(field.locator) and (each.time is None) == (field.time is None)
        ]
        taken = [name for each in found for name in each.added_names]
        # A third field would cost too much beside further terms for times or coefficients.
        wanted = ADDED_NAMES[: 2 if field.plain else 1]
        # A further field would take up what a variance is fixed to leave out.
        variances = {qualified(each, field.name) for each in (VARIANCE, CHANGING_VARIANCE)}
        if len(alike) > 1 or fields.across or variances & set(options.fixed):
            wanted = ()
        added = tuple(_free_name(each, training.recipe, options, taken) for each in wanted)
        offered = any(each.nugget is not None for each in found)
        has_room = not offered and _may_have_nugget(field, ladder, training, options)
        found.append(Openings(field.name, nugget(extent, field.name) if has_room else None, added))
    return found


def _may_have_nugget(field: FieldRecipe, ladder: MaternLadder, training: Training, options: Options) -> bool:
    """Whether one is allowed, and the data could tell it from the responses' own errors."""
    fields, family = training.recipe.fields, options.family
    unsaid = isinstance(field.locator, Points) and field.locator.nugget is None
    allowed = all(each.plain and not each.has_nugget for each in fields) and not ladder.layers.sites
    if not (unsaid and allowed) or training.n_obs > NUGGET_ROW_LIMIT or training.recipe.summing:
        return False
    if family.support == "real" and not family.concave:
        return False
    repeated = training.n_obs >= ladder.policy.repeats * ladder.sites.distinct
    return repeated or not (family.dispersed or is_binary(training))


def _free_name(name: str, recipe: Recipe, options: Options, taken: Sequence[str]) -> str:
    """The name, made longer if a field or a group has it."""
    names = ParameterTable.of(recipe, options.family).names
    while (
        name in taken or name in (each.name for each in recipe.fields) or qualified(VARIANCE, name) in names
    ):
        name += "_field"
    return name


def with_anchors(training: Training, terms: Sequence[Term]) -> Training:
    """With those that the search has chosen for any loadings."""
    shared = (term.prior.loadings for term in terms if isinstance(term.prior, Loaded))
    anchors = {each.field_name: each.anchors for each in shared}
    fields = [
        replace(each, across=replace(each.across, anchors=anchors[each.name])) if each.across else each
        for each in training.recipe.fields
    ]
    return with_fields(training, fields)


def with_choices(
    training: Training, offered: Sequence[Openings], choices: Sequence[Choice]
) -> tuple[Training, list[str]]:
    """With each covariance stated, and a note on each for the summary."""
    chosen = {each.name: (each, choice) for each, choice in zip(offered, choices, strict=True)}
    fields, notes = [], []
    for field in training.recipe.fields:
        if field.name not in chosen:
            fields.append(field)
            continue
        opening, choice = chosen[field.name]
        own = [_stating(field, choice.covariance)]
        own += [_rough_beside(own[0], name) for name in opening.added_names[: choice.covariance.added]]
        fields += own
        notes.append(_note(own, choice, training.n_obs))
    return with_fields(training, fields), notes


def _stating(field: FieldRecipe, covariance: Covariance) -> FieldRecipe:
    stated = {"nu": covariance.nu, "nugget": field.has_nugget or covariance.nugget}
    return replace(field.with_locator(**stated), asked=field.asked and field.asked._changed(**stated))


def _rough_beside(field: FieldRecipe, name: str) -> FieldRecipe:
    rough = {"nu": ROUGH, "nugget": False, "anisotropic": False}
    asked = field.asked and field.asked._changed(**rough, varying=())
    return replace(field.with_locator(**rough, notes=()), name=name, varying=(), centres={}, asked=asked)


def _note(fields: Sequence[FieldRecipe], choice: Choice, rows: int) -> str:
    first, covariance = fields[0], choice.covariance
    calls = {
        each.name or "smooth": f"pm.{each.asked!r}".replace("=Time(", "=pm.Time(").replace(
            "=Across(", "=pm.Across("
        )
        for each in fields
        if each.asked
    }
    entries = ", ".join(f"{name!r}: {call}" for name, call in calls.items())
    if first.name:
        call = f"{entries} in spatial="
    else:
        call = f"spatial={{{entries}}}" if covariance.added else f"spatial={calls['smooth']}"
    subject = f"For {first.name!r} the data" if first.name else "The data"
    if covariance == Covariance():
        return f"{subject} asks for no more than ν = {SMOOTH}. To state that model, pass {call}."
    what = f"ν = {covariance.nu}"
    if covariance.added:
        what += f" plus {'a field' if covariance.added == 1 else 'two fields'} with ν = {ROUGH}"
    if covariance.nugget:
        what += " with a nugget"
    sample = f" on a sample of {choice.rows:,} rows" if choice.rows < rows else ""
    return (
        f"{subject} chose {what}, which gains {choice.gain:,.1f} in log-likelihood over plain ν = {SMOOTH}"
        f"{sample}. To state that model, as you must before you fix or start its parameters, pass {call}."
    )
