"""The progress of a write, judged by the chunks that have arrived, and so alike on every scheduler."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

import xarray as xr

from ...execution import progress
from ...execution.stores import Place
from .manifest import count_chunks

# Seconds between looks at the store. Where listing it is slow, they grow to twenty times what a look takes.
INTERVAL = 0.5


@contextlib.contextmanager
def watched(tree: xr.DataTree, place: Place, wanted: bool | None) -> Iterator[None]:
    """Show a bar while the lazy variables of `tree` are written to the zarr store at `place`."""
    blocks = {
        f"{node.path}/{name}".strip("/"): array.data.npartitions
        for node in tree.subtree
        for name, array in node.data_vars.items()
        if array.chunks
    }
    bar = progress.bar(wanted if blocks else False, "writing", max(blocks.values(), default=0))
    if isinstance(bar, progress.Silent):
        yield
        return
    # One task yields a block of every variable, so one variable stands for all.
    array, finished = place / max(blocks, key=blocks.__getitem__), threading.Event()
    watcher = threading.Thread(target=_watch, args=(array, bar, finished), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()
        bar.close()


def _watch(array: Place, bar: Any, finished: threading.Event) -> None:
    pause, last = INTERVAL, False
    while not last:
        last, start = finished.wait(pause), time.monotonic()
        with contextlib.suppress(OSError):  # the write itself reports a store that fails
            bar.update(count_chunks(array) - bar.n)
        pause = max(INTERVAL, 20 * (time.monotonic() - start))
