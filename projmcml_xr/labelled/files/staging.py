"""Building a result out of sight, and putting it in place only once it is whole."""

import contextlib
import glob
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from ...execution.stores import METADATA, Place

STAGE = ".projmcml-partial-"
_COPIES_AT_ONCE = 8
# When one of zarr's writes fails, those under way go on and make their folders again. So a failed stage is
# removed until it has stayed away for this many seconds, at most so many times.
_QUIET, _SWEEPS = 0.2, 25


@contextlib.contextmanager
def staged(place: Place) -> Iterator[Place]:
    """Yield a hidden place to write to, which replaces `place` if the block ends without an error."""
    name = STAGE + uuid.uuid4().hex[:12]
    with _inside(place, place / name) if place.path is None else _beside(place.path, name) as stage:
        yield stage


@contextlib.contextmanager
def _beside(target: Path, name: str) -> Iterator[Place]:
    folder = target.with_name(name)
    folder.mkdir(parents=True)
    new, old = folder / "new", folder / f"old-{target.name}"
    try:
        with _swept_on_failure(folder):
            yield Place.of(new)
        if new.is_file():
            with new.open("r+b") as file:
                os.fsync(file.fileno())
        if not target.exists() or (new.is_file() and target.is_file()):
            new.replace(target)
        else:  # a rename cannot replace a directory
            target.rename(old)
            new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _swept_on_failure(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError:
        for _ in range(_SWEEPS):
            shutil.rmtree(folder, ignore_errors=True)
            time.sleep(_QUIET)
            if not folder.exists():
                break
        raise


def set_aside(target: Path) -> Path | None:
    """The earlier result at `target`, if a process was killed between moving it out and the new one in."""
    return next(target.parent.glob(f"{STAGE}*/old-{glob.escape(target.name)}"), None)


@contextlib.contextmanager
def _inside(place: Place, stage: Place) -> Iterator[Place]:
    """Stage a zarr result in a store that cannot rename, and then copy it up.

    The root's metadata goes first and comes back last, so that no reader takes a mixture for a result. If
    the copy is interrupted, the stage stays, and holds the new result whole.
    """
    try:
        yield stage
    except BaseException:
        with contextlib.suppress(OSError):
            stage.clear()
        raise
    old = place.files()
    place.delete(key for key in (METADATA, ".zmetadata", ".zgroup") if key in old)
    place.delete(key for key in place.files() if not key.startswith(STAGE))
    keys = [key for key in stage.files() if key != METADATA]
    batches = [keys[start : start + _COPIES_AT_ONCE] for start in range(0, len(keys), _COPIES_AT_ONCE)]
    for batch in (*batches, [METADATA]):
        values = {
            key: value for key, value in zip(batch, stage.get_many(batch), strict=True) if value is not None
        }
        if len(values) < len(batch):
            raise OSError("another process is writing to the same store")
        place.put(values)
    for child in place.children():
        if child.startswith(STAGE):
            (place / child).clear()
