"""How a loop is compiled, and kept on disk where that is possible."""

import contextlib
import functools
import gc
import hashlib
import pickle
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding

# Sums may be reordered, so that they vectorise, but NaN keeps its meaning.
OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
# No loop makes an array or is called from C. Without the code for either, they compile in two thirds of the
# time.
OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True}
# A loop takes in code and constants from any file of this folder, but numba watches only the loop's own.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def loop(function: Callable[..., object]) -> Callable[..., Any]:
    """Compile a function on first use. It can be called from Python, and from another loop."""
    compiled: dict[tuple[object, ...], Callable[..., object]] = {}
    uncached = numba.njit(**OPTIONS)(function)

    @functools.wraps(function)
    def call(*arguments: object) -> object:
        kinds = tuple(map(_kind, arguments))
        if kinds not in compiled:
            compiled[kinds] = _cached(function, arguments) or uncached
        return compiled[kinds](*arguments)

    numba.extending.overload(call, jit_options=OPTIONS, strict=False)(lambda *_: function)
    return call


def _kind(argument: object) -> object:
    """What numba tells arguments apart by. Its own `typeof` takes longer than many loops do."""
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        return argument.dtype, argument.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return type(argument)


def _cached(function: Callable[..., object], arguments: tuple[object, ...]) -> Callable[..., object] | None:
    """The function compiled for these arguments through numba's cache, or None if that cannot be used.

    numba names its files after the function. With a name for each state of the sources, processor and kind of
    arguments, nothing stale is loaded, and processes that save at once, without a lock, save the same thing.
    """
    signature = tuple(map(numba.typeof, arguments))
    digest = hashlib.sha256(_SOURCES + f"{binding.get_host_cpu_name()}{signature}".encode())
    named = types.FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:12]}"
    # There may be no folder to write to, a full disk, or a file that a crash cut short.
    with contextlib.suppress(RuntimeError, OSError, EOFError, pickle.UnpicklingError), _without_collections():
        dispatcher = numba.njit(cache=True, **OPTIONS)(named)
        dispatcher.compile(signature)
        return dispatcher
    return None


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """The compiler makes millions of objects, and searching them for cycles takes a tenth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
