"""Many independent fits as dask work, saved as they finish."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..numerics.rows import Array
from . import progress
from .checkpoints import Checkpoints
from .runner import workers
from .scheduler import compute, share, task

# Replicates to a worker between saves. Each wave ends with workers idle, so it should not be too short.
WAVE = 8


def run_replicates(
    function: Callable[..., Array],
    arguments: Sequence[Any],
    count: int,
    *,
    as_tasks: bool,
    checkpoints: Checkpoints | None,
    prefix: str,
    done: dict[int, Array],
    bar: Any,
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


def _call(function: Callable[..., Array], index: int, arguments: tuple[Any, ...]) -> Array:
    return function(index, *arguments)
