"""The kinds of value that flags take."""

import argparse
from typing import Any


def either(group: Any, yes: str, if_yes: str, no: str, if_no: str) -> None:
    group.add_argument(f"--{yes}", action=_Either, nargs=0, const=True, metavar=f"--{no}", help=if_yes)
    group.add_argument(
        f"--{no}", action=_Either, nargs=0, const=False, metavar=f"--{yes}", dest=yes, help=if_no
    )


def value_of(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def count_of(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def delimiter_of(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


class _Pairs(argparse.Action):
    """Gathers NAME=VALUE into a dict. A name may hold '=' itself, as ``bs(x, df=5)[1]`` does."""

    def __call__(self, parser: Any, args: Any, values: Any, option: str | None = None) -> None:
        pairs = getattr(args, self.dest) or {}
        for text in values:
            name, _, value = (part.strip() for part in text.rpartition("="))
            if not name or not value:
                raise argparse.ArgumentError(self, f"must be NAME=VALUE, not {text!r}")
            if name in pairs:
                raise argparse.ArgumentError(self, f"{name!r} is given twice")
            pairs[name] = value_of(value)
        setattr(args, self.dest, pairs)


class _Either(argparse.Action):
    """One of two flags that exclude each other within a field. Its `metavar` names the other."""

    def __call__(self, parser: Any, args: Any, values: Any, option: str | None = None) -> None:
        if getattr(args, self.dest) not in (None, self.const):
            raise argparse.ArgumentError(self, f"not allowed with argument {self.metavar}")
        setattr(args, self.dest, self.const)


PAIRS: dict[str, Any] = {"action": _Pairs, "nargs": "+", "metavar": "NAME=VALUE"}
