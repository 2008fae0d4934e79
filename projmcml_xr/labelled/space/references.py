"""What a grid mapping says of a reference system, which is read without pyproj, as that is optional."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..tables.marks import numbers
from .units import length_unit, spelled

if TYPE_CHECKING:
    import pyproj

# As JSON holds them, or as xarray does.
Attributes = Mapping[str, object] | Mapping[Hashable, object]

# The names under which GeoPackages and GeoTIFFs say that they have no reference system.
_UNDEFINED = r'(?i)\w+\["undefined|(LOCAL_CS|ENGCRS)\["(unknown|unnamed)?"'
# The attributes of a CF grid mapping that move a projected point when they change.
_PARAMETERS = (
    "(longitude|latitude)_of_(central_meridian|projection_origin)|straight_vertical_longitude_from_pole"
    "|grid_north_pole_l(ong|at)itude|north_pole_grid_longitude|standard_parallel|false_(east|north)ing"
    "|scale_factor_at_.*|azimuth_of_central_line|perspective_point_height|semi_major_axis|earth_radius"
)
# Parameters that agree to this precision are one number, stored once in float32 and once in float64.
_SAME_PARAMETER = 1e-6


@dataclass(frozen=True)
class Reference:
    """A coordinate reference system, as far as a grid mapping tells. None is unknown.

    `definition` holds the projection's method and parameters by name, which tell systems apart where a code
    is lacking.
    """

    geographic: bool | None = None
    epsg: int | None = None
    units: str | None = None
    definition: dict[str, str | list[float]] = field(default_factory=dict, compare=False)

    def conflict(self, other: "Reference") -> tuple[str, str] | None:
        """What each of two systems states where they differ; None if nothing shows that they do."""
        codes = [each.epsg or each.definition.get("code") for each in (self, other)]
        if all(codes):
            return None if str(codes[0]) == str(codes[1]) else (f"EPSG:{codes[0]}", f"EPSG:{codes[1]}")
        for key, ours in self.definition.items():
            theirs = other.definition.get(key, ours)
            if not _same(key, ours, theirs):
                return f"a system with {key} {ours}", f"one with {theirs}"
        return None


def read_mapping(attrs: Attributes) -> Reference:
    """What the attributes of a grid mapping tell."""
    wkt = str(attrs.get("crs_wkt") or attrs.get("spatial_ref") or "").strip()
    if is_undefined(wkt):
        return Reference()
    code = re.search(r'(?:AUTHORITY|ID)\["EPSG",\s*"?(\d+)"?\]\s*\]$', wkt)
    epsg, definition = int(code[1]) if code else None, _definition(attrs, wkt)
    # The axes' unit is the last one before any system of heights, or any shift of datum as with +towgs84.
    own = re.split(r"(?:VERT_?CS|VERTCRS|TARGETCRS)\[", wkt)[0]
    name, size = [("", "nan"), *re.findall(r'UNIT\["([^"]*)",\s*([\d.eE+-]+)', own)][-1]
    if "PROJCS[" in own or "PROJCRS[" in own:
        return Reference(False, epsg, length_unit(float(size)) if name else None, definition)
    angles = "grads" if spelled(name) == "grads" else None  # degrees go without saying
    if "grid_mapping_name" in attrs:
        return Reference(attrs["grid_mapping_name"] == "latitude_longitude", epsg, angles, definition)
    if "GEOGCS[" in own or "GEOGCRS[" in own:
        return Reference(not re.search("DERIVINGCONVERSION|ob_tran", own), epsg, angles, definition)
    return Reference(definition=definition)


def is_undefined(wkt: str) -> bool:
    """Whether well-known text only says that there is no reference system."""
    return re.match(_UNDEFINED, wkt) is not None


def crs_units(crs: "pyproj.CRS") -> str | None:
    """The units of a system's horizontal axes."""
    axis = crs.axis_info[0]
    return spelled(axis.unit_name) if crs.is_geographic else length_unit(axis.unit_conversion_factor)


def axis_attrs(crs: "pyproj.CRS | None") -> list[dict[str, str]]:
    """CF's attributes for the eastward and the northward coordinate in a system."""
    if crs is None:
        return [{"axis": "X"}, {"axis": "Y"}]
    unit = str(crs_units(crs))
    names, units = ["longitude", "latitude"], [unit.replace("us_ft", "US_survey_foot")] * 2
    if not crs.is_geographic:
        names = ["projection_x_coordinate", "projection_y_coordinate"]
    elif unit == "degrees":
        units = ["degrees_east", "degrees_north"]
    return [
        {"axis": axis, "standard_name": name, "units": own}
        for axis, name, own in zip("XY", names, units, strict=True)
    ]


def _definition(attrs: Attributes, wkt: str) -> dict[str, str | list[float]]:
    """CF's attributes and WKT's parameters. Each dialect has its own names, so only like meets like."""
    found: dict[str, str | list[float]] = {}
    if code := re.fullmatch(r"(?i:epsg:)?(\d+)", str(attrs.get("epsg_code", "")).strip()):
        found["code"] = code[1]
    if "grid_mapping_name" in attrs:
        found["grid_mapping_name"] = str(attrs["grid_mapping_name"])
    for key, value in attrs.items():
        if re.fullmatch(_PARAMETERS, str(key)) and (values := numbers(value)):
            found[str(key)] = sorted(set(values))
    if method := re.search(r'(PROJECTION|METHOD)\["([^"]+)"', wkt):
        found[f"WKT {method[1].lower()}"] = method[2].lower()
    for name, text in re.findall(r'PARAMETER\["([^"]+)",\s*([^,\]]+)', wkt):
        found.setdefault(f"WKT {name.lower()}", numbers(text))
    return found


def _same(key: str, ours: str | list[float], theirs: str | list[float]) -> bool:
    if isinstance(ours, str) or isinstance(theirs, str) or len(ours) != len(theirs):
        return ours == theirs
    gaps = np.subtract(ours, theirs)
    if re.search("longitude|meridian", key):
        gaps = (gaps + 180) % 360 - 180
    return bool(np.all(np.abs(gaps) <= _SAME_PARAMETER * np.maximum(1, np.abs([ours, theirs]).max(axis=0))))
