"""Running work on whichever dask scheduler is active, without its tasks and BLAS competing for cores."""

import contextlib
import functools
import os
import pickle
import sys
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import dask.local
import dask.system
import dask.threaded
from dask.delayed import Delayed
from dask.task_spec import DataNode
from threadpoolctl import LibController, ThreadpoolController

from .allocator import reusing_memory

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")


@functools.cache
def _blas() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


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


class _Limits:
    """Limits on BLAS threads that several threads may hold at once, and give up in any order.

    A library has one thread while anyone asks for that, and gets its own count back when the last has left.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = Counter[str]()
        self.before: dict[str, int] = {}

    @contextlib.contextmanager
    def one_thread(self, libraries: Sequence[LibController]) -> Iterator[None]:
        with self.lock:
            for each in libraries:
                if not self.holders[each.filepath]:
                    self.before[each.filepath] = each.num_threads
                self.holders[each.filepath] += 1
                # Set by every holder, since a limit on an OpenMP build holds for the calling thread only.
                _set_threads(each, 1)
        try:
            yield
        finally:
            with self.lock:
                for each in libraries:
                    self.holders[each.filepath] -= 1
                    if not self.holders[each.filepath]:
                        _set_threads(each, self.before[each.filepath])


def _set_threads(library: LibController, count: int) -> None:
    """From threadpoolctl 3.8, the thread that sets OpenBLAS's count shuts out all others until it lets go."""
    library.set_num_threads(count)
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


_limits = _Limits()


def _forget_threads() -> None:
    """A forked process has none of its parent's threads: not those that held limits, nor dask's idle ones.

    dask would hand them work and wait for ever. It makes new pools when it has none.
    """
    global _limits
    _limits = _Limits()
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def one_blas_thread() -> contextlib.AbstractContextManager[None]:
    """One BLAS thread for a while: dask supplies the parallelism."""
    return _limits.one_thread(_blas())


def one_blas_pool() -> contextlib.AbstractContextManager[None]:
    """Let only NumPy's BLAS use threads.

    SciPy's wheels bring a second BLAS, and the two pools' idle threads would spin on each other's cores.
    """
    return _limits.one_thread([each for each in _blas() if "scipy.libs" in each.filepath])


@contextlib.contextmanager
def as_task() -> Iterator[None]:
    """The conditions under which each of this package's tasks runs."""
    with one_blas_thread(), reusing_memory(), inside_task.enter():
        yield


# distributed warns of a graph above 10 MB, so larger values travel in pieces.
PIECE_BYTES = 4_000_000


def active_client() -> "Client | None":
    """The ``distributed.Client`` that dask would use, or None."""
    if "distributed" not in sys.modules or inside_task():
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def workers() -> int:
    """How many tasks can run at once."""
    client = active_client()
    return max(sum(client.nthreads().values()), 1) if client is not None else dask.system.CPU_COUNT


def task(function: Callable[..., object], *arguments: object, name: str | None = None) -> Delayed:
    """A lazy call. Arguments that are not lazy already are passed whole, never searched or hashed."""
    key = f"{(name or getattr(function, '__name__', 'call')).strip('_<>')}-{uuid.uuid4().hex}"
    opaque = [each if isinstance(each, Delayed) else _Box(each) for each in (function, *arguments)]
    return dask.delayed(_call, name="call")(*opaque, dask_key_name=key)


def share(value: object) -> Delayed:
    """Make a value available to many tasks, sending it to a cluster once."""
    value = value if isinstance(value, Delayed) else sent_ahead(value)
    return value if isinstance(value, Delayed) else _literal(value)


def sent_ahead(value: T) -> T | Delayed:
    """A `Delayed` that the cluster holds, if there is one and the value is large, and else the value.

    It is submitted rather than scattered: the scheduler can rebuild a submitted value when a worker dies.
    """
    if (client := active_client()) is not None:
        import cloudpickle

        packed = cloudpickle.dumps(value)
        if len(packed) > PIECE_BYTES // 16:
            cuts = range(0, len(packed), PIECE_BYTES)
            pieces = [client.persist(task(bytes, packed[cut : cut + PIECE_BYTES])) for cut in cuts]
            return client.persist(task(_unpack, *pieces))
    return value


def compute(tasks: Sequence[Delayed]) -> list[Any]:
    """Run tasks side by side, each with one BLAS thread so that cores are not oversubscribed."""
    if inside_task():
        return list(dask.compute(*tasks, scheduler=dask.local.get_sync))
    with one_blas_thread():
        return list(dask.compute(*tasks, scheduler=None if may_be_chosen() else dask.threaded.get))


def may_be_chosen() -> bool:
    """Whether the user may have set a scheduler. To find out, dask would wait to import distributed."""
    return "distributed" in sys.modules or bool(dask.config.get("scheduler", None))


def is_serial() -> bool:
    """Whether the user has asked dask for no threads."""
    return may_be_chosen() and dask.base.get_scheduler() is dask.local.get_sync


def persist(tasks: Sequence[Delayed]) -> list[Delayed]:
    """Run tasks and hold their results where they were computed."""
    if active_client() is not None:
        return list(dask.persist(*tasks))
    return [_literal(result) for result in compute(tasks)]


class _Box:
    """Hides a value from dask, which would otherwise look for tasks inside tuples, lists and dataclasses."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _literal(value: object) -> Delayed:
    """As data rather than a task: the scheduler would read blocks ahead while they waited for a task."""
    key = f"value-{uuid.uuid4().hex}"
    return Delayed(key, {key: DataNode(key, value)})


def _call(*opaque: Any) -> object:
    function, *arguments = (each.value if isinstance(each, _Box) else each for each in opaque)
    with as_task():
        return function(*arguments)


def _unpack(*pieces: bytes) -> object:
    return pickle.loads(b"".join(pieces))
