"""Running work on whichever dask scheduler is active, without its tasks and BLAS competing for cores."""

import contextlib
import ctypes
import functools
import os
import pickle
import platform
import socket
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
from dask.delayed import Delayed
from dask.task_spec import DataNode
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


# distributed warns of a graph above 10 MB, so larger values travel in pieces.
PIECE_BYTES = 4_000_000


def active_client() -> Any:
    """The ``distributed.Client`` that dask would use, or None."""
    if "distributed" not in sys.modules or inside_task():
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def task(function: Callable[..., Any], *arguments: Any, name: str | None = None) -> Delayed:
    """A lazy call. Arguments that are not lazy already are passed whole, never searched or hashed."""
    key = f"{(name or getattr(function, '__name__', 'call')).strip('_<>')}-{uuid.uuid4().hex}"
    opaque = [each if isinstance(each, Delayed) else _Box(each) for each in (process(), function, *arguments)]
    return dask.delayed(_call, name="call")(*opaque, dask_key_name=key)


def share(value: Any) -> Delayed:
    """Make a value available to many tasks, sending it to a cluster once.

    It is submitted rather than scattered: the scheduler can rebuild a submitted value when a worker dies.
    """
    if isinstance(value, Delayed):
        return value
    client = active_client()
    if client is not None:
        import cloudpickle

        packed = cloudpickle.dumps(value)
        if len(packed) > PIECE_BYTES // 16:
            cuts = range(0, len(packed), PIECE_BYTES)
            pieces = [client.persist(task(bytes, packed[cut : cut + PIECE_BYTES])) for cut in cuts]
            return client.persist(task(_unpack, *pieces))
    return _literal(value)


def compute(tasks: Sequence[Delayed]) -> list[Any]:
    """Run tasks side by side, each with one BLAS thread so that cores are not oversubscribed."""
    if inside_task():
        return list(dask.compute(*tasks, scheduler="synchronous"))
    with one_blas_thread():
        return list(dask.compute(*tasks))


def persist(tasks: Sequence[Delayed]) -> list[Delayed]:
    """Run tasks and hold their results where they were computed."""
    if active_client() is not None:
        return list(dask.persist(*tasks))
    return [_literal(result) for result in compute(tasks)]


class _Box:
    """Hides a value from dask, which would otherwise look for tasks inside tuples, lists and dataclasses."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _literal(value: Any) -> Delayed:
    """As data rather than a task: the scheduler would read blocks ahead while they waited for a task."""
    key = f"value-{uuid.uuid4().hex}"
    return Delayed(key, {key: DataNode(key, value)})


def _call(*opaque: Any) -> Any:
    launcher, function, *arguments = (each.value if isinstance(each, _Box) else each for each in opaque)
    limit_worker(launcher)
    with inside_task.enter():
        return function(*arguments)


def _unpack(*pieces: bytes) -> Any:
    return pickle.loads(b"".join(pieces))
