"""One run of the command: where it computes, and how its warnings and errors reach the user."""

import contextlib
import logging
import os
import re
import signal
import sys
import threading
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence

from ...errors import DataError, FitWarning
from ...labelled.extras import MissingExtra
from . import actions
from .parser import parse
from .status import Status, line, say

# The library's remedies name its arguments. These are their spellings as flags.
_FLAGS = {
    r"overwrite=True \(--overwrite\)": "--overwrite",
    r"\bgeographic=False( to Matern)?": "--planar",
    r"\b(geographic|nugget|anisotropic)=True": r"--\1",
    r"\b(encoding|delimiter|decimal|family|method|rank|prior)=('[^']*')": r"--\1 \2",
    r"\btext=\[('[^']*')\]": r"--text \1",
    r"(?<!')\b(group|delimiter|text|trials|exposure|weights)=(?=[ .,])": r"--\1",
    r"\bspatial=Matern\(('[^']*'), ('[^']*')\)": r"--coords \1 \2",
    r"\bspatial=Lattice\(('[^']*'), edges=\.\.\.\)": r"--lattice \1 --edges FILE",
    r"`(group|encoding|delimiter|decimal|text)`": r"--\1",
    r"\bspatial=False\b": "--no-field",
    r"\bopen_fit\(path, data=ds\)": "--data DATA",
    r"\bnew\.assign\((\w+)=([^()]*)\)": r"a variable \1 that holds \2",
    r"\bControl\((\w+)=\.\.\.\)": r"--control \1=...",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = parse(arguments)
    try:
        with _terminable():
            return _run(args)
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


def _run(args: Namespace) -> int:
    """Carry out parsed arguments, and turn every failure into one message and an exit status."""
    try:
        with _plain_warnings():
            actions.check_outputs(args)
            with _cluster(getattr(args, "scheduler", None), getattr(args, "workers", None)):
                return getattr(actions, args.command)(args)
    except BrokenPipeError:
        raise
    except Exception as error:
        if args.traceback:
            traceback.print_exc()
        status, message = _explained(error)
        say("error", message)
        return status


def _explained(error: Exception) -> tuple[Status, str]:
    if isinstance(error, DataError | MissingExtra):
        return Status.BAD_INPUT, _with_flags(str(error))
    if isinstance(error, OSError):
        where = f": {error.filename}" if error.filename else ""
        return Status.IO_FAILURE, f"{error.strerror or error}{where}"
    if type(error).__module__.startswith("distributed"):
        return Status.IO_FAILURE, f"The cluster failed: {error}"
    if isinstance(error, MemoryError):
        return Status.FAILURE, f"Out of memory. Lower --rank, or --control memory=BYTES. {error}"
    return Status.FAILURE, f"Unexpected {type(error).__name__}: {error}. Add --traceback to report it."


def _with_flags(message: str) -> str:
    for argument, flag in _FLAGS.items():
        message = re.sub(argument, flag, message)
    return message


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        _show_warnings_once()
        yield


def _show_warnings_once() -> None:
    """Each on one line, however many blocks of rows raise it."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            sys.stderr.write(line("warning", _with_flags(str(message))))

    warnings.simplefilter("always", FitWarning)
    warnings.showwarning = show


@contextlib.contextmanager
def _cluster(address: str | None, workers: int | None) -> Iterator[None]:
    """Make a cluster dask's scheduler, if one was asked for."""
    if address is None and workers is None:
        yield
        return
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        # distributed logs the traceback of each failure that it then raises.
        logger = logging.getLogger("distributed")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        if address is None:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                # The scheduler serves HTTP even without a dashboard, by default on a fixed port.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(Client(stack.enter_context(cluster))).run(_show_warnings_once)
        else:
            try:
                stack.enter_context(Client(address))
            except ValueError as error:
                raise DataError(f"--scheduler takes an address such as tcp://host:8786 ({error}).") from None
        yield
