"""The stored form of a fitted surface: JSON that names the arrays of one Dataset. No part of it is code.

The schema is in docs/format.md. It is written out here and in numerics/terms/stored.py, so that renaming a
field of a class cannot change it.
"""

import json
import math
import uuid
from dataclasses import dataclass, replace
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from ...errors import DataError
from ...numerics.bases.solved import READ_AT_ONCE
from ...numerics.calls import TermCall
from ...numerics.estimation.model import declared
from ...numerics.families import family_from
from ...numerics.parameters import Values
from ...numerics.prediction.separation import Separation
from ...numerics.prediction.surface import Surface, Widening
from ...numerics.terms.stored import stored_term, term_from
from ...numerics.workers import Shelf
from . import version_1, version_2, version_5
from .manifest import SHELVED

FORMAT_VERSION = 8
FORMAT_MARK, SPECIFICATION_MARK = "projmcml_format", "projmcml_specification"


def stored_surface(surface: Surface) -> dict[str, Any]:
    """The surface in the schema, with its arrays in place."""

    def at_one_theta(each: Surface) -> dict[str, Any]:
        return {"beta": each.psi.beta, "theta": each.theta, "delta": each.delta, "spread": each.spread}

    return {
        **surface.family.stored(),
        "scale": surface.scale,
        "whitening": surface.whitening,
        "rules": surface.rules,
        "widening": surface.widening and surface.widening._asdict(),
        "separation": surface.separation
        and {"root": surface.separation.root, "rate": surface.separation.rate},
        "terms": [
            stored_term(each) | {"root": root}
            for each, root in zip(surface.terms, surface.roots, strict=True)
        ],
        **at_one_theta(surface),
        "alternatives": [at_one_theta(each) | {"roots": list(each.roots)} for each in surface.alternatives],
    }


def surface_from(stored: dict[str, Any], calls: tuple[TermCall, ...]) -> Surface:
    """The inverse of `stored_surface`, given the formula's random terms."""
    by_label = {call.label: call for call in calls}
    terms, scale = tuple(term_from(each, by_label) for each in stored["terms"]), stored["scale"]

    # Before version 5 there were neither.
    rules, separation = stored.get("rules", 1), stored.get("separation")
    separation = separation and Separation(separation["root"], separation["rate"])

    def at_one_theta(own: dict[str, Any], roots: list[Any]) -> Surface:
        family, theta = family_from(stored), own["theta"]
        family = family.at(
            **{p.name: float(p.transform.natural(theta[p.name])) for p in family.parameters(scale)}
        )
        psi = Values(own["beta"], np.array([theta[each.name] for each in declared(terms, family, scale)]))
        shared = family, stored["whitening"], scale
        return Surface(terms, tuple(roots), *shared, psi, own["delta"], own["spread"], (), separation, rules)

    # Before version 4 there were none.
    others = tuple(at_one_theta(each, each["roots"]) for each in stored.get("alternatives", []))
    own, widening = at_one_theta(stored, [each["root"] for each in stored["terms"]]), stored.get("widening")
    return replace(own, alternatives=others, widening=widening and Widening(**widening))


def as_reopened(surface: Surface, calls: tuple[TermCall, ...]) -> Surface:
    """Laid out in memory as a reopened fit's is, so that the two round alike and predict identically."""
    return surface_from(unpack(*pack(stored_surface(surface), with_shelves=False)), calls)


def lazily(shelf: Shelf) -> dask.array.Array:
    """In the runs of times in which predictions read it."""
    times = max(READ_AT_ONCE // math.prod(shelf.shape[1:]), 1)
    meta, name = np.empty((0, 0, 0), np.float32), f"shelf-{uuid.uuid4().hex}"
    return dask.array.from_array(_Readable(shelf), (times, -1, -1), name, meta=meta)


@dataclass(frozen=True)
class _Readable:
    """What dask asks of an array."""

    dtype, ndim = np.dtype(np.float32), 3

    shelf: Shelf

    @property
    def shape(self) -> tuple[int, ...]:
        return self.shelf.shape

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self.shelf[index])


def pack(stored: Any, with_shelves: bool = True) -> tuple[Any, xr.Dataset]:
    """Strict JSON values, with each array moved to a Dataset and named by its path.

    A cube's coefficients go there lazily, or else stay where they are.
    """
    arrays: dict[str, Any] = {}

    def packed(value: Any, path: str) -> Any:
        if isinstance(value, dict):
            return {key: packed(each, f"{path}_{key}") for key, each in value.items()}
        if isinstance(value, list):
            return [packed(each, f"{path}_{index}") for index, each in enumerate(value)]
        if path.endswith(SHELVED):
            if not with_shelves:
                return value
            value = np.asarray(value[:]) if math.prod(value.shape) <= READ_AT_ONCE else lazily(value)
        elif not isinstance(value, np.ndarray):
            value = value.item() if isinstance(value, np.generic) else value
            return {"number": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value
        if not value.size:  # netCDF has no dimensions of length zero
            return {"empty": value.shape}
        name = path.lstrip("_")
        arrays[name] = ([f"{name}_axis{axis}" for axis in range(value.ndim)], value)
        return {"array": name}

    return packed(stored, ""), xr.Dataset(arrays)


def unpack(packed: Any, arrays: xr.Dataset) -> Any:
    """The inverse of `pack`."""
    match packed:
        case {"array": name} if name.endswith(SHELVED):
            return arrays[name].variable
        case {"array": name}:
            values = arrays[name].values
            return np.ascontiguousarray(values, dtype=values.dtype.newbyteorder("="))
        case {"empty": shape}:
            return np.empty(shape)
        case {"number": text}:
            return float(text)
        case dict():
            return {key: unpack(each, arrays) for key, each in packed.items()}
        case list():
            return [unpack(each, arrays) for each in packed]
    return packed


def read_stored(tree: xr.DataTree, where: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model and the surface of a stored fit, in the present schema whatever its own version."""
    version = tree.attrs.get(FORMAT_MARK)
    if not isinstance(version, int | np.integer):
        raise DataError(f"{where} is not a stored fit. Open data with open_data, and maps with xarray.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{where} has format version {version}, from a newer projmcml-xr "
            f"({tree.attrs.get('projmcml_version')}). This release reads up to version {FORMAT_VERSION}. "
            "Upgrade it."
        )
    stored = json.loads(tree.attrs[SPECIFICATION_MARK])
    model, surface = stored["model"], unpack(stored["surface"], tree["surface"].to_dataset())
    if version == 1:
        model, surface = version_1.migrated(model, surface, tree["estimates"].to_dataset())
    else:
        model = unpack(model, xr.Dataset())
    if version == 2:
        surface = version_2.migrated(surface)
    return version_5.migrated(model) if version <= 5 else model, surface
