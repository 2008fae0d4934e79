"""Names for variables that a format cannot hold as they are, and the way back from them."""

import json
import re

import xarray as xr

# A group's attribute: JSON that maps each name that was changed to the variable's own.
RENAMED = "projmcml_names"
# Where an underscore goes. In zarr each variable is a folder, which must be legal on Windows too, and must
# not be taken for metadata.
_ILLEGAL = {
    "zarr": re.compile(
        r'(?i)[<>:"/\\|?*\x00-\x1f]|^\.|[. ]$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)|zarr\.json$|$)'
    ),
    "netcdf": re.compile(r"[/\x00-\x1f\x7f]| $|^(?![\w\x80-\U0010ffff])"),
}


def with_legal_names(ds: xr.Dataset, format: str) -> xr.Dataset:
    """A Dataset that can be written as "zarr" or "netcdf", and that records the names that it had."""
    # Windows and macOS take folders whose names differ only in case for one.
    fold = str.casefold if format == "zarr" else str
    legal = {name: _ILLEGAL[format].sub("_", str(name)) for name in (*ds.variables, *ds.dims)}
    taken, changed = set[str](), {}
    for name in sorted(legal, key=lambda name: legal[name] != name):
        new = legal[name]
        while fold(new) in taken:
            new += "_"
        taken.add(fold(new))
        if new != name:
            changed[new] = name
    if not changed:
        return ds
    return ds.rename({name: new for new, name in changed.items()}).assign_attrs(
        {RENAMED: json.dumps(changed)}
    )


def with_own_names(ds: xr.Dataset) -> xr.Dataset:
    """The inverse of `with_legal_names`."""
    if RENAMED not in ds.attrs:
        return ds
    ds = ds.copy()
    changed = json.loads(ds.attrs.pop(RENAMED))
    return ds.rename({new: name for new, name in changed.items() if new in ds.variables or new in ds.dims})
