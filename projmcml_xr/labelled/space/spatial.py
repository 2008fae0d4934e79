"""The two ways to say where the rows lie, at points or on the areas of a graph, and the way to say when."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from ...errors import DataError
from ...numerics.priors.base import FIELD_KINDS
from ...numerics.processes import PROCESSES
from ..arguments import checked_count, checked_flag

PRIORS = ("moran", "bym2", "leroux")

_NUGGET_ALONE = (
    "nugget=True goes with neither time= nor varying=. Add a group to the formula instead: (1|site) for an "
    "effect that lasts, or (1|site:year) for a new one at each visit."
)


@dataclass(frozen=True, init=False, repr=False)
class Time:
    """Makes a `Matern` or a `Lattice` change over time.

    Parameters
    ----------
    name : str
        The variable or coordinate that gives each row's time, as numbers, dates or cftime. One step is the
        smallest gap between the data's times, and monthly dates are even steps.
    process : {"ar1", "iid", "rw"}
        The changing field has the variance ``sigma2_time``, and is correlated by ``rho`` over one step; or it
        is new at each time; or it takes independent steps of that variance.
    persistent : bool
        Whether there is also a field that does not change. Both have the same range. A random walk always
        has one, which is where it starts.

    Examples
    --------
    >>> Time("year", "iid", persistent=False)
    Time('year', 'iid', persistent=False)
    """

    name: str
    process: Literal["ar1", "iid", "rw"]
    persistent: bool

    def __init__(
        self, name: str, process: Literal["ar1", "iid", "rw"] = "ar1", *, persistent: bool = True
    ) -> None:
        if not isinstance(name, str):
            raise DataError(
                f"Time takes the name of a variable, as in Time('year'), not a {type(name).__name__}."
            )
        if not isinstance(process, str) or process not in PROCESSES:
            raise DataError(f"process must be one of {tuple(PROCESSES)}, not {process!r}.")
        vars(self).update(name=name, process=process, persistent=checked_flag("persistent", persistent))

    def __repr__(self) -> str:
        return (
            f"Time({', '.join([repr(self.name), repr(self.process), *_changed(self, {'persistent': True})])})"
        )


@dataclass(frozen=True, init=False, repr=False)
class Across:
    """Makes a `Matern` or a `Lattice` a few latent fields, which several responses share.

    Level j has the field Σₖ λⱼₖwₖ(s), for independent fields wₖ of unit variance and one range. The loadings
    λ take the place of ``sigma2``. They are lower triangular, with a positive diagonal.

    Parameters
    ----------
    name : str
        The dimension or the variable that gives each row's level, such as its species.
    factors : int, optional
        How many latent fields there are; by default as many as levels.

    Examples
    --------
    >>> Across("species", factors=2)
    Across('species', factors=2)
    """

    name: str
    factors: int | None

    def __init__(self, name: str, factors: int | None = None) -> None:
        if not isinstance(name, str):
            raise DataError(
                f"Across takes the name of a variable, as in Across('species'), not a {type(name).__name__}."
            )
        vars(self).update(
            name=name, factors=None if factors is None else checked_count("factors", factors, 1)
        )

    def __repr__(self) -> str:
        return f"Across({', '.join([repr(self.name), *_changed(self, {'factors': None})])})"


@dataclass(frozen=True, init=False, repr=False)
class Matern:
    """A Gaussian field over points, with Matérn correlation in √(2ν)·d/φ.

    Parameters
    ----------
    *coords : str
        Names of one to three coordinates, longitude first. With none, they are found by their CF
        attributes or usual names.
    nu : "auto", float or "estimate"
        The smoothness ν > 0. 0.5 is the exponential correlation and ``inf`` is exp(−d²/2φ²). With "auto" it
        is 2.5, unless the likelihood plainly calls for 0.5, for a nugget, or for further fields with ν = 0.5,
        named ``rough`` and ``broad``. It is plain 2.5 if the fit is given a rank, a projection, a fixed
        ``phi`` or ``method="park-haran"``.
    geographic : bool, optional
        Whether the coordinates are longitude and latitude. Distance is then the chord through the Earth
        and φ is in km; otherwise φ is in the coordinates' units. Detected by default.
    nugget : bool, optional
        Whether each distinct site also has an independent effect. By default only ``nu="auto"`` may add one.
    restricted : bool
        Whether the field is projected off the covariates.
    anisotropic : bool
        Whether the range is φ√ratio along an axis, and φ/√ratio across it. The axis lies at ``angle`` degrees
        anticlockwise from the first of two coordinates, or from east in a region of longitude and latitude.
    time : Time, optional
        Adds a field that changes over time, with the same range.
    varying : str or sequence of str
        Covariates whose coefficients are fields too, with the same range. The formula gives their means.
    across : Across, optional
        Makes it several fields, which the levels of a variable share.

    Examples
    --------
    >>> Matern("lon", "lat", nu=0.5)
    Matern('lon', 'lat', nu=0.5)
    """

    coords: tuple[str, ...]
    nu: float | Literal["auto", "estimate"]
    geographic: bool | None
    nugget: bool | None
    restricted: bool
    anisotropic: bool
    time: Time | None
    varying: tuple[str, ...]
    across: Across | None

    def __init__(
        self,
        *coords: str,
        nu: float | Literal["auto", "estimate"] = "auto",
        geographic: bool | None = None,
        nugget: bool | None = None,
        restricted: bool = False,
        anisotropic: bool = False,
        time: Time | None = None,
        varying: str | Sequence[str] = (),
        across: Across | None = None,
    ) -> None:
        _check_names("Matern", coords)
        if len(coords) > 3:
            raise DataError(f"Matern takes one to three coordinates, not {len(coords)}.")
        by_data = isinstance(nu, str) and nu in ("auto", "estimate")
        if not by_data and (isinstance(nu, bool) or not isinstance(nu, Real) or not float(nu) > 0):
            raise DataError(
                f"nu must be a positive number, such as 0.5, 2.5 or inf, or 'auto' or 'estimate', not {nu!r}."
            )
        if geographic and len(coords) not in (0, 2):
            raise DataError("geographic=True needs two coordinates: longitude, then latitude.")
        vars(self).update(
            coords=coords,
            nu=nu if by_data else float(nu),
            geographic=None if geographic is None else checked_flag("geographic", geographic),
            nugget=None if nugget is None else checked_flag("nugget", nugget),
            restricted=checked_flag("restricted", restricted),
            anisotropic=checked_flag("anisotropic", anisotropic),
            time=_checked_time(time),
            varying=_checked_varying(varying),
            across=_checked_across(across),
        )
        if nugget and (time or self.varying):
            raise DataError(_NUGGET_ALONE)
        _check_shared([self])

    def __repr__(self) -> str:
        nugget = False if self.nugget is False and self.nu != "auto" else None  # it then says nothing
        defaults: dict[str, object] = {
            "nu": "auto",
            "geographic": None,
            "nugget": nugget,
            "restricted": False,
        }
        defaults |= {"anisotropic": False, "time": None, "varying": (), "across": None}
        return f"Matern({', '.join([*map(repr, self.coords), *_changed(self, defaults)])})"

    def _changed(self, **changes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other


class FieldOf(Matern):
    """A field over points whose law is the subclass of `Field` with this `kind`. See docs/architecture.md."""

    kind: str

    def __init__(
        self, kind: str, *coords: str, time: Time | None = None, varying: str | Sequence[str] = ()
    ) -> None:
        if kind not in FIELD_KINDS:
            raise DataError(f"No field has the kind {kind!r}. Define its class first.")
        super().__init__(*coords, nu=np.inf, time=time, varying=varying)
        vars(self).update(kind=kind)

    def __repr__(self) -> str:
        options = _changed(self, {"time": None, "varying": ()})
        return f"FieldOf({', '.join([*map(repr, (self.kind, *self.coords)), *options])})"


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Lattice:
    """A field over areas, on the graph that joins neighbours.

    Parameters
    ----------
    *dims : str
        The axes of a grid; or the one dimension or variable that gives each row's area. The areas'
        neighbours then come from `adjacency`, from `edges`, or else from the polygons of a GeoDataFrame.
    adjacency : optional
        A square matrix (dense, sparse, DataFrame or DataArray), a dict from each area to its neighbours, a
        libpysal ``W`` or ``Graph``, or the path of a GAL file. Any positive weight makes two areas
        neighbours. Labels are matched to the data's; a matrix without them follows the data's order.
    edges : optional
        Pairs of neighbours' labels: a list, a (k, 2) array, a DataFrame with two columns or a Dataset with
        two variables. Areas in no pair are islands.
    contiguity : {"rook", "queen"}
        Whether polygons, or cells of a grid, are neighbours across sides only, or across corners too.
    restricted : bool, optional
        Whether the field is projected off the covariates. By default it is for the Moran prior alone, which
        is otherwise projected off the constant.
    prior : {"bym2", "leroux", "moran"}, optional
        An effect for every area, with ``sigma2`` and a ``mixing`` of spatial and independent variation; or
        the graph's smoothest patterns, with the precision ``tau``. By default it is BYM2, unless the fit asks
        for what only the Moran basis has: a reduced rank, ``method="park-haran"`` or ``tau``.
    time : Time, optional
        Adds a field with the same prior that changes over time.
    across : Across, optional
        Makes it several fields, which the levels of a variable share.

    Examples
    --------
    >>> Lattice("county", edges=[("Ashe", "Wilkes"), ("Wilkes", "Surry")])
    Lattice('county', edges=<list>)
    """

    dims: tuple[str, ...]
    adjacency: Any
    edges: Any
    contiguity: Literal["rook", "queen"]
    restricted: bool | None
    prior: Literal["moran", "bym2", "leroux"] | None
    time: Time | None
    across: Across | None

    def __init__(
        self,
        *dims: str,
        adjacency: Any = None,
        edges: Any = None,
        contiguity: Literal["rook", "queen"] = "rook",
        restricted: bool | None = None,
        prior: Literal["moran", "bym2", "leroux"] | None = None,
        time: Time | None = None,
        across: Across | None = None,
    ) -> None:
        _check_names("Lattice", dims)
        if not 1 <= len(dims) <= 3:
            raise DataError(
                "Lattice takes one to three names, as in Lattice('y', 'x') or Lattice('county', edges=...)."
            )
        if contiguity not in ("rook", "queen"):
            raise DataError(f"contiguity must be 'rook' or 'queen', not {contiguity!r}.")
        if prior is not None and (not isinstance(prior, str) or prior not in PRIORS):
            raise DataError(f"prior must be 'moran', 'bym2' or 'leroux', not {prior!r}.")
        if adjacency is not None and edges is not None:
            raise DataError("Give either adjacency or edges, not both.")
        if adjacency is not None or edges is not None:
            if len(dims) > 1:
                raise DataError("With adjacency or edges, name only the variable that gives each row's area.")
            if contiguity != "rook":
                raise DataError(
                    "contiguity applies to grids and polygons. Leave it out with adjacency or edges."
                )
        vars(self).update(
            dims=dims,
            adjacency=adjacency,
            edges=edges,
            contiguity=contiguity,
            restricted=None if restricted is None else checked_flag("restricted", restricted),
            prior=prior,
            time=_checked_time(time),
            across=_checked_across(across),
        )
        _check_shared([self])

    def __repr__(self) -> str:
        graphs = {"adjacency": self.adjacency, "edges": self.edges}
        given = [f"{name}=<{type(graph).__name__}>" for name, graph in graphs.items() if graph is not None]
        options = _changed(
            self, {"contiguity": "rook"} | dict.fromkeys(("restricted", "prior", "time", "across"))
        )
        return f"Lattice({', '.join([*map(repr, self.dims), *given, *options])})"


Spatial = Matern | Lattice | Mapping[str, Matern | Lattice] | bool | None


def named_fields(spatial: Spatial) -> dict[str, Matern | Lattice]:
    """The fields that ``spatial=`` asks for. One that is given alone has an empty name."""
    if spatial is None or isinstance(spatial, bool | np.bool_):
        return {"": Matern()} if spatial is None or spatial else {}
    if isinstance(spatial, Matern | Lattice):
        return {"": spatial}
    if not isinstance(spatial, Mapping):
        raise DataError(
            "spatial must be a Matern or a Lattice, such as Matern('x', 'y'), a dict of them by name, or "
            f"False for no field, not a {type(spatial).__name__}."
        )
    if not spatial:
        raise DataError("spatial={} names no field. For a model without one, pass spatial=False.")
    for name, each in spatial.items():
        if not isinstance(name, str) or not re.fullmatch(r"\w([\w .-]*\w)?", name):
            raise DataError(
                f"A field's name goes into its parameters' names, so it must be a few words, not {name!r}."
            )
        if not isinstance(each, Matern | Lattice):
            raise DataError(f"spatial[{name!r}] must be a Matern or a Lattice, not a {type(each).__name__}.")
    _check_together(spatial)
    return dict(spatial)


def _check_together(fields: Mapping[str, Matern | Lattice]) -> None:
    _check_shared(list(fields.values()))
    points = [each for each in fields.values() if isinstance(each, Matern)]
    nuggets, varying = sum(bool(each.nugget) for each in points), [x for each in points for x in each.varying]
    if nuggets > 1:
        raise DataError(
            "Only one field can have a nugget. For effects at other sites, add a group such as (1|site)."
        )
    if nuggets and (varying or any(each.time for each in fields.values())):
        raise DataError(_NUGGET_ALONE)
    if twice := [name for name in varying if varying.count(name) > 1]:
        raise DataError(f"The coefficient of {twice[0]!r} varies with two fields. Name it in only one.")


def _check_shared(fields: Sequence[Matern | Lattice]) -> None:
    """Refuse what cannot stand beside fields that several responses share."""
    if len(names := {each.across.name for each in fields if each.across}) > 1:
        raise DataError(f"Every Across of a model must name one variable, not {sorted(names)}.")
    for each in fields if names else ():
        if each.restricted or (isinstance(each, Lattice) and each.prior == "moran"):
            raise DataError(
                "across= cannot be combined with restricted=True or prior='moran'. Leave that out."
            )
        if isinstance(each, Matern) and each.nugget:
            raise DataError(
                "across= cannot be combined with nugget=True. Add a group to the formula instead, such as "
                "(1|site) or (1|site:species)."
            )
        if isinstance(each, Matern) and each.varying and each.across:
            raise DataError("across= cannot be combined with varying= in one field. Name a field for each.")


def _checked_across(across: object) -> Across | None:
    if not isinstance(across, Across | None):
        example = across if isinstance(across, str) else "species"
        raise DataError(
            f"across must be an Across, as in across=Across({example!r}), not a {type(across).__name__}."
        )
    return across


def _check_names(owner: str, names: tuple[str, ...]) -> None:
    for name in names:
        if not isinstance(name, str):
            raise DataError(
                f"{owner} takes names of variables, one by one as in {owner}('x', 'y'), "
                f"not a {type(name).__name__}."
            )
    if len(set(names)) < len(names):
        raise DataError(f"{owner} was given a name twice in {names}. Name each variable once.")


def _checked_time(time: Any) -> Time | None:
    if not isinstance(time, Time | None):
        example = time if isinstance(time, str) else "year"
        raise DataError(f"time must be a Time, as in time=Time({example!r}), not a {type(time).__name__}.")
    return time


def _checked_varying(varying: Any) -> tuple[str, ...]:
    names = (varying,) if isinstance(varying, str) else varying
    if not isinstance(names, list | tuple) or not all(isinstance(each, str) for each in names):
        raise DataError(f"varying takes the name of a covariate, or a list of them, not {varying!r:.60}.")
    _check_names("varying", tuple(names))
    return tuple(names)


def _changed(spatial: Matern | Lattice | Time | Across, defaults: dict[str, Any]) -> list[str]:
    return [
        f"{name}={value!r}" for name, usual in defaults.items() if (value := vars(spatial)[name]) != usual
    ]
