"""Where the command starts, on the standard library alone.

Importing any part of ``projmcml_xr`` imports xarray, to register the accessor. So this folder is also
installed as a top-level package, and help and usage errors need not wait for that.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from .parser import parse
from .status import Status, say


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = parse(arguments)
    try:
        with _terminable():
            from projmcml_xr.front.command.running import run

            return run(args)
    except KeyboardInterrupt as stop:
        kept = " Run the same command to resume from the store." if getattr(args, "store", None) else ""
        say("interrupted", f"Earlier results are unchanged.{kept}")
        return Status.TERMINATED if isinstance(stop, _Terminated) else Status.INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain of it again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Status.IO_FAILURE


class _Terminated(KeyboardInterrupt):
    """SIGTERM, as a batch system sends at its time limit."""


@contextlib.contextmanager
def _terminable() -> Iterator[None]:
    """Let SIGTERM unwind the stack, so that a partial output is removed and workers are stopped."""

    def terminate(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
