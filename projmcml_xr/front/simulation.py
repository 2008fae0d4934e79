"""Data sets from stated parameters."""

import inspect
import math
import operator
import uuid
from collections.abc import Sequence
from numbers import Real
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from ..errors import DataError
from ..execution.scheduler import share
from ..labelled.arguments import checked_count, checked_seed
from ..labelled.space import graphs
from ..labelled.tables import tiling
from ..numerics import simulation
from ..numerics.families import Family, find_family
from ..numerics.rows import Array
from ..numerics.simulation import FIELD, GriddedField, Layout, Mixture, Truth
from .description.wording import CONVENTIONS, described, origin

EXACT_SITES = 3000
EAGER_CELLS = 2**22
LATTICE_ENTRIES = 100_000_000
# What to do about a parameter that the family lacks.
_OWNERS = {
    "dispersion": "Use 'negative_binomial' or 'beta_binomial', or a nugget.",
    "power": "Use family='tweedie'.",
    "df": "Use family='student_t'.",
    "zero_probability": "Use family='zero_inflated_poisson' or 'zero_inflated_negative_binomial'.",
}


def simulate(
    n: int | None = None,
    *,
    shape: tuple[int, int] | None = None,
    lattice: bool = False,
    family: str = "poisson",
    link: str | None = None,
    intercept: float = 0.0,
    beta: Sequence[float] = (1.0, 1.0),
    sigma2: float = 1.0,
    phi: float = 0.2,
    nu: float = 2.5,
    nugget: float = 0.0,
    tau: float = 6.0,
    rank: int = 400,
    dispersion: float | None = None,
    power: float | None = None,
    df: float | None = None,
    zero_probability: float | None = None,
    trials: int = 1,
    covariates: str = "uniform",
    chunks: Any = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Simulate g(E[z]) = intercept + Xβ + field on the unit square.

    Parameters
    ----------
    n : int, optional
        The number of uniform points, over the dimension ``site``.
    shape : (int, int), optional
        Instead, the size of a raster over ``y`` and ``x``.
    lattice : bool
        Give the raster the field Mδ with δ ~ N(0, (τM′QM)⁻¹) in place of a Matérn one. M holds the leading
        Moran eigenvectors of the rook graph, off the covariates and, unless `intercept` is 0, the constant.
    family, link : str
        As for a fit.
    intercept : float
    beta : sequence of float
        One coefficient for each covariate.
    sigma2, phi, nu : float
        The Matérn field's variance, range and smoothness.
    nugget : float
        The variance of an independent effect at each site, which is in ``link`` but not in ``field``.
    tau : float
        The lattice field's precision.
    rank : int
        Its number of eigenvectors.
    dispersion : float, optional
        For the families that have one; 1 by default.
    power, df, zero_probability : float, optional
        For the Tweedie, Student's t and the zero-inflated families; 1.5, 5 and 0.2 by default.
    trials : int
        For the binomial and the beta-binomial.
    covariates : {"uniform", "coordinates"}
        Independent uniforms on (0, 1), or x and y.
    chunks : int, tuple or mapping, optional
        Make the result lazy, with these chunks. Above four million cells it is lazy anyway. The values
        depend on neither the chunks nor the scheduler.
    seed : int, optional
        If None, one is drawn and recorded. For many sites or cells, another processor's rounding can give
        another field from the same seed.

    Returns
    -------
    xarray.Dataset
        The response ``z``, the covariates ``x1``, ``x2``, ..., the coordinates ``x`` and ``y``, the true
        ``field`` and ``link``, and ``trials`` unless it is 1. The parameters are in its attributes.

    Raises
    ------
    DataError
        If an argument cannot be used, or is set for the other kind of field.

    Notes
    -----
    Up to 3,000 sites the Matérn field is exact. Beyond that it is drawn on a grid of up to 2,048 cells a
    side and interpolated, with covariances right to 0.002σ² for any range. What is too fine for the grid is
    put back as independent noise, so sites within five of its cells are less correlated than they should be,
    by at most the attribute ``unresolved_variance``: under 1e-6 by default, and 0.006 at ``nu=0.5``.
    """
    coefficients, seed = _coefficients(beta, covariates), checked_seed(seed)
    layout = Layout(_shape(n, shape, lattice), len(coefficients), covariates == "coordinates", seed)
    own = {"dispersion": dispersion, "power": power, "df": df, "zero_probability": zero_probability}
    found, trials = _family(family, link, own, trials), checked_count("trials", trials, 1)
    intercept, nugget = _number("intercept", intercept), _number("nugget", nugget, least=0)
    sigma2, phi, tau = _number("sigma2", sigma2, least=0), _positive("phi", phi), _positive("tau", tau)
    nu = math.inf if isinstance(nu, Real) and nu == math.inf else _positive("nu", nu)
    rank = checked_count("rank", rank, 1)
    _refuse_unused(
        lattice, {"sigma2": sigma2, "phi": phi, "nu": nu} if lattice else {"tau": tau, "rank": rank}
    )
    field: GriddedField | Array
    if lattice:
        field, scale = _lattice_field(layout, rank, constant=intercept != 0), tau**-0.5
        stated: dict[str, Any] = {"tau": tau, "rank": rank}
    else:
        field, scale = _matern_field(layout, nu, phi), sigma2**0.5
        unresolved = field.unresolved if isinstance(field, GriddedField) else 0.0
        stated = {"sigma2": sigma2, "phi": phi, "nu": nu, "unresolved_variance": unresolved}
    stated |= {"intercept": intercept, "nugget": nugget, "covariates": covariates}
    stated |= {"beta": coefficients.tolist()} if len(coefficients) else {}
    stated |= {each.name: getattr(found, each.name) for each in found.parameters(1.0)}
    stated |= {"trials": trials} if found.support == "successes" else {}
    stated |= origin(seed)
    ds = _dataset(Truth(layout, field, scale, found, intercept, coefficients, nugget, trials), chunks)
    return described(
        ds, {"Conventions": CONVENTIONS, "family": found.name, "link": found.link_name, **stated}
    )


def _matern_field(layout: Layout, nu: float, phi: float) -> GriddedField | Array:
    rng, size = layout.stream(FIELD), math.prod(layout.shape)
    if size <= EXACT_SITES:
        sites = np.column_stack([each.ravel() for each in np.broadcast_arrays(*layout.sites(layout.whole))])
        return simulation.exact_field(sites, nu, phi, rng).reshape(layout.shape)
    mixture = Mixture.of(nu, phi)
    spacing = np.array([0.5 / math.sqrt(size) if len(layout.shape) == 1 else 1 / max(layout.shape)])
    for cells in (128, 256, 512, 1024, 2048):
        fine = mixture.between(0, simulation.RESOLVED / cells)
        lost = (fine.weights @ fine.terms(spacing)).item()  # of the correlation between neighbours
        if mixture.unresolved(cells) < simulation.NEGLIGIBLE or (cells >= 512 and lost < 1e-3):
            break
    if lost > 0.05:
        raise DataError(
            f"With phi={phi:g} and nu={nu:g} the field is too fine to simulate at {size:,} sites: the "
            f"correlation of neighbours would be {lost:.2f} too low. Raise phi or nu, or use fewer sites."
        )
    return GriddedField.draw(mixture, cells, rng)


def _lattice_field(layout: Layout, rank: int, constant: bool) -> Array:
    size = math.prod(layout.shape)
    if size * min(rank, size) > LATTICE_ENTRIES or size <= layout.covariates + 1:
        raise DataError(
            f"A lattice needs more cells than coefficients, and rank times cells of at most "
            f"{LATTICE_ENTRIES:,}; this one has {size:,} cells and rank {rank:,}. Change the shape or rank."
        )
    columns = np.ones((layout.covariates + constant, *layout.shape))
    for tile in tiling.tiles(layout.shape, layout.tile_shape):
        columns[(slice(layout.covariates), *tile)] = layout.design(tile)
    adjacency = graphs.grid_adjacency([np.ones(side - 1, bool) for side in layout.shape], "rook")
    field = simulation.moran_field(adjacency, columns.reshape(-1, size).T, rank, layout.stream(FIELD))
    return field.reshape(layout.shape)


def _dataset(truth: Truth, chunks: Any) -> xr.Dataset:
    layout = truth.layout
    lazy = chunks is not None or math.prod(layout.shape) > EAGER_CELLS
    dims = ("site",) if len(layout.shape) == 1 else ("y", "x")
    layers = _lazy_layers(truth) if lazy else _layers(truth)
    ds = xr.Dataset({name: (dims, layer) for name, layer in zip(truth.names, layers, strict=True)})
    if truth.trials != 1:
        ds["trials"] = xr.full_like(ds.z, truth.trials, dtype=int)
    if chunks is not None:
        try:
            sizes = dict(zip(dims, chunks, strict=True)) if isinstance(chunks, tuple | list) else chunks
            wanted = ds.chunk(sizes).z.chunks
            # On a cluster, dask would otherwise shuffle the blocks through the workers' disks.
            ds = ds.copy(data={name: ds[name].data.rechunk(wanted, method="tasks") for name in ds})
        except (TypeError, ValueError, ArithmeticError) as error:
            raise DataError(f"chunks={chunks!r} does not suit the dimensions {dims} ({error}).") from None
    for name in truth.names[1:] if lazy else ():
        ds[name].encoding["compressors"] = None  # random digits do not compress, and trying doubles the time
    ds.z.attrs["long_name"] = "simulated response"
    if len(dims) == 1:
        return ds.set_coords(["x", "y"])
    y, x = layout.sites(layout.whole)
    return ds.assign_coords(y=y[:, 0], x=x)


def _layers(truth: Truth) -> list[Array]:
    layers = [np.empty(truth.layout.shape) for _ in truth.names]
    for tile in tiling.tiles(truth.layout.shape, truth.layout.tile_shape):
        for layer, values in zip(layers, truth.tile(tile), strict=True):
            layer[tile] = values
    return layers


def _lazy_layers(truth: Truth) -> list[Any]:
    """One task makes every variable of a tile."""
    shape, sizes = truth.layout.shape, truth.layout.tile_shape
    chunks = tiling.chunks(shape, sizes)
    places, shared, token = list(np.ndindex(*map(len, chunks))), share(truth), uuid.uuid4().hex
    source = f"simulate-{token}"
    tiles = zip(places, tiling.tiles(shape, sizes), strict=True)
    making: Any = {(source, *at): (operator.methodcaller("tile", tile), shared.key) for at, tile in tiles}
    needs: list[Any] = [shared]
    graph = HighLevelGraph.from_collections(source, making, dependencies=needs)
    layers = []
    for index, name in enumerate(f"{name}-{token}" for name in truth.names):
        picking: Any = {(name, *at): (operator.itemgetter(index), (source, *at)) for at in places}
        extended = HighLevelGraph({**graph.layers, name: picking}, {**graph.dependencies, name: {source}})
        layers.append(dask.array.Array(extended, name, chunks, meta=np.empty((0,) * len(shape))))
    return layers


def _shape(n: Any, shape: Any, lattice: Any) -> tuple[int, ...]:
    if (n is None) == (shape is None):
        raise DataError("Give either n, for points, or shape=(ny, nx), for a raster or a lattice.")
    if not isinstance(lattice, bool | np.bool_) or (lattice and shape is None):
        raise DataError("lattice must be True or False, and a lattice needs shape=(ny, nx).")
    if shape is None:
        return (checked_count("n", n, 1),)
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise DataError(f"shape must be (ny, nx), not {shape!r}.")
    return tuple(checked_count("Each side of shape", side, 1) for side in shape)


def _refuse_unused(lattice: bool, unused: dict[str, float]) -> None:
    """Refuse the parameters of the other kind of field, unless they are at their defaults."""
    defaults = inspect.signature(simulate).parameters
    for name, value in unused.items():
        if value != defaults[name].default:
            kind = (
                "a lattice, set by tau and rank" if lattice else "a Matérn field, set by sigma2, phi and nu"
            )
            raise DataError(f"{name}={value:g} has no effect on {kind}. Leave it out, or change lattice.")


def _coefficients(beta: Any, covariates: Any) -> Array:
    values = np.array([_number("Each of beta", each) for each in np.atleast_1d(np.array(beta, object))])
    if covariates not in ("uniform", "coordinates"):
        raise DataError(f"covariates must be 'uniform' or 'coordinates', not {covariates!r}.")
    if covariates == "coordinates" and len(values) != 2:
        raise DataError(f"With the coordinates as covariates, beta needs 2 values, not {len(values)}.")
    return values


def _family(name: str, link: str | None, values: dict[str, Any], trials: Any) -> Family:
    family = find_family(name, link)
    if family.hurdle:
        raise DataError(
            f"The {name} family has two linear predictors, and simulate states one. Multiply a binomial "
            "simulation by a positive one, or use the simulate method of a fit."
        )
    if family.support != "successes" and checked_count("trials", trials, 1) != 1:
        raise DataError(f"trials is for family='binomial' or 'beta_binomial', not {name!r}.")
    transforms = {each.name: each.transform for each in family.parameters(1.0)}
    given = {key: _number(key, value) for key, value in values.items() if value is not None}
    for key, value in given.items():
        if key not in transforms:
            raise DataError(f"The {name} family has no {key}. {_OWNERS[key]}")
        if not math.isfinite(transforms[key].working(value)):
            raise DataError(f"{key} must be {transforms[key].domain}, not {values[key]!r}.")
    return family.at(**given)


def _number(name: str, value: Any, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value) or value < least:
        bound = f" of at least {least:g}" if math.isfinite(least) else ""
        raise DataError(f"{name} must be a finite number{bound}, not {value!r}.")
    return float(value)


def _positive(name: str, value: Any) -> float:
    if _number(name, value) <= 0:
        raise DataError(f"{name} must be positive, not {value!r}.")
    return float(value)
