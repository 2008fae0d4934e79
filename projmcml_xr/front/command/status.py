"""What the command tells its caller, apart from the result."""

import enum
import sys


class Status(enum.IntEnum):
    """Exit codes. Pipelines depend on them, so they never change."""

    DONE = 0
    FAILURE = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    IO_FAILURE = 4
    INTERRUPTED = 130
    TERMINATED = 143


def line(kind: str, message: str) -> str:
    """A message on one line, in which names from users' files cannot steer the terminal."""
    text = " ".join(part.strip() for part in message.splitlines())
    shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    return f"projmcml: {kind}: {shown}\n"


def say(kind: str, message: str) -> None:
    """Write a message to standard error."""
    sys.stderr.write(line(kind, message))
