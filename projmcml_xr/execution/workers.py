"""The workers that hold a cube: this process's threads, or a dask cluster."""

import shutil
import sys
import tempfile
import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
import dask.threaded
import numpy as np
import zarr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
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


class _Promised:
    """The result of a task, whose `future` exists once it has been sent."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.future: Future | None = None


@dataclass
class ClusterWorkers(ThreadWorkers):
    """Every value is the result of a task, so the scheduler can make it again if its worker dies.

    Tasks wait until something is fetched. They then go as one graph, which costs the scheduler far less.
    """

    client: "Client"
    _tasks: dict[str, Task] = field(default_factory=dict)
    _places: dict[str, float] = field(default_factory=dict)
    _inputs: dict[Key, "Future"] = field(default_factory=dict)
    _wanted: weakref.WeakValueDictionary[str, _Promised] = field(default_factory=weakref.WeakValueDictionary)

    @property
    def count(self) -> int:
        return max(len(self.client.nthreads()), 1)

    def run(self, calls: Sequence[Call], first: int = 0, total: int | None = None) -> list[Held]:
        found: list[Held] = []
        for index, (function, arguments) in enumerate(calls, first):
            key = f"{getattr(function, '__name__', 'cube').strip('_')}-{uuid.uuid4().hex}"
            self._tasks[key] = Task(key, partial(_as_task, function), *map(self._argument, arguments))
            self._places[key] = index / (total or len(calls))
            self._wanted[key] = promised = _Promised(key)
            found.append(promised)
        return found

    def _argument(self, held: Held) -> object:
        if isinstance(held, _Promised) and held.future is None:
            return TaskRef(held.key)
        future = held.future if isinstance(held, _Promised) else held
        if not isinstance(future, sys.modules["distributed"].Future):
            return DataNode(None, held)
        self._inputs[future.key] = future
        return TaskRef(future.key)

    def fetch(self, held: Sequence[Held]) -> list[Any]:
        if wanted := dict(self._wanted):
            addresses = sorted(self.client.nthreads())
            homes = {key: addresses[int(place * len(addresses)) :][:1] for key, place in self._places.items()}
            layer = MaterializedLayer(self._tasks, {"workers": homes.get, "allow_other_workers": True})
            name = f"cube-{uuid.uuid4().hex}"
            futures = self.client.get(HighLevelGraph({name: layer}, {name: set()}), list(wanted), sync=False)
            for promised, future in zip(wanted.values(), futures, strict=True):
                promised.future = future
        self._tasks, self._places, self._inputs = {}, {}, {}
        self._wanted.clear()
        del wanted
        return list(
            self.client.gather([each.future if isinstance(each, _Promised) else each for each in held])
        )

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
