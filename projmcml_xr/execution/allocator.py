"""Lets a cluster's worker reuse freed arrays while it runs this package's tasks, or a whole fit.

A dask nanny starts its worker with MALLOC_TRIM_THRESHOLD_ at 64 kB. Every temporary in a pass then comes from
fresh pages, which doubles its time. That variable also fixes glibc's thresholds at known values, so
they can be put back exactly when the last task ends. No other process is touched.
"""

import contextlib
import ctypes
import os
import platform
import sys
import threading
from collections.abc import Iterator

# mallopt's numbers for the thresholds, each with its variable and its value during a task. A thread's memory
# comes in heaps of 64 MB, and glibc unmaps an empty one unless the pad is as large, whatever the trim says.
_THRESHOLDS = {
    -3: ("MALLOC_MMAP_THRESHOLD_", 2**25),
    -1: ("MALLOC_TRIM_THRESHOLD_", 2**26),
    -2: ("MALLOC_TOP_PAD_", 2**26),
}
_GLIBC_DEFAULT = 2**17

_lock, _running = threading.Lock(), set[object]()


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    if not _in_a_nannys_worker():
        yield
        return
    with _lock:
        _running.add(token := object())
        _set_thresholds()
    try:
        yield
    finally:
        with _lock:
            _running.remove(token)
            _set_thresholds()


def _in_a_nannys_worker() -> bool:
    if "distributed" not in sys.modules or not os.environ.get("MALLOC_TRIM_THRESHOLD_", "").isdigit():
        return False
    try:
        return bool(sys.modules["distributed"].get_worker().nanny) and platform.libc_ver()[0] == "glibc"
    except ValueError:  # this is no worker's thread
        return False


def _set_thresholds() -> None:
    for number, (variable, raised) in _THRESHOLDS.items():
        own = int(os.environ.get(variable, _GLIBC_DEFAULT))
        ctypes.CDLL(None).mallopt(number, max(own, raised) if _running else own)
