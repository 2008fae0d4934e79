"""Fits as dask work: the numerics' `Runner` for one, and many replicates, saved as they finish."""

import contextlib
import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar, TypeVarTuple

import dask.local
import dask.threaded
import numpy as np

from ..numerics.rows import Array
from ..numerics.running import Entry, Runner, Source
from ..numerics.workers import Held, Workers
from . import progress
from .allocator import reusing_memory
from .blocks import Blocks
from .checkpoints import Checkpoints
from .scheduler import (
    active_client,
    compute,
    inside_task,
    is_serial,
    one_blas_pool,
    one_blas_thread,
    share,
    task,
    workers,
)
from .workers import ClusterWorkers, ThreadWorkers

T = TypeVar("T")
R = TypeVar("R")
Arguments = TypeVarTuple("Arguments")

JOURNAL = "journal/"
# Work quicker than this, in seconds, is cheaper to repeat than to store.
WORTH_SAVING = 0.03
# Below this order, BLAS threads spend longer waiting for each other than they save.
THREADED_ORDER = 600


class _Journalled(Entry):
    def __init__(self, checkpoints: Checkpoints, name: str) -> None:
        self.checkpoints, self.name = checkpoints, name
        if (record := checkpoints.load(name)) is not None:
            self.stored = tuple(record[str(index)] for index in range(len(record)))
        self.began = time.perf_counter()

    def keep(self, *result: Array) -> tuple[Array, ...]:
        # In the layout that loading gives, so that a resumed fit rounds exactly as this one does.
        result = tuple(np.ascontiguousarray(each) for each in result)
        if time.perf_counter() - self.began > WORTH_SAVING:
            self.checkpoints.save(self.name, {str(index): each for index, each in enumerate(result)})
        return result


class ThreadRunner(Runner):
    """Runs dask tasks on this process's threads, even beside a cluster.

    It serves work whose data takes longer to send than to use, as the fronts of a sparse factor do.
    """

    def each(
        self, function: Callable[[T, *Arguments], R], items: Sequence[T], *arguments: *Arguments
    ) -> list[R]:
        if len(items) == 1 or inside_task():
            return super().each(function, items, *arguments)
        tasks = [task(function, item, *arguments) for item in items]
        with one_blas_thread():
            return list(
                dask.compute(*tasks, scheduler=dask.local.get_sync if is_serial() else dask.threaded.get)
            )

    def here(self) -> Runner:
        return self

    def workers(self) -> Workers:
        return ThreadWorkers(np.inf, None)


@dataclass
class DaskRunner(Runner):
    """Runs work on the active scheduler.

    With `checkpoints`, each costly result is journalled under a hash of what determines it. A fit is a
    deterministic function of its seed, so running it again replays the journal and goes on from its end.
    """

    memory: float
    checkpoints: Checkpoints | None = None
    bar: progress.Bar = field(default_factory=progress.Silent)
    _threads: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, memory: float, checkpoints: Checkpoints | None, bar: progress.Bar
    ) -> Iterator["DaskRunner"]:
        """A runner for one piece of work, which restores the BLAS threads and ends the bar."""
        if (client := active_client()) is not None:
            memory *= max(len(client.nthreads()), 1)
        runner = cls(memory, checkpoints, bar)
        with runner._threads, contextlib.closing(bar), reusing_memory():
            runner.expect(0)
            yield runner

    def each(
        self, function: Callable[[T, *Arguments], R], items: Sequence[T], *arguments: *Arguments
    ) -> list[R]:
        if len(items) == 1 or inside_task():
            return super().each(function, items, *arguments)
        shared = [share(argument) for argument in arguments]
        return compute([task(function, item, *shared) for item in items])

    def here(self) -> Runner:
        return ThreadRunner()

    def affords(self, size: float) -> bool:
        return size <= self.memory

    def hold(self, source: Source) -> Source:
        return source.keep() if isinstance(source, Blocks) else source

    def workers(self) -> Workers:
        if (client := active_client()) is None:
            return ThreadWorkers(self.memory, self.checkpoints)
        found = ClusterWorkers(self.memory, self.checkpoints, client)
        found.check_shared_folder()
        return found

    def held_blocks(self, source: Source) -> list[Held]:
        if (client := active_client()) is None:
            return super().held_blocks(source)
        if isinstance(source, Blocks) and not source.local:
            return list(client.compute(list(source.items)))
        return [client.compute(share(each)) for each in super().held_blocks(source)]

    def entry(self, key: Sequence[object]) -> Entry:
        if self.checkpoints is None or inside_task():
            return Entry()
        digest = hashlib.sha256()
        for part in key:
            digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        return _Journalled(self.checkpoints, JOURNAL + digest.hexdigest()[:32])

    def report(self, stage: str) -> None:
        self.bar.set_postfix_str(stage, refresh=False)
        self.bar.update()

    def expect(self, size: int) -> None:
        self._threads.close()
        if not inside_task():
            self._threads.enter_context(one_blas_thread() if size < THREADED_ORDER else one_blas_pool())


# Replicates to a worker between saves. Each wave ends with workers idle, so it should not be too short.
WAVE = 8


def run_replicates(
    function: Callable[..., Array],
    arguments: Sequence[object],
    count: int,
    *,
    as_tasks: bool,
    checkpoints: Checkpoints | None,
    prefix: str,
    done: dict[int, Array],
    bar: progress.Bar,
) -> Array:
    """``function(index, *arguments)`` for each index below `count`, stacked, less what is `done` or saved.

    Unless `as_tasks`, replicates run in turn and spread their own passes over the workers.
    """
    done = done | saved_replicates(checkpoints, prefix)
    missing = [index for index in range(count) if index not in done]
    bar.update(count - len(missing))
    unobserved = checkpoints is None and isinstance(bar, progress.Silent)
    size = (count if unobserved else WAVE * workers()) if as_tasks else 1
    shared = share(tuple(arguments)) if as_tasks and missing else None
    for start in range(0, len(missing), size):
        wave = missing[start : start + size]
        if as_tasks:
            results = compute([task(_call, function, index, shared, name="replicate") for index in wave])
        else:
            results = [function(wave[0], *arguments)]
        if checkpoints is not None:
            checkpoints.save(f"{prefix}{wave[0]:08d}", {"index": np.array(wave), "result": np.array(results)})
        done.update(zip(wave, results, strict=True))
        bar.update(len(wave))
    return np.array([done[index] for index in range(count)])


def saved_replicates(checkpoints: Checkpoints | None, prefix: str) -> dict[int, Array]:
    """By their index."""
    saved: dict[int, Array] = {}
    for name in checkpoints.names(prefix) if checkpoints else ():
        if checkpoints and (record := checkpoints.load(name)) is not None:
            saved.update(zip(record["index"].tolist(), record["result"], strict=True))
    return saved


def _call(function: Callable[..., Array], index: int, arguments: tuple[object, ...]) -> Array:
    return function(index, *arguments)
