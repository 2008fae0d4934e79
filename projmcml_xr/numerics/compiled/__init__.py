"""The inner loops of the sparse solver, which numba compiles on first use and keeps on disk if it can.

They are plain loops over arrays that their callers make, and they release the interpreter's lock. Each module
is imported when it is first named, so a fit that needs none of them does not wait for numba.
"""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name.startswith("_"):
        raise AttributeError(name)
    return importlib.import_module(f"{__name__}.{name}")
