"""The normal laws of terms' coefficients. Importing a kind of field makes it known to stored fits."""

from . import graph, moran, neighbours, projected, visits  # noqa: F401
