"""All that differs between kinds of field: their parameters, their descriptions and their ladders."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..errors import DataError
from ..labelled.rows.fields import FieldRecipe
from ..labelled.rows.recipe import Recipe
from ..labelled.space.areas import Areas
from ..labelled.space.points import Points
from ..labelled.tables.faults import counted
from ..labelled.tables.table import Cells
from ..numerics.bases.viewed import View
from ..numerics.estimation.loading_starts import with_start
from ..numerics.estimation.problem import Problem
from ..numerics.loadings import Loadings
from ..numerics.parameters import Parameter, Theta, qualified
from ..numerics.priors import shapes
from ..numerics.priors.base import FIELD_KINDS, VARIANCE, Field
from ..numerics.priors.graph import GraphField, mixing_parameter
from ..numerics.priors.moran import moran_variance
from ..numerics.projection.sites import Box
from ..numerics.resolution.covariance import SMOOTH
from ..numerics.resolution.given_rank import GivenRankLadder
from ..numerics.resolution.ladder import Ladder, OneRung, check_nodes
from ..numerics.resolution.matern import MaternLadder
from ..numerics.resolution.moran import MoranLadder
from ..numerics.resolution.rules import Rule
from ..numerics.resolution.survey import Survey
from ..numerics.rows import Array, Rows, Stored
from ..numerics.terms.layers import Covariate, Layers
from ..numerics.terms.nugget import NUGGET

# Above a correlation of 0.99 from one step to the next, the summary also gives its half-life.
SLOW_DECAY = 0.01


@dataclass(frozen=True)
class Setting:
    """What the ladders of one fit are made from. Fields on the same sites share one of the `surveys`."""

    problem: Problem
    ds: xr.Dataset
    extent: Array
    rule: Rule
    surveys: dict[tuple[int, ...], Survey]

    def box(self, columns: tuple[int, ...]) -> Box:
        """The bounds of the sites in these columns of the inputs, or of the rows' own."""
        if not columns:
            return Box(*self.extent)
        upper = self.problem.source.reduce(_reach, columns, combine=lambda a, b: np.maximum(a, b))
        return Box(-upper[0], upper[1])


@dataclass(frozen=True)
class ModelField(ABC):
    """One field of a recipe."""

    recipe: Recipe
    field: FieldRecipe

    @property
    def name(self) -> str:
        return self.field.name

    @property
    def layers(self) -> Layers:
        """Without the covariates' mean squares, which take a pass."""
        field, fields, start = self.field, self.recipe.fields, len(self.recipe.parsed.sources)
        covariates = tuple(Covariate(name, start + fields.varying.index(name)) for name in field.varying)
        sites = fields.site_columns(field.locator, start)
        layers = Layers(self.name, sites, covariates=covariates, restricted=field.locator.restricted)
        if (across := field.across) is not None:
            labels, factors = tuple(map(str, across.levels)), across.factors or len(across.levels)
            loadings = Loadings(labels, factors, fields.level_column(start), across.unit, self.name)
            layers = replace(layers, loadings=replace(loadings, anchors=across.anchors))
        if field.time is None:
            return layers
        return replace(
            layers,
            persistent=field.time.persistent,
            process=replace(field.time.law, field_name=self.name),
            time_column=fields.time_column(field.time.name, start),
        )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those of its terms, whose names and transforms are known before its basis is."""
        variance, *shared = self._own_parameters
        return self.layers.parameters(variance, tuple(shared))

    @property
    @abstractmethod
    def _own_parameters(self) -> tuple[Parameter, ...]: ...

    def ladder(self, setting: Setting) -> Ladder:
        layers, problem = self.layers, setting.problem
        self._check(setting.rule, problem)
        if columns := [each.column for each in layers.covariates]:
            squares = (problem.source.reduce(_squares, columns) / problem.rows).tolist()
            pairs = zip(layers.covariates, squares, strict=True)
            layers = replace(
                layers, covariates=tuple(replace(each, mean_square=mean) for each, mean in pairs)
            )
        if layers.loadings is not None:
            where = View(layers.sites), setting.box(layers.sites)
            layers = replace(layers, loadings=with_start(layers.loadings, problem, *where))
        return self._ladder(setting, layers)

    @abstractmethod
    def _ladder(self, setting: Setting, layers: Layers) -> Ladder: ...

    @property
    def has_rank(self) -> bool:
        """Whether ``rank=`` and ``max_rank`` apply to it."""
        return True

    def _check(self, rule: Rule, problem: Problem) -> None:
        if rule == "aic" and not (self.field.plain and len(self.recipe.fields) == 1):
            raise DataError(
                "rank='aic' compares regressions on one field, so it cannot serve time=, varying=, across= "
                "or several fields. Use rank='auto', or a number."
            )
        layers = self.layers
        if (
            layers.process is None
            or not layers.persistent
            or layers.process.count > 2
            or not layers.process.names
        ):
            return
        # Two times show one variance and one covariance, which cannot give three parameters.
        shared = {each.name for each in self._own_parameters[1:]}
        names = [each.name for each in self.parameters if each.name not in shared]
        names = names[-2:] if layers.loadings else names[:3]
        if not set(names) & set(problem.fixed.named):
            raise DataError(
                "Two times cannot tell a persistent field from one that changes "
                f"{layers.process.description}. Use persistent=False or process='iid', or fix one of "
                f"{', '.join(names)}."
            )

    def check_method(self, method: str) -> None:
        """Refuse one that cannot estimate it."""
        if method == "park-haran" and not self.field.plain:
            raise DataError(
                "method='park-haran' has neither time= nor varying= nor across=. Use method='mcml'."
            )
        if method == "park-haran" and len(self.recipe.fields) > 1:
            raise DataError("method='park-haran' has one field. Use method='mcml'.")

    @property
    def description(self) -> str:
        """For a summary."""
        time, varying = self.field.time, self.field.varying
        said = [self.field.locator.description]
        if time:
            said.append(time.description)
        if varying:
            said.append(
                f"the coefficient{'s' * (len(varying) > 1)} of {' and '.join(varying)} varying in space"
            )
        if across := self.field.across:
            said.append(
                f"{counted(across.factors or 0, 'factor')} shared by {len(across.levels)} levels of "
                f"{across.name}"
            )
        return f"{self.name}: {', '.join(said)}" if self.name else "; ".join(said)

    @property
    def units(self) -> dict[str, str | None]:
        """The parameters that are lengths, each with its units if they are known."""
        return {}

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the estimates must know of it."""
        return self.field.locator.notes

    def notes_at(self, theta: Theta) -> tuple[str, ...]:
        """What helps to read these estimates. A correlation that rounds to 1 says little by itself."""
        time, process = self.field.time, self.layers.process
        if not time or process is None or not process.parameters or process.decay(theta) > SLOW_DECAY:
            return ()
        half, own = time.spoken(np.log(2) / process.decay(theta), 3), f" {self.name!r}" if self.name else ""
        return (
            f"The changing field{own}'s correlation falls to a half over a gap of {half} in {time.name}.",
        )

    def identity(self) -> Stored:
        """What tells it from other fields, as JSON values. Stored fits hold a hash of this."""
        own = {key: value for key, value in self.field.locator.to_json().items() if key != "notes"}
        return own | self.field.layers_json | ({"name": self.name} if self.name else {})


class PointField(ModelField):
    """A `Matern`."""

    @property
    def points(self) -> Points:
        assert isinstance(self.field.locator, Points)
        return self.field.locator

    def _shape(self, plane: Array | None) -> shapes.Shape:
        nu = self.points.nu
        return shapes.Shape(None if nu == "estimate" else SMOOTH if nu == "auto" else nu, plane, self.name)

    @property
    def _own_parameters(self) -> tuple[Parameter, ...]:
        shape = self._shape(np.eye(2) if self.points.anisotropic else None)
        variance = Parameter.variance(qualified(VARIANCE, self.name), 1.0)
        return variance, Parameter.variance(shape.range_name, 1.0), *shape.parameters

    def check_method(self, method: str) -> None:
        super().check_method(method)
        if method == "park-haran" and (self.points.nu == "estimate" or self.points.anisotropic):
            raise DataError("method='park-haran' estimates no smoothness or anisotropy. Use method='mcml'.")

    @property
    def units(self) -> dict[str, str | None]:
        return {qualified(shapes.RANGE, self.name): self.points.units}

    def _ladder(self, setting: Setting, layers: Layers) -> Ladder:
        problem, points, rule = setting.problem, self.points, setting.rule
        if layers.sites not in setting.surveys:
            times = max(
                each.layers.times for each in fields_of(self.recipe) if each.layers.sites == layers.sites
            )
            layout = setting.box(layers.sites), layers.sites, len(points.variables), points.geographic, times
            setting.surveys[layers.sites] = Survey(problem, *layout)
        survey = setting.surveys[layers.sites]
        both_free = not {qualified(NUGGET, self.name), "dispersion"} & set(problem.fixed.named)
        if (
            points.nugget
            and problem.family.rescalable
            and both_free
            and survey.sites.distinct >= problem.rows
        ):
            raise DataError(
                "With one row to each site, a Gaussian model's nugget and dispersion are the same thing. "
                "Leave out nugget=True and read the dispersion, or fix one of them."
            )
        shape = self._shape(
            shapes.compass(survey.sites.sites, points.geographic) if points.anisotropic else None
        )
        self._check_control(problem, rule)
        if rule == "auto" or rule == "full" or (isinstance(rule, int) and rule >= survey.sites.distinct):
            return MaternLadder(problem, layers, survey, (shape,), full=rule != "auto")
        return GivenRankLadder(problem, layers, survey, (shape,), rule)

    def _check_control(self, problem: Problem, rule: Rule) -> None:
        control, changing = problem.control, self.field.time is not None
        projected = rule not in ("auto", "full")
        if control.projection == "neighbours":
            if problem.projected:
                raise DataError(
                    "method='park-haran' needs a projection, not 'neighbours'. Use method='mcml'."
                )
            if control.max_rank is not None and not changing:
                raise DataError(
                    "max_rank limits a projection, and projection='neighbours' has none. Leave one out."
                )
            if projected:
                raise DataError(
                    f"rank={rule!r} asks for a projection, and projection='neighbours' for none. "
                    "Leave one out."
                )
        elif control.neighbours is not None:
            projected |= control.projection != "auto" or problem.projected
            if projected or (not changing and (rule == "full" or control.max_rank is not None)):
                raise DataError(
                    "Control's neighbours has no effect on a projection. Leave it out, or leave out the rank."
                )


class RegisteredField(ModelField):
    """A `FieldOf`, whose class lays out its own basis within the bounds of the sites."""

    def _over(self, box: Box) -> Field:
        assert isinstance(self.field.locator, Points)
        return FIELD_KINDS[self.field.locator.law].over(box.lower, box.upper, self.name)

    @property
    def _own_parameters(self) -> tuple[Parameter, ...]:
        width = self.field.locator.width
        field = self._over(Box(np.zeros(width), np.ones(width)))
        return field.with_variances(*field.own_variances).parameters(1.0)

    @property
    def has_rank(self) -> bool:
        return False

    def _ladder(self, setting: Setting, layers: Layers) -> Ladder:
        return OneRung(setting.problem, layers, self._over(setting.box(layers.sites)))


class AreaField(ModelField):
    """A `Lattice` with the Moran prior."""

    remedy = 'For coefficients that are adjusted for location, use prior="bym2" and no rank.'

    @property
    def areas(self) -> Areas:
        assert isinstance(self.field.locator, Areas)
        return self.field.locator

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.areas.restricted or set(self.recipe.columns) <= {"Intercept"}:
            return super().notes
        return (
            *super().notes,
            "The field is restricted: any spatial pattern that a covariate shares is credited to the "
            "covariate. So its coefficient is not adjusted for location, and its standard error leaves out "
            f"that doubt. {self.remedy}",
        )

    @property
    def _own_parameters(self) -> tuple[Parameter, ...]:
        return (moran_variance(self.name),)

    def _ladder(self, setting: Setting, layers: Layers) -> Ladder:
        """The basis is projected off the covariates of every area that has them, observed or not."""
        problem, areas = setting.problem, self.areas
        blocks = self.recipe.table(setting.ds, response=True).blocks
        totals = blocks.reduce(_area_totals, self.recipe, layers.sites, problem.whitening, areas.count)
        layout = areas.adjacency, totals[:, 1:], totals[:, 0], areas.restricted
        return MoranLadder(problem, replace(layers, restricted=False), setting.rule, *layout)

    def identity(self) -> Stored:
        assert self.areas.adjacency is not None
        ends = self.areas.adjacency.sorted_indices().nonzero()
        pairs = b"".join(each.astype("<i8").tobytes() for each in ends)
        return super().identity() | {"graph": hashlib.sha256(pairs).hexdigest()}


class EveryAreaField(AreaField):
    """A `Lattice` with the BYM2 or the Leroux prior."""

    remedy = "For coefficients that are adjusted for location, leave the field unrestricted."

    @property
    def _own_parameters(self) -> tuple[Parameter, ...]:
        variance = Parameter.variance(qualified(VARIANCE, self.name), 1.0)
        return variance, mixing_parameter(self.areas.prior, self.name)

    @property
    def has_rank(self) -> bool:
        return False

    def check_method(self, method: str) -> None:
        if method == "park-haran":
            raise DataError(f"method='park-haran' has no prior={self.areas.prior!r}. Use method='mcml'.")

    def _ladder(self, setting: Setting, layers: Layers) -> Ladder:
        areas, rule, cap = self.areas, setting.rule, setting.problem.control.max_rank
        whole = f"prior={areas.prior!r} gives each of the {areas.count:,} areas an effect"
        if not any(each.has_rank for each in fields_of(self.recipe)):
            if rule not in ("auto", "full"):
                raise DataError(f"{whole}, so it takes no rank={rule!r}. Leave it out, or use prior='moran'.")
            if cap is not None and cap < areas.count:
                raise DataError(f"{whole}, which max_rank={cap} forbids. Leave it out, or use prior='moran'.")
        reason = f"prior={areas.prior!r} has a node for each area"
        check_nodes(
            areas.count, reason, "Merge areas, model their centres with Matern, or use prior='moran'."
        )
        check_nodes(
            areas.count * layers.times,
            f"{reason} at each time",
            "Merge areas or times, or use prior='moran'.",
        )
        return OneRung(setting.problem, layers, GraphField.on(areas.adjacency, areas.prior, self.name))


def fields_of(recipe: Recipe) -> list[ModelField]:
    def kind(locator: Points | Areas) -> type[ModelField]:
        if isinstance(locator, Points):
            return RegisteredField if locator.law else PointField
        return AreaField if locator.prior == "moran" else EveryAreaField

    return [kind(each.locator)(recipe, each) for each in recipe.fields]


def description_of(recipe: Recipe) -> str:
    """One line for a summary."""
    return "; ".join(each.description for each in fields_of(recipe)) or "No field"


def units_of(recipe: Recipe) -> dict[str, str | None]:
    return {name: units for each in fields_of(recipe) for name, units in each.units.items()}


def identity_of(recipe: Recipe) -> Stored:
    """What tells its fields from any others. Stored fits hold a hash of this."""
    each = [field.identity() for field in fields_of(recipe)] or [{"kind": "nowhere"}]
    return each[0] if len(each) == 1 else {"fields": each}


def _squares(rows: Rows, columns: list[int]) -> Array:
    return np.sum(rows.inputs[:, columns] ** 2, axis=0)


def _reach(rows: Rows, columns: tuple[int, ...]) -> Array:
    sites = rows.inputs[:, list(columns)]
    return np.array([np.max(sign * sites, axis=0, initial=-np.inf) for sign in (-1, 1)])


def _area_totals(
    cells: Cells, recipe: Recipe, column: tuple[int, ...], whitening: Array, areas: int
) -> Array:
    rows = recipe.rows(cells, response=False, lenient=True)[0]
    area = (rows.inputs[:, column[0]] if column else rows.sites[:, 0]).astype(np.intp)
    columns = [np.ones(len(rows)), *(rows.design @ whitening).T]
    return np.column_stack([np.bincount(area, each, areas) for each in columns])
