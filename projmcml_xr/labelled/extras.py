"""The optional libraries for GIS data, which are imported only when such data appears."""

import importlib
from types import ModuleType


class MissingExtra(ImportError):
    """An optional library is needed. The message says how to install it."""


def geo(module: str) -> ModuleType:
    """A module of the ``geo`` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"This needs {module.partition('.')[0]}, from the 'geo' extra ({error}). "
            "Install it with: pip install 'projmcml-xr[geo]'"
        ) from error
