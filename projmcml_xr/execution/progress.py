"""Progress bars, on standard error."""

import contextlib
import functools
import sys
import uuid
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Protocol

import dask.array
import dask.local
import dask.threaded
import numpy as np

from ..errors import DataError
from .scheduler import active_client

if TYPE_CHECKING:
    from tqdm import tqdm

# Seconds of work before a bar appears unasked.
PATIENCE = 2.0


class Bar(Protocol):
    """What work needs of a progress bar, which is tqdm's or a silent one."""

    def update(self, count: int = 1, /) -> object:
        """Count steps."""

    def set_postfix_str(self, text: str, /, refresh: bool = True) -> None:
        """Name the stage."""

    def close(self) -> None:
        """End the bar."""


class Silent:
    """Stands in for a bar that nobody would see."""

    def update(self, count: int = 1) -> None:
        """Count steps."""

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        """Name the stage."""

    def close(self) -> None:
        """End the bar."""


def bar(wanted: bool | None, description: str, total: int | None = None) -> "tqdm | Silent":
    """A bar if `wanted`; if that is None, one that appears once work is long and someone is watching."""
    if wanted not in (None, True, False):
        raise DataError(f"progress must be True, False or None, not {wanted!r}.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        return Silent()
    from tqdm import tqdm

    layout = None if total else "{desc}: {n} steps [{elapsed}{postfix}]"
    return tqdm(
        desc=description, total=total, delay=0 if wanted else PATIENCE, bar_format=layout, leave=bool(wanted)
    )


@contextlib.contextmanager
def counted(array: dask.array.Array, wanted: bool | None, description: str) -> Iterator[dask.array.Array]:
    """The same values, whose blocks each advance a bar when they are computed."""
    with contextlib.ExitStack() as stack:
        shown = stack.enter_context(contextlib.closing(bar(wanted, description, array.npartitions)))
        if isinstance(shown, Silent):
            yield array
            return
        name = f"counted-{uuid.uuid4().hex}"
        if (client := active_client()) is not None:
            client.subscribe_topic(name, lambda _: shown.update())
            stack.callback(client.unsubscribe_topic, name)
            array = array.map_blocks(_passed, functools.partial(_announce, name), name=name, meta=array)
        elif dask.base.get_scheduler() in (None, dask.threaded.get, dask.local.get_sync):
            array = array.map_blocks(_passed, shown.update, name=name, meta=array)
        yield array
        # A cluster's last messages may still be on their way, and plain processes send none.
        shown.update(shown.total - shown.n)
        shown.close()


def _passed(block: np.ndarray, count: Callable[[], object]) -> np.ndarray:
    count()
    return block


def _announce(topic: str) -> None:
    from distributed import get_worker

    get_worker().log_event(topic, "block")
