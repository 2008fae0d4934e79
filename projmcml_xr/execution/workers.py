"""The workers that hold a cube: this process's threads, or a dask cluster."""

import operator
import shutil
import sys
import tempfile
import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
import dask.threaded
import numpy as np
import zarr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key

from ..errors import DataError
from ..numerics.workers import Call, Held, Shelf, Workers
from .checkpoints import Checkpoints
from .scheduler import active_client, as_task, inside_task, is_serial, sent_ahead
from .stores import Place, explained_failure

if TYPE_CHECKING:
    from distributed import Client, Future

# Where a store of checkpoints has the draws of a cube until its fit is finished.
SHELVES = "shelves"


def _array(store: Any, name: str, shape: tuple[int, ...], chunks: tuple[int, ...]) -> zarr.Array:
    """Any that is there is opened. Draws do not compress."""
    try:
        return zarr.open_array(store, path=name, mode="r+")
    except FileNotFoundError:
        return zarr.create_array(
            store, name=name, shape=shape, chunks=chunks, dtype="float32", compressors=None, fill_value=np.nan
        )


class Scratch:
    """A shelf in dask's temporary directory, which goes when the shelf does.

    A cluster's workers are sent its address. Any other copy gets its values, and so can outlive it.
    """

    def __init__(self, shape: tuple[int, ...], chunks: tuple[int, ...]) -> None:
        self.folder = Path(
            tempfile.mkdtemp(prefix="projmcml-", dir=dask.config.get("temporary-directory", None))
        )
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        self.array, self.shape = _array(self.folder, "draws", shape, chunks), shape

    def __getitem__(self, index: Any) -> Any:
        with explained_failure(Place.of(self.folder)):
            return self.array[index]

    def __setitem__(self, index: Any, values: Any) -> None:
        with explained_failure(Place.of(self.folder)):
            self.array[index] = values

    def __reduce__(self) -> tuple[Any, ...]:
        return _itself, (self.array if active_client() is not None else self[...],)


def _itself(value: object) -> object:
    return value


@dataclass
class ThreadWorkers(Workers):
    """Shelves of more than `memory` bytes go to disk, as do all those of a fit with `checkpoints`."""

    memory: float
    checkpoints: Checkpoints | None

    def run(self, calls: Sequence[Call], first: int = 0, total: int | None = None) -> list[Held]:
        """The graph is written out, since optimising one would take longer than a small cube's tasks do."""
        if len(calls) == 1 or inside_task() or is_serial():
            return super().run(calls)
        graph = {
            ("cube", index): Task(("cube", index), partial(_as_task, function, *arguments))
            for index, (function, arguments) in enumerate(calls)
        }
        return list(dask.threaded.get(graph, list(graph)))

    def shelf(self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...]) -> Shelf:
        if self.checkpoints is not None:
            with explained_failure(self.checkpoints.place):
                return _array(self.checkpoints.location(SHELVES), name, shape, chunks)
        return (
            super().shelf(name, shape, chunks)
            if 4 * np.prod(shape) <= self.memory
            else Scratch(shape, chunks)
        )


class _Share:
    """One thread's share of some calls, as a task. Its `future` exists once it has been sent."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.future: Future | None = None


@dataclass(frozen=True)
class _Promised:
    """The result of a call."""

    share: _Share
    index: int


@dataclass
class ClusterWorkers(ThreadWorkers):
    """Every value is the result of a task, so the scheduler can make it again if its worker dies.

    The scheduler spends milliseconds on each task and each graph. So a thread gets its share of the slabs as
    one task, and tasks wait until something is fetched, to go as one graph.
    """

    client: "Client"
    _tasks: dict[str, Task] = field(default_factory=dict)
    _homes: dict[str, list[str]] = field(default_factory=dict)
    _inputs: dict[Key, "Future"] = field(default_factory=dict)
    _wanted: weakref.WeakValueDictionary[str, _Share] = field(default_factory=weakref.WeakValueDictionary)

    @property
    def count(self) -> int:
        return max(len(self.client.nthreads()), 1)

    @cached_property
    def _threads(self) -> list[list[str]]:
        """For each thread of the cluster, its worker's address. One with no workers yet has any."""
        found = sorted(self.client.nthreads().items())
        return [[address] for address, count in found for _ in range(count)] or [[]]

    def run(self, calls: Sequence[Call], first: int = 0, total: int | None = None) -> list[Held]:
        found: list[Held] = []
        threads = np.arange(first, first + len(calls)) * len(self._threads) // (total or len(calls))
        for thread in np.unique(threads):
            own = [call for call, each in zip(calls, threads, strict=True) if each == thread]
            key = f"{getattr(own[0][0], '__name__', 'cube').strip('_')}-{uuid.uuid4().hex}"
            functions = [function for function, _ in own]
            arguments = (List(*map(self._argument, each)) for _, each in own)
            self._tasks[key] = Task(key, partial(_in_turn, functions), *arguments)
            self._homes[key] = self._threads[thread]
            self._wanted[key] = share = _Share(key)
            found += [_Promised(share, index) for index in range(len(own))]
        return found

    def _argument(self, held: Held) -> object:
        if isinstance(held, _Promised):
            self._argument(held.share.future)
            return Task(None, operator.getitem, TaskRef(held.share.key), held.index)
        if not isinstance(held, sys.modules["distributed"].Future):
            return DataNode(None, held)
        self._inputs[held.key] = held  # the scheduler must keep it until the graph is sent
        return TaskRef(held.key)

    def fetch(self, held: Sequence[Held]) -> list[Any]:
        self._send_tasks()
        values = self.client.gather(
            [each.share.future if isinstance(each, _Promised) else each for each in held]
        )
        pairs = zip(held, values, strict=True)
        return [value[each.index] if isinstance(each, _Promised) else value for each, value in pairs]

    def _send_tasks(self) -> None:
        if wanted := dict(self._wanted):
            layer = MaterializedLayer(self._tasks, {"workers": self._homes.get, "allow_other_workers": True})
            name = f"cube-{uuid.uuid4().hex}"
            futures = self.client.get(HighLevelGraph({name: layer}, {name: set()}), list(wanted), sync=False)
            for share, future in zip(wanted.values(), futures, strict=True):
                share.future = future
        self._tasks, self._homes, self._inputs = {}, {}, {}
        self._wanted.clear()
        vars(self).pop("_threads", None)  # workers may come and go

    def send(self, value: object) -> Held:
        sent = sent_ahead(value)
        return self.client.compute(sent) if isinstance(sent, Delayed) else sent

    def shelf(self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...]) -> Shelf:
        return super().shelf(name, shape, chunks) if self.checkpoints is not None else Scratch(shape, chunks)

    def check_shared_folder(self) -> None:
        """The workers write the draws, and the client must find them."""
        if self.checkpoints is not None:
            return
        probe = Scratch((1,), (1,))
        if not all(self.client.run(Path.exists, probe.folder).values()):
            raise DataError(
                f"The cluster's workers cannot see {probe.folder.parent}, where a cube's draws would go. "
                "Pass a store= that they share, or set dask's temporary-directory to a shared folder."
            )


def _as_task(function: Callable[..., object], *arguments: Held) -> object:
    with as_task():
        return function(*arguments)


def _in_turn(functions: list[Callable[..., object]], *arguments: list[Held]) -> list[object]:
    with as_task():
        return [function(*own) for function, own in zip(functions, arguments, strict=True)]
