"""Rows on areas: from labels to the nodes of a graph."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...errors import DataError
from . import graphs
from .coordinates import detect_geographic, horizontal, require, units_of
from .geometry import check_unmixed, polygon_adjacency, polygons_of
from .labels import distinct_labels, examples, factorize, find
from .spatial import PRIORS, Lattice

# A table that fills less of its grid than this holds scattered points.
LEAST_FILLED = 0.05


@dataclass(frozen=True)
class Areas:
    """A `Lattice` settled against the training data.

    Attributes
    ----------
    variables : tuple of str
        The axes of a grid, or the one variable that labels the areas of a graph.
    labels : tuple of tuples
        Each variable's sorted labels. Areas are numbered through their combinations in C order.
    contiguity : str or None
        "rook" or "queen" for a grid, None for a graph that was given or came from polygons.
    notes : tuple of str
        What was assumed, in plain sentences.
    adjacency : (count, count) sparse array or None
        Symmetric, 0 or 1, with a zero diagonal. Only building the basis needs it, so it is neither
        stored nor pickled.
    prior : str
        Stored only if it is not Moran's, because stored fingerprints hash the JSON.
    """

    variables: tuple[str, ...]
    labels: tuple[tuple[Any, ...], ...] = field(repr=False)
    contiguity: str | None
    restricted: bool
    notes: tuple[str, ...] = ()
    adjacency: sparse.csr_array | None = field(default=None, repr=False, compare=False)
    prior: str = "moran"

    @classmethod
    def from_dataset(cls, ds: xr.Dataset, spatial: Lattice, dims: tuple[str, ...]) -> Self:
        """Number the areas of a response on `dims`, and build their graph."""
        for name in spatial.dims:
            require(ds, name, dims)
        given = spatial.adjacency is not None or spatial.edges is not None
        polygons = None
        if not given and len(spatial.dims) == 1:
            check_unmixed(ds)
            polygons = polygons_of(ds)
        is_grid = not given and polygons is None
        labels = [(graphs.read_axis if is_grid else distinct_labels)(ds[name]) for name in spatial.dims]
        if (count := prod(map(len, labels))) < 2:
            raise DataError(f"{list(spatial.dims)} gives {count} areas, but a lattice needs at least two.")
        if is_grid:
            adjacency, notes = _grid(spatial, labels, prod(ds.sizes[dim] for dim in dims), ds)
        elif polygons is not None:
            adjacency = polygon_adjacency(polygons, ds[spatial.dims[0]], labels[0], spatial.contiguity)
            shared = "a stretch of border" if spatial.contiguity == "rook" else "a border or a corner"
            notes = [f"Areas are neighbours if their polygons share {shared} ({spatial.contiguity})."]
        else:
            adjacency, notes = _graph(spatial, labels[0], ds[spatial.dims[0]])
        if not adjacency.nnz:
            raise DataError(
                f"None of the {count:,} areas of {list(spatial.dims)} has a neighbour. Check the graph."
            )
        areas = cls(
            variables=spatial.dims,
            labels=tuple(tuple(axis.tolist()) for axis in labels),
            contiguity=spatial.contiguity if is_grid else None,
            restricted=False,
            notes=(*notes, *_pieces(adjacency)),
            adjacency=adjacency,
        )
        return areas.with_prior(spatial.prior or "bym2", spatial.restricted)

    def with_prior(self, prior: str, restricted: bool | None) -> Self:
        """Unless the user says, only the Moran basis is restricted, as it is in Park and Haran's paper."""
        return replace(self, prior=prior, restricted=prior == "moran" if restricted is None else restricted)

    @property
    def width(self) -> int:
        """How many numbers make a site."""
        return 1

    def has_sites_of(self, other: object) -> bool:
        return isinstance(other, Areas) and (self.variables, self.labels) == (other.variables, other.labels)

    @property
    def count(self) -> int:
        """The number of areas."""
        return prod(map(len, self.labels))

    @property
    def description(self) -> str:
        """One line for a summary."""
        shape = " × ".join(f"{len(axis):,}" for axis in self.labels)
        kind = f"{shape} cells ({self.contiguity} neighbours)" if self.contiguity else f"{shape} areas"
        prior = {"moran": "", "bym2": ", BYM2 prior", "leroux": ", Leroux prior"}[self.prior]
        return f"Lattice of {kind} on {', '.join(self.variables)}{prior}{', restricted' * self.restricted}"

    def prepare(self, ds: xr.Dataset) -> xr.Dataset:
        """`ds` as it is, once it is clear that its rows can be matched to areas."""
        for name, labels in zip(self.variables, self.labels, strict=True):
            require(ds, name)
            if name not in ds.variables and labels != tuple(range(ds.sizes[name])):
                raise DataError(
                    f"The dimension {name!r} has no coordinate, so its {ds.sizes[name]:,} positions cannot "
                    f"be matched to the model's {len(labels):,} labels. Add them with assign_coords."
                )
        return ds

    def sites(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """The (n, 1) area index of one block of rows, as float64; NaN in a row that lacks a label."""
        index = np.zeros(len(columns[self.variables[0]]))
        for name, labels in zip(self.variables, self._sorted, strict=True):
            codes, distinct = factorize(np.asarray(columns[name]))
            position = find(name, labels, distinct, graphs.slack(labels) if self.contiguity else 0.0)
            if len(unknown := np.flatnonzero(position < 0)):
                raise DataError(
                    f"{name!r} has labels that the lattice lacks ({examples(distinct[unknown])}) in "
                    f"{np.isin(codes, unknown).sum():,} rows. To predict an area, include it when fitting, "
                    "with a missing response."
                )
            index *= len(labels)
            index += np.append(position, np.nan)[codes]
        return index[:, None]

    def to_json(self) -> dict[str, Any]:
        """Plain JSON, without the adjacency."""
        return {
            "kind": "areas",
            "variables": list(self.variables),
            "labels": [list(axis) for axis in self.labels],
            "contiguity": self.contiguity,
            "restricted": self.restricted,
            "notes": list(self.notes),
        } | ({} if self.prior == "moran" else {"prior": self.prior})

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`."""
        if (prior := stored.get("prior", "moran")) not in PRIORS:
            raise ValueError(f"unknown prior {prior!r}")
        return cls(
            variables=tuple(stored["variables"]),
            labels=tuple(map(tuple, stored["labels"])),
            contiguity=stored["contiguity"],
            restricted=stored["restricted"],
            notes=tuple(stored["notes"]),
            prior=prior,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)} | {"adjacency": None}

    @cached_property
    def _sorted(self) -> list[np.ndarray]:
        return [np.array(axis) for axis in self.labels]


def _grid(
    spatial: Lattice, axes: list[np.ndarray], rows: int, ds: xr.Dataset
) -> tuple[sparse.csr_array, list[str]]:
    count, listed = prod(map(len, axes)), " and ".join(spatial.dims)
    if rows < LEAST_FILLED * count:
        raise DataError(
            f"{listed} span {count:,} cells for only {rows:,} rows, so they do not form a grid. "
            "Use Matern for scattered points, or give the neighbours as edges."
        )
    touches, remarks = zip(*map(graphs.touching, spatial.dims, axes), strict=True)
    notes = [note for remark in remarks for note in remark]
    if len(axes) == 1:
        notes.append(f"No graph was given, so consecutive values of {listed} were taken as neighbours.")
    elif any(name not in ds.dims for name in spatial.dims):
        notes.append(f"Every combination of {listed} is a cell of the grid, whether or not it has a row.")
    ring, pair = None, horizontal(ds, spatial.dims)
    if pair and _are_degrees(ds, pair) and graphs.ends_touch(axes[spatial.dims.index(pair[0])]):
        ring = spatial.dims.index(pair[0])
        notes.append(f"The first and the last {pair[0]} meet round the globe, and are neighbours.")
    return graphs.grid_adjacency(list(touches), spatial.contiguity, ring), notes


def _are_degrees(ds: xr.Dataset, pair: tuple[str, ...]) -> bool:
    """Whether these are longitude and latitude in degrees. A dimension without a coordinate only counts."""
    in_degrees = pair[0] in ds.variables and units_of(ds, pair[0]) in (None, "degrees")
    return in_degrees and bool(detect_geographic(ds, pair))


def _graph(
    spatial: Lattice, labels: np.ndarray, variable: xr.DataArray
) -> tuple[sparse.csr_array, list[str]]:
    name, notes = spatial.dims[0], []
    links = (
        graphs.read_adjacency(spatial.adjacency)
        if spatial.edges is None
        else graphs.read_edges(spatial.edges)
    )
    order = np.arange(len(labels))
    if links.sources is None:
        if variable.size == len(labels) == max(variable.shape):
            codes, distinct = factorize(variable.values.ravel())
            order = find(name, labels, distinct)[codes]
            notes.append(f"The adjacency has no labels; it was taken to follow the order of {name}.")
        else:
            notes.append(
                f"The adjacency has no labels; it was taken to follow the sorted labels of {name} "
                f"({examples(labels)})."
            )
    adjacency = graphs.connect(name, links, labels, order)
    if np.any(links.weights != 1):
        notes.append("The adjacency's weights were ignored: any positive weight makes two areas neighbours.")
    return adjacency, notes


def _pieces(adjacency: sparse.csr_array) -> list[str]:
    sizes = np.bincount(connected_components(adjacency, directed=False)[1])
    islands, pieces = np.count_nonzero(sizes == 1), np.count_nonzero(sizes > 1)
    notes = []
    if islands:
        subject = "1 area is an island" if islands == 1 else f"{islands:,} areas are islands"
        notes.append(f"{subject}, with no neighbours.")
    if pieces > 1:
        notes.append(f"The graph falls into {pieces:,} separate pieces{', besides islands' * bool(islands)}.")
    return notes
