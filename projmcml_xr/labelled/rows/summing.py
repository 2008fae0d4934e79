"""A Dataset that has responses by area and covariates by cell, as one that has everything by cell."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...numerics.rows import Array
from ..tables.table import dimensions, named_variable, require
from ..tables.values import plain_values

# The variable that gives each cell the place of its response. No formula can spell it.
AREA = "`area`"
# If several dimensions could be the areas', so many labels along each axis tell which.
SAMPLED = 300


@dataclass(frozen=True)
class Summing:
    """The variable `label` gives each cell's place along `dim`, which is one of the response's `dims`."""

    label: str
    dim: str
    dims: tuple[str, ...]

    @staticmethod
    def of(ds: xr.Dataset, label: object, response: Sequence[str]) -> "Summing":
        if not isinstance(label, str):
            raise DataError(
                "summed_over= takes the name of the variable that gives each cell's area. Add that to the "
                "Dataset first, as in ds.assign(label=pm.label_cells(ds, polygons))."
            )
        require(ds, [label])
        dims, labels = dimensions(named_variable(ds, name) for name in response), ds[label].variable
        if not (free := [dim for dim in dims if dim not in labels.dims]) or not labels.ndim:
            raise DataError(
                f"With summed_over=, the response must lie over a dimension of areas, and {label!r} over the "
                f"cells. Here the response has {dims}, and {label!r} has {labels.dims}."
            )
        if len(free) > 1:
            thinned = labels.isel(
                {dim: slice(None, None, 1 + n // SAMPLED) for dim, n in labels.sizes.items()}
            )
            seen = pd.Index(np.ravel(plain_values(thinned.to_base_variable())))
            matches = [int(seen.isin(ds.get_index(dim)).sum()) for dim in free]
            if matches.count(max(matches)) > 1:
                raise DataError(
                    f"The values of {label!r} do not tell which of {free} is the dimension of the areas. "
                    "Give the areas labels that the others lack."
                )
            free = [free[int(np.argmax(matches))]]
        return Summing(label, str(free[0]), tuple(map(str, dims)))

    def spread(self, ds: xr.Dataset, names: Collection[Hashable]) -> xr.Dataset:
        """Without the dimension of the areas. The named variables that had it lie over the cells."""
        if self.dim not in ds.dims:
            return ds
        found = {
            name: named_variable(ds, str(name)) for name in names if name in ds.variables or name == self.dim
        }
        found = {name: each for name, each in found.items() if self.dim in each.dims}
        if AREA in names:
            shape = [ds.sizes[dim] for dim in self.dims]
            found[AREA] = xr.Variable(self.dims, np.arange(np.prod(shape), dtype=float).reshape(shape))
        cells = ds.drop_dims(self.dim)
        if not found:
            return cells
        require(ds, [self.label], "It gives each cell the values of its area.")
        if not (index := ds.get_index(self.dim)).is_unique:
            raise DataError(f"The labels of {self.dim!r} repeat. Give each area a label of its own.")
        label = ds[self.label].variable.to_base_variable()
        places = xr.apply_ufunc(
            _places, label, kwargs={"index": index}, dask="parallelized", output_dtypes=[np.intp]
        )
        return cells.assign({name: self._at(each, places) for name, each in found.items()})

    def _at(self, variable: xr.Variable, places: xr.Variable) -> xr.Variable:
        values = np.moveaxis(plain_values(variable.compute()), variable.dims.index(self.dim), -1)
        values = values.astype(float) if values.dtype.kind in "biuf" else values.astype(object)
        # A cell of no area has the place −1, which is that of a missing value.
        padded = np.concatenate([values, np.full_like(values[..., :1], np.nan)], axis=-1)
        dims = [dim for dim in variable.dims if dim != self.dim]
        table = xr.Variable((*dims, self.dim), padded)
        found = xr.apply_ufunc(
            _taken,
            table.chunk(-1) if places.chunks else table,
            places,
            input_core_dims=[[self.dim], []],
            dask="parallelized",
            output_dtypes=[padded.dtype],
        )
        return xr.Variable(found.dims, found.data, variable.attrs, variable.encoding)

    def on_areas(self, ds: xr.Dataset, keys: Array, values: Array) -> xr.DataArray:
        """The values, (..., keys), over the dimensions of the response. Any first dimension is ``draw``."""
        shape = [ds.sizes[dim] for dim in self.dims]
        whole = np.full((*values.shape[:-1], np.prod(shape)), np.nan)
        whole[..., keys.astype(np.intp)] = values
        coords = {
            name: each for name, each in ds.coords.items() if each.ndim and set(each.dims) <= set(self.dims)
        }
        dims = ("draw",) * (values.ndim - 1) + self.dims
        return xr.DataArray(whole.reshape((*values.shape[:-1], *shape)), dims=dims).assign_coords(coords)

    def by_key(self, ds: xr.Dataset, name: str) -> Array:
        """A variable over the dimensions of the response, in the order of the areas' keys."""
        require(ds, [name])
        if not set((variable := named_variable(ds, name)).dims) <= set(self.dims):
            raise DataError(f"{name!r} must lie over the dimensions of the response, {self.dims}.")
        return np.ravel(plain_values(variable.compute().set_dims({dim: ds.sizes[dim] for dim in self.dims})))


def _places(labels: Array, index: pd.Index) -> Array:
    return index.get_indexer(pd.Index(labels.ravel())).reshape(labels.shape)


def _taken(values: Array, places: Array) -> Array:
    shape = np.broadcast_shapes(values.shape[:-1], places.shape)
    values, places = np.broadcast_to(values, (*shape, values.shape[-1])), np.broadcast_to(places, shape)
    return np.take_along_axis(values, places[..., None], axis=-1)[..., 0]
