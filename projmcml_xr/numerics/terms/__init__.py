"""The random terms of a model. Importing one that a formula can call makes it known to formulas."""

from . import groups, smooth  # noqa: F401
