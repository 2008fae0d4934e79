"""A model's parameters as users know them: their names, their scales and the values given for them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...errors import DataError
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.faults import nearest
from ...numerics.estimation.model import declared
from ...numerics.estimation.problem import Given
from ...numerics.families import Family
from ...numerics.parameters import Axis, Identity, Joint, Log, Transform
from ...numerics.rows import Array
from ...numerics.terms.base import Term, called_for
from ...numerics.terms.nugget import nugget
from ...numerics.uncertainty.inference import NORMAL, Inference
from ..fields import fields_of

# A `Joint` is differenced over this step.
JOINT_STEP = 1e-6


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
    joints: tuple[Joint, ...]

    @staticmethod
    def of(recipe: Recipe, family: Family) -> "ParameterTable":
        others = declared(terms := other_terms(recipe, np.empty(0)), family, 1.0)
        of_fields = [each for field in fields_of(recipe) for each in field.parameters]
        named = {each.name: each.transform for each in (*of_fields, *others)}
        for each in of_fields:
            if each.name in (other.name for other in others):
                raise DataError(
                    f"A field and a term of the formula would both have {each.name}. Rename the field."
                )
        columns = [f"`{name}`" if name in named else name for name in recipe.columns]
        shared = filter(None, (field.layers.loadings for field in fields_of(recipe)))
        joints = *(each for term in terms for each in term.prior.joints), *family.joints
        joints += tuple(each for loadings in shared for each in loadings.joints)
        transforms = *[Identity()] * len(columns), *named.values()
        return ParameterTable((*columns, *named), transforms, len(columns), joints)

    def require_apart(self, name: str) -> None:
        """Refuse a parameter that the search cannot hold by itself."""
        for joint in self.joints:
            if name in joint.changed:
                raise DataError(
                    f"{name} is estimated through other parameters, so it cannot be fixed, started or "
                    f"profiled. {joint.remedy}"
                )

    def reported(self, working: Array) -> Array:
        """The users' working values, from (..., parameters) of the search's."""
        found = working.copy()
        for joint in self.joints:
            own, changed = (
                [self.names.index(name) for name in each] for each in (joint.names, joint.changed)
            )
            found[..., changed] = joint.reported(working[..., own])[..., np.isin(own, changed)]
        return found

    @property
    def changed(self) -> Array:
        """Which of the parameters are `reported` otherwise than the search has them."""
        return np.isin(self.coordinate, [name for joint in self.joints for name in joint.changed])

    def as_reported(self, found: Inference) -> Inference:
        """By the delta method. Each interval that changes is Wald's, widened as its parameter's own was."""
        if not self.joints:
            return found
        steps, changed = JOINT_STEP * np.eye(len(self.names)), self.changed
        above, below = (self.reported(found.estimate + side * steps) for side in (1, -1))
        jacobian = np.where(changed[:, None], (above - below).T / (2 * JOINT_STEP), np.eye(len(steps)))
        unknown = np.isnan(found.covariance.diagonal())
        covariance = jacobian @ np.nan_to_num(found.covariance) @ jacobian.T
        covariance[unknown], covariance[:, unknown] = np.nan, np.nan
        estimate, error = self.reported(found.estimate), np.sqrt(covariance.diagonal())
        with np.errstate(invalid="ignore"):
            reach = error * (found.upper - found.lower) / (2 * np.sqrt(found.covariance.diagonal()))
        reach = np.where(np.isfinite(found.lower), np.fmax(reach, NORMAL * error), np.inf)
        reach[np.isnan(found.lower)] = np.nan
        mc_error = np.where(unknown, np.nan, np.linalg.norm(jacobian * np.nan_to_num(found.mc_error), axis=1))
        lower, upper = np.where(changed, [estimate - reach, estimate + reach], [found.lower, found.upper])
        return replace(
            found, estimate=estimate, covariance=covariance, mc_error=mc_error, lower=lower, upper=upper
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
            self.require_apart(name)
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
