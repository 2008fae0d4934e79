"""A model's fields, settled against the training data, and where in the rows each finds what it reads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import xarray as xr

from ...errors import DataError
from ...numerics.rows import Stored
from ..formulas.kinds import Labelled
from ..space.areas import Areas
from ..space.locate import Locator, Nowhere, locate, locator_from_json
from ..space.points import Points
from ..space.spatial import Lattice, Matern, Spatial, named_fields
from ..space.systems import System
from ..space.timeline import Timeline


@dataclass(frozen=True)
class Sharing(Labelled):
    """The levels that share a field's `factors`. Its `unit` and its `anchors` are those of `Loadings`."""

    factors: int | None
    unit: float = 1.0
    anchors: tuple[int, ...] = ()

    def to_json(self) -> Stored:
        own = {"name": self.name, "levels": list(self.levels), "factors": self.factors, "unit": self.unit}
        return own | {"anchors": list(self.anchors)}

    @staticmethod
    def from_json(stored: Stored) -> "Sharing":
        own = int(stored["factors"]), float(stored["unit"]), tuple(map(int, stored["anchors"]))
        return Sharing(str(stored["name"]), tuple(stored["levels"]), *own)


@dataclass(frozen=True)
class FieldRecipe:
    """One field.

    Attributes
    ----------
    name : str
        Empty unless the model names its fields.
    varying : tuple of str
        The covariates whose coefficients vary with it.
    centres : mapping
        What is subtracted from any of those whose zero lies far from its values.
    asked : Matern, optional
        What the user gave, if this is a new fit's field over points.
    """

    name: str
    locator: Points | Areas
    time: Timeline | None = None
    varying: tuple[str, ...] = ()
    centres: Mapping[str, float] = field(default_factory=dict)
    asked: Matern | None = field(default=None, compare=False)
    across: Sharing | None = None

    @property
    def plain(self) -> bool:
        return self.time is None and not self.varying and self.across is None

    @property
    def has_nugget(self) -> bool:
        return isinstance(self.locator, Points) and bool(self.locator.nugget)

    def with_locator(self, **changes: object) -> Self:
        return replace(self, locator=replace(self.locator, **changes))  # type: ignore[arg-type]

    @property
    def layers_json(self) -> Stored:
        """Its time, varying coefficients and levels, each only if it has any. Stored fits hash this."""
        found = {
            "time": self.time and self.time.identity,
            "varying": list(self.varying),
            "centres": self.centres,
            "across": self.across and self.across.to_json(),
        }
        return {key: each for key, each in found.items() if each}

    def to_json(self) -> Stored:
        crs = self.locator.crs if isinstance(self.locator, Points) else None
        return {
            "name": self.name,
            "locator": self.locator.to_json(),
            "crs": crs and crs.to_json(),
            "time": self.time and self.time.to_json(),
            "varying": list(self.varying),
            "centres": dict(self.centres),
            **({"across": self.across.to_json()} if self.across else {}),
        }

    @staticmethod
    def from_json(stored: Stored) -> "FieldRecipe":
        locator = locator_from_json(stored["locator"])
        if isinstance(locator, Points) and stored["crs"]:
            locator = replace(locator, crs=System.from_json(stored["crs"]))
        centres = {str(name): float(each) for name, each in stored["centres"].items()}
        time = Timeline.from_json(stored["time"]) if stored["time"] else None
        across = Sharing.from_json(stored["across"]) if "across" in stored else None
        varying = tuple(map(str, stored["varying"]))
        return FieldRecipe(str(stored["name"]), locator, time, varying, centres, across=across)


@dataclass(frozen=True)
class Fields:
    """All of a model's, of which there may be none.

    `Rows.sites` holds the sites of the main `locator`. In `Rows.inputs`, after what the formula's random
    terms read, come the `varying` covariates, then the `timelines`, then the sites of the
    `other_locators`, and then any level `across` which fields are shared.
    """

    members: tuple[FieldRecipe, ...] = ()

    @staticmethod
    def of(ds: xr.Dataset, spatial: Spatial, dims: tuple[str, ...]) -> "Fields":
        """For a response on these dimensions."""
        members = []
        for name, each in named_fields(spatial).items():
            time = None if each.time is None else Timeline.of(each.time)
            across = Sharing(each.across.name, (), each.across.factors) if each.across else None
            own = FieldRecipe(name, locate(ds, each, dims), time, across=across)
            members.append(
                own if isinstance(each, Lattice) else replace(own, varying=each.varying, asked=each)
            )
        found = Fields(tuple(members))
        for time in found.timelines:
            if time.name in found.located:
                raise DataError(
                    f"{time.name!r} is both the time and a coordinate of the field. Name it only in Time."
                )
        if found.across and found.across.name in (*found.located, *(each.name for each in found.timelines)):
            raise DataError(
                f"{found.across.name!r} is in Across, so it cannot be a coordinate or the time too."
            )
        return found

    def __iter__(self) -> Iterator[FieldRecipe]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def locator(self) -> Locator:
        """That of the field with a nugget, or else of the first with the best claim to be the map."""

        def claim(field: FieldRecipe) -> tuple[bool, int]:
            coordinates = len(field.locator.variables) if isinstance(field.locator, Points) else 0
            return field.has_nugget, min(coordinates, 2)

        return max(self, key=claim).locator if self.members else Nowhere()

    @cached_property
    def other_locators(self) -> tuple[Points | Areas, ...]:
        """One for each further set of sites."""
        found: list[Points | Areas] = []
        for each in self:
            if not any(each.locator.has_sites_of(other) for other in (self.locator, *found)):
                found.append(each.locator)
        return tuple(found)

    @property
    def located(self) -> tuple[str, ...]:
        """The variables that place the rows."""
        locators = self.locator, *self.other_locators
        return tuple(dict.fromkeys(name for each in locators for name in each.variables))

    @cached_property
    def timelines(self) -> tuple[Timeline, ...]:
        """One for each variable that gives times. Fields that share it count its steps alike."""
        found: dict[str, Timeline] = {}
        for time in (each.time for each in self if each.time):
            found.setdefault(time.name, time)
        return tuple(found.values())

    @property
    def varying(self) -> tuple[str, ...]:
        return tuple(name for each in self for name in each.varying)

    @property
    def centres(self) -> dict[str, float]:
        return {name: centre for each in self for name, centre in each.centres.items()}

    @property
    def across(self) -> Sharing | None:
        """The first field's that has any. All have the same levels."""
        return next((each.across for each in self if each.across), None)

    def level_column(self, start: int) -> int:
        """That of the level in `Rows.inputs`, given the column at which the fields' inputs `start`."""
        return (
            start + len(self.varying) + len(self.timelines) + sum(each.width for each in self.other_locators)
        )

    def time_column(self, name: str, start: int) -> int:
        """That of the named time in `Rows.inputs`, given the column at which the fields' inputs `start`."""
        return start + len(self.varying) + [each.name for each in self.timelines].index(name)

    def site_columns(self, locator: Points | Areas, start: int) -> tuple[int, ...]:
        """The same for a locator's sites. There are none if those are the rows' own."""
        start += len(self.varying) + len(self.timelines)
        for each in self.other_locators:
            if locator.has_sites_of(each):
                return tuple(range(start, start + each.width))
            start += each.width
        return ()

    def prepare(self, ds: xr.Dataset) -> xr.Dataset:
        for each in (self.locator, *self.other_locators):
            ds = each.prepare(ds)
        return ds
