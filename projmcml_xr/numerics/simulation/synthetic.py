"""Simulated data on the unit square, made in tiles that each have random streams of their own."""

from dataclasses import dataclass

import numpy as np

from ...errors import DataError
from ..families import Family
from ..rows import Array
from ..running import SYNTHETIC_STREAM, generator
from .fields import GriddedField

Tile = tuple[slice, ...]

TILE_SIDE = 512
SITES, COVARIATES, FIELD, RESPONSE = range(4)


@dataclass(frozen=True)
class Layout:
    """Uniform points, if `shape` is (n,), or a raster's cells; and the covariates there."""

    shape: tuple[int, ...]
    covariates: int
    from_coordinates: bool
    seed: int

    @property
    def tile_shape(self) -> tuple[int, ...]:
        if len(self.shape) == 1:
            return (min(self.shape[0], TILE_SIDE**2),)
        width = min(self.shape[1], TILE_SIDE**2 // min(self.shape[0], TILE_SIDE))
        return min(self.shape[0], TILE_SIDE**2 // width), width

    @property
    def whole(self) -> Tile:
        return tuple(slice(0, size) for size in self.shape)

    def stream(self, purpose: int, tile: Tile = ()) -> np.random.Generator:
        return generator(self.seed, SYNTHETIC_STREAM, purpose, *(cut.start for cut in tile))

    def sites(self, tile: Tile) -> tuple[Array, Array]:
        """y and x, which broadcast to the tile's shape."""
        if len(tile) == 1:
            y, x = self.stream(SITES, tile).random((2, tile[0].stop - tile[0].start))
            return y, x
        y, x = ((np.arange(c.start, c.stop) + 0.5) / n for c, n in zip(tile, self.shape, strict=True))
        return y[:, None], x

    def design(self, tile: Tile) -> Array:
        """The covariates, (p, *tile)."""
        if self.from_coordinates:
            return np.array(np.broadcast_arrays(*self.sites(tile)[::-1]))
        return self.stream(COVARIATES, tile).random((self.covariates, *(c.stop - c.start for c in tile)))


@dataclass(frozen=True)
class Truth:
    """A model with its field drawn. The field is `scale` times a function of place, or a value by cell."""

    layout: Layout
    field: GriddedField | Array
    scale: float
    family: Family
    intercept: float
    beta: Array
    nugget: float
    trials: int

    @property
    def names(self) -> tuple[str, ...]:
        """Of the layers of `tile`."""
        covariates = (f"x{index + 1}" for index in range(len(self.beta)))
        return ("z", *covariates, "field", "link", *(("y", "x") if len(self.layout.shape) == 1 else ()))

    def tile(self, tile: Tile) -> list[Array]:
        """Every variable on one tile."""
        sites, design = self.layout.sites(tile), self.layout.design(tile)
        rng = self.layout.stream(RESPONSE, tile)
        unit = self.field.at(*sites, rng) if isinstance(self.field, GriddedField) else self.field[tile]
        field = np.multiply(self.scale, unit, order="C")
        link = field + self.intercept
        for coefficient, column in zip(self.beta, design, strict=True):
            link += coefficient * column
        if self.nugget:
            link += rng.normal(0, np.sqrt(self.nugget), link.shape)
        if self.family.support == "counts" and link.max() > 35:
            raise DataError(
                f"The linear predictor reaches {link.max():.0f}, which is too large for a count. "
                "Lower the intercept, beta or the field's variance."
            )
        response = self.family.sample(rng, np.array(self.trials), link)
        return [response, *design, field, link, *(sites if len(tile) == 1 else ())]
