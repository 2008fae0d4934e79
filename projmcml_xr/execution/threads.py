"""Keeping BLAS threads and dask tasks from competing for the same cores."""

import contextlib
import ctypes
import functools
import os
import platform
import socket
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be found)

    return ThreadpoolController()


class _TaskMarker(threading.local):
    """Whether this thread is running one of our tasks, where further work must stay serial."""

    depth = 0

    def __call__(self) -> bool:
        return self.depth > 0

    @contextlib.contextmanager
    def enter(self) -> Iterator[None]:
        self.depth += 1
        try:
            yield
        finally:
            self.depth -= 1


inside_task = _TaskMarker()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """One BLAS thread for a while. The limit is process-wide, so tasks leave it to their launcher."""
    if inside_task():
        yield
        return
    with _controller().limit(limits=1, user_api="blas"):
        yield


@contextlib.contextmanager
def one_blas_pool() -> Iterator[None]:
    """Let only NumPy's BLAS use threads.

    SciPy's wheels bring a second BLAS, and the two pools' idle threads would spin on each other's cores.
    """
    extra = [each["filepath"] for each in _controller().info() if "scipy.libs" in each["filepath"]]
    with _controller().select(filepath=extra).limit(limits=1):
        yield


def limit_worker(launcher: tuple[str, int]) -> None:
    """Give a cluster's worker process one BLAS thread for good: dask supplies the parallelism there.

    `launcher` is the `process` that sent the task, whose own threads are not a task's to change.
    """
    if launcher != process():
        _limit_once()


def process() -> tuple[str, int]:
    """Tells this process from others, on any machine."""
    return socket.gethostname(), os.getpid()


@functools.cache
def _limit_once() -> None:
    _reuse_memory()
    _controller().limit(limits=1, user_api="blas")


def _reuse_memory() -> None:
    """Let glibc keep small freed arrays.

    A dask nanny sets MALLOC_TRIM_THRESHOLD_ to 64 kB. Every temporary in a pass then comes from fresh pages,
    which more than doubles its time.
    """
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 * 2**20)
        ctypes.CDLL(None).mallopt(trim_threshold, 64 * 2**20)
