"""Where a model's rows lie, for maps and checks: at points, on areas, or nowhere."""

import contextlib
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from ..errors import DataError
from ..labelled.rows.recipe import Recipe
from ..labelled.space import coordinates, graphs
from ..labelled.space.locate import Areas, Locator, Points
from ..labelled.tables.masking import mask_missing
from ..numerics.prediction.checks import nearest_neighbours
from ..numerics.prediction.folds import Units
from ..numerics.prediction.surface import Surface
from ..numerics.priors.graph import GraphField
from ..numerics.priors.moran import MoranField
from ..numerics.rows import Array

# Residuals are tested for correlation on at most this many sites.
TESTED_SITES = 50_000
# New coordinates are judged on about this many values along each axis.
JUDGED_VALUES = 200


@dataclass(frozen=True)
class Space:
    """Where a recipe's rows lie. These defaults are those of a model without a field."""

    locator: Locator

    @staticmethod
    def of(recipe: Recipe) -> "Space":
        """That of the rows' own sites."""
        locator = recipe.locator
        if isinstance(locator, Points):
            return PointSpace(locator)
        return AreaSpace(locator) if isinstance(locator, Areas) else Space(locator)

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

    def neighbours(self, sites: Array, surface: Surface) -> tuple[sparse.csr_array | None, str]:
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


@dataclass(frozen=True)
class PointSpace(Space):
    locator: Points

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

    def neighbours(self, sites: Array, surface: Surface) -> tuple[sparse.csr_array | None, str]:
        return nearest_neighbours(sites), "nearest sites"

    def axes(self, ds: xr.Dataset, dims: tuple[str, ...]) -> tuple[str, ...]:
        return self._usual_axes(ds, dims, self.locator.variables)

    def is_geographic(self, ds: xr.Dataset, names: tuple[str, ...]) -> bool:
        return (
            self.locator.geographic if names == self.locator.variables else super().is_geographic(ds, names)
        )


@dataclass(frozen=True)
class AreaSpace(Space):
    locator: Areas

    def squares(self, extent: Array, size: float, salt: int) -> Units:
        if not self.locator.contiguity:
            raise DataError(
                "The areas of a graph have no coordinates to cut into blocks. Leave out block_size."
            )
        return Units(extent, size, False, tuple(np.array(axis, float) for axis in self.locator.labels), salt)

    @property
    def tested_sites(self) -> int:
        return self.locator.count

    def neighbours(self, sites: Array, surface: Surface) -> tuple[sparse.csr_array | None, str]:
        locator, areas = self.locator, sites[:, 0].astype(np.intp)
        field = surface.terms[0].field
        adjacency = field.adjacency if isinstance(field, GraphField) else locator.adjacency
        if adjacency is None and locator.contiguity:
            axes = zip(locator.variables, locator.labels, strict=True)
            touches = [graphs.touching(name, np.array(axis))[0] for name, axis in axes]
            adjacency = graphs.grid_adjacency(touches, locator.contiguity)
        if adjacency is not None:
            return adjacency[areas][:, areas], "graph"
        # Without the graph, areas are near if its smoothest patterns are alike on them. A tree of many areas
        # is slow in many dimensions.
        assert isinstance(field, MoranField)
        patterns = field.basis.values[areas, : 50 if len(areas) < 20_000 else 12]
        lengths = np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1e-300)
        return nearest_neighbours(patterns / lengths), "nearest areas in the Moran basis"

    def axes(self, ds: xr.Dataset, dims: tuple[str, ...]) -> tuple[str, ...]:
        # A grid lists its rows before its columns.
        return self._usual_axes(ds, dims, self.locator.variables[::-1]) if self.locator.contiguity else ()
