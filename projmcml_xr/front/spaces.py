"""All that differs between points, areas and no field at all. No other file here asks which it has."""

import contextlib
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import DataError
from ..labelled.rows.recipe import Recipe
from ..labelled.space import coordinates, graphs
from ..labelled.space.locate import Areas, Points
from ..labelled.tables.masking import mask_missing
from ..labelled.tables.table import Cells
from ..numerics.estimation.problem import Problem
from ..numerics.parameters import Theta, Transform
from ..numerics.prediction.checks import Units, nearest_neighbours
from ..numerics.prediction.surface import Surface
from ..numerics.projection.sites import Box, SiteSummary
from ..numerics.ranks.areas import AreaSearch
from ..numerics.ranks.base import FieldSearch
from ..numerics.ranks.every_area import EveryAreaSearch
from ..numerics.ranks.layered_areas import LayeredAreaSearch, LayeredEveryAreaSearch
from ..numerics.ranks.layered_nodes import LayeredSearch
from ..numerics.ranks.layers import Layers
from ..numerics.ranks.neighbours import NeighbourSearch
from ..numerics.ranks.points import PointSearch
from ..numerics.ranks.resolution import MaternSearch
from ..numerics.rows import Array
from ..numerics.sparse.complete import Complete
from ..numerics.terms import autoregression, matern, moran, shaped
from ..numerics.terms.base import Term
from ..numerics.terms.layer import field_of
from ..numerics.terms.nugget import Nugget

# Residuals are tested for correlation on at most this many sites.
TESTED_SITES = 50_000
# New coordinates are judged on about this many values along each axis.
JUDGED_VALUES = 200
# Above a correlation of 0.99 from one step to the next, the summary also gives its half-life.
SLOW_DECAY = 0.01


@dataclass(frozen=True)
class Space:
    """Where a recipe's rows lie. These defaults are those of a model without a field."""

    recipe: Recipe

    @staticmethod
    def of(recipe: Recipe) -> "Space":
        if isinstance(recipe.locator, Areas) and recipe.locator.prior != "moran":
            return EveryAreaSpace(recipe)
        return {Points: PointSpace, Areas: AreaSpace}.get(type(recipe.locator), Space)(recipe)

    @property
    def locator(self) -> Any:
        return self.recipe.locator

    @property
    def layers(self) -> Layers:
        time, column = self.recipe.time, len(self.recipe.parsed.sources)
        return Layers(time.law if time else None, not time or time.persistent, self.recipe.varying, column)

    @property
    def description(self) -> str:
        """One line for a summary."""
        time, varying = self.recipe.time, self.recipe.varying
        slopes = f"the coefficient{'s' * (len(varying) > 1)} of {' and '.join(varying)} varying in space"
        return "; ".join(
            [self.locator.description, *([time.description] if time else []), *[slopes] * bool(varying)]
        )

    @property
    def transforms(self) -> dict[str, Transform]:
        """The parameters of the terms that are made from the field, which are known before its basis is."""
        return self.layers.transforms(self._field_transforms)

    @property
    def _field_transforms(self) -> dict[str, Transform]:
        return {}

    @property
    def units(self) -> dict[str, str | None]:
        """The parameters that are lengths, each with its units if they are known."""
        return {}

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the estimates must know of the field."""
        return ()

    def notes_at(self, theta: Theta) -> tuple[str, ...]:
        """What helps to read these estimates. A correlation that rounds to 1 says little by itself."""
        time = self.recipe.time
        if not time or not time.law.parameters or time.law.decay(theta) > SLOW_DECAY:
            return ()
        half = time.spoken(np.log(2) / time.law.decay(theta), 3)
        return (f"The changing field's correlation falls to a half over a gap of {half} in {time.name}.",)

    def check(self, method: str) -> None:
        """Refuse a method that cannot estimate the field."""
        if method == "park-haran" and not self.layers.plain:
            raise DataError("method='park-haran' has neither time= nor varying=. Use method='mcml'.")

    def terms(self, extent: Array) -> tuple[Term, ...]:
        """Those that come with the field, given the bounds of the sites."""
        return ()

    def search(self, problem: Problem, ds: xr.Dataset, extent: Array) -> FieldSearch:
        """What chooses the field's basis."""
        return FieldSearch(problem)

    def refresher(self, problem: Problem, ds: xr.Dataset, extent: Array) -> FieldSearch:
        """What keeps a finished fit's basis suited to other values of its parameters."""
        return FieldSearch(problem)

    def projection(self, surface: Surface) -> str:
        return "none"

    def identity(self) -> dict[str, Any]:
        """What tells it from other spaces, as JSON values. Stored fits hold a hash of this."""
        own = {key: value for key, value in self.locator.to_json().items() if key != "notes"}
        return own | self.recipe.layers_json

    def unmapped_identity(self, ds: xr.Dataset) -> dict[str, Any]:
        """The same without what a grid mapping says. Version 1 stores hold this for CF's extended form."""
        return self.identity()

    def sample_of(self, new: xr.Dataset) -> Array | None:
        """A thin sample of new sites, if they have distances and are in memory."""
        return None

    def is_lazy(self, new: xr.Dataset) -> bool:
        """Whether new sites have distances, but can be judged only block by block."""
        return False

    def squares(self, extent: Array, size: float, salt: int) -> Units:
        """The units of blocked cross-validation."""
        raise DataError(
            "A model without a field has no coordinates to cut into blocks. Leave out block_size."
        )

    @property
    def tested_sites(self) -> int:
        return TESTED_SITES

    def neighbours(self, sites: Array, surface: Surface) -> tuple[Any, str]:
        """Symmetric 0/1 weights among these sites, if there are any, and what they are."""
        return None, "none"

    def axes(self, ds: xr.Dataset, dims: tuple[str, ...]) -> tuple[str, ...]:
        """The variables to draw a map against, horizontal first, if it has any of its own."""
        return ()

    def is_geographic(self, ds: xr.Dataset, names: tuple[str, ...]) -> bool:
        return bool(coordinates.detect_geographic(ds, names))

    def _usual_axes(
        self, ds: xr.Dataset, dims: tuple[str, ...], otherwise: tuple[str, ...]
    ) -> tuple[str, ...]:
        with contextlib.suppress(DataError):
            if set(usual := coordinates.find_coordinates(ds, dims)) <= set(self.locator.variables):
                return usual
        return otherwise[:2]


class PointSpace(Space):
    """A `Matern`."""

    @property
    def _field_transforms(self) -> dict[str, Transform]:
        return matern.TRANSFORMS | shaped.transforms(self.locator.nu == "estimate", self.locator.anisotropic)

    def check(self, method: str) -> None:
        super().check(method)
        if method == "park-haran" and (self.locator.nu == "estimate" or self.locator.anisotropic):
            raise DataError("method='park-haran' estimates no smoothness or anisotropy. Use method='mcml'.")

    @property
    def units(self) -> dict[str, str | None]:
        return {matern.RANGE: self.locator.units}

    def terms(self, extent: Array) -> tuple[Term, ...]:
        return (Nugget(extent),) * self.locator.nugget

    def search(self, problem: Problem, ds: xr.Dataset, extent: Array) -> FieldSearch:
        locator = self.locator
        sites = SiteSummary.of(problem.source, Box(*extent), problem.rows, locator.geographic)
        both_free = not {"nugget", "dispersion"} & set(problem.fixed.named)
        if locator.nugget and problem.family.quadratic and both_free and sites.distinct >= problem.rows:
            raise DataError(
                "With one row to each site, a Gaussian model's nugget and dispersion are the same thing. "
                "Leave out nugget=True and read the dispersion, or fix one of them."
            )
        plane = shaped.compass(sites.sites, locator.geographic) if locator.anisotropic else None
        shape = shaped.Shape(None if locator.nu == "estimate" else locator.nu, plane)
        layout = problem, sites, shape, len(locator.variables), locator.restricted
        if not self.layers.plain:
            return LayeredSearch(*layout, layers=self.layers.measured(problem))
        return MaternSearch(problem, PointSearch(*layout), NeighbourSearch(*layout))

    refresher = search

    def projection(self, surface: Surface) -> str:
        fields = [field_of(term) for term in surface.terms if term.spatial]
        exact = all(isinstance(getattr(each, "conditioning", None), Complete) for each in fields)
        return "exact" if exact else fields[0].basis.projection

    def unmapped_identity(self, ds: xr.Dataset) -> dict[str, Any]:
        if self.locator.geographic:
            return self.identity()
        declared = [coordinates.declared_units(ds, name) for name in self.locator.variables]
        return self.identity() | {"epsg": None, "declared": declared}

    def sample_of(self, new: xr.Dataset) -> Array | None:
        if self.is_lazy(new):
            return None
        prepared, names = self.locator.prepare(new), self.locator.variables
        thinned = [
            axis.isel(
                {dim: slice(None, None, 1 + n * axis.ndim // JUDGED_VALUES) for dim, n in axis.sizes.items()}
            )
            for axis in (prepared[name].variable for name in names)
        ]
        columns = xr.broadcast(*(mask_missing(xr.DataArray(axis)) for axis in thinned))
        return self.locator.sites(
            {name: each.values.ravel() for name, each in zip(names, columns, strict=True)}
        )

    def is_lazy(self, new: xr.Dataset) -> bool:
        prepared = self.locator.prepare(new)
        return any(prepared[name].chunks is not None for name in self.locator.variables)

    def squares(self, extent: Array, size: float, salt: int) -> Units:
        return Units(extent, size, self.locator.geographic, (), salt)

    def neighbours(self, sites: Array, surface: Surface) -> tuple[Any, str]:
        return nearest_neighbours(sites), "nearest sites"

    def axes(self, ds: xr.Dataset, dims: tuple[str, ...]) -> tuple[str, ...]:
        return self._usual_axes(ds, dims, self.locator.variables)

    def is_geographic(self, ds: xr.Dataset, names: tuple[str, ...]) -> bool:
        return (
            self.locator.geographic if names == self.locator.variables else super().is_geographic(ds, names)
        )


class AreaSpace(Space):
    """A `Lattice` with the Moran prior."""

    remedy = 'For coefficients that are adjusted for location, use prior="bym2" and no rank.'

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.locator.restricted or set(self.recipe.columns) <= {"Intercept"}:
            return ()
        return (
            "The field is restricted: any spatial pattern that a covariate shares is credited to the "
            "covariate. So its coefficient is not adjusted for location, and its standard error leaves out "
            f"that doubt. {self.remedy}",
        )

    @property
    def _field_transforms(self) -> dict[str, Transform]:
        return dict(moran.TRANSFORMS)

    def search(self, problem: Problem, ds: xr.Dataset, extent: Array) -> FieldSearch:
        """The field is projected off the covariates of every area that has them, observed or not."""
        blocks = self.recipe.table(ds, response=True).blocks
        totals = blocks.reduce(_area_totals, self.recipe, problem.whitening, self.locator.count)
        layout = problem, self.locator.adjacency, totals[:, 1:], totals[:, 0], self.locator.restricted
        return AreaSearch(*layout) if self.layers.plain else LayeredAreaSearch(*layout, layers=self.layers)

    def projection(self, surface: Surface) -> str:
        return "moran"

    def identity(self) -> dict[str, Any]:
        pairs = b"".join(
            each.astype("<i8").tobytes() for each in self.locator.adjacency.sorted_indices().nonzero()
        )
        return super().identity() | {"graph": hashlib.sha256(pairs).hexdigest()}

    def squares(self, extent: Array, size: float, salt: int) -> Units:
        if not self.locator.contiguity:
            raise DataError(
                "The areas of a graph have no coordinates to cut into blocks. Leave out block_size."
            )
        return Units(extent, size, False, tuple(np.array(axis, float) for axis in self.locator.labels), salt)

    @property
    def tested_sites(self) -> int:
        return self.locator.count

    def neighbours(self, sites: Array, surface: Surface) -> tuple[Any, str]:
        locator, areas = self.locator, sites[:, 0].astype(np.intp)
        adjacency = locator.adjacency
        if locator.contiguity:
            axes = zip(locator.variables, locator.labels, strict=True)
            touches = [graphs.touching(name, np.array(axis))[0] for name, axis in axes]
            adjacency = graphs.grid_adjacency(touches, locator.contiguity)
        if adjacency is not None:
            return adjacency[areas][:, areas], "graph"
        # Without the graph, areas are near if its smoothest patterns are alike on them. A tree of many areas
        # is slow in many dimensions.
        patterns = field_of(surface.terms[0]).basis.values[areas, : 50 if len(areas) < 20_000 else 12]
        lengths = np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-300)
        return nearest_neighbours(patterns / lengths), "nearest areas in the Moran basis"

    def axes(self, ds: xr.Dataset, dims: tuple[str, ...]) -> tuple[str, ...]:
        # A grid lists its rows before its columns.
        return self._usual_axes(ds, dims, self.locator.variables[::-1]) if self.locator.contiguity else ()


class EveryAreaSpace(AreaSpace):
    """A `Lattice` with the BYM2 or the Leroux prior."""

    remedy = "For coefficients that are adjusted for location, leave the field unrestricted."

    @property
    def _field_transforms(self) -> dict[str, Transform]:
        return autoregression.transforms(self.locator.prior)

    def check(self, method: str) -> None:
        if method == "park-haran":
            raise DataError(f"method='park-haran' has no prior={self.locator.prior!r}. Use method='mcml'.")

    def search(self, problem: Problem, ds: xr.Dataset, extent: Array) -> FieldSearch:
        layout, layers = (
            (problem, self.locator.adjacency, self.locator.prior, self.locator.restricted),
            self.layers,
        )
        return EveryAreaSearch(*layout) if layers.plain else LayeredEveryAreaSearch(*layout, layers=layers)

    def projection(self, surface: Surface) -> str:
        return "exact"

    def neighbours(self, sites: Array, surface: Surface) -> tuple[Any, str]:
        areas = sites[:, 0].astype(np.intp)
        return field_of(surface.terms[0]).adjacency[areas][:, areas], "graph"


def _area_totals(cells: Cells, recipe: Recipe, whitening: Array, areas: int) -> Array:
    rows = recipe.rows(cells, response=False, lenient=True)[0]
    columns = [np.ones(len(rows)), *(rows.design @ whitening).T]
    return np.column_stack(
        [np.bincount(rows.sites[:, 0].astype(np.intp), column, areas) for column in columns]
    )
