"""The plain arrays in which data reaches the numerics."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# What is stored of a fitted object: arrays, JSON values, and lists and dicts of them.
Stored = dict[str, Any]


@dataclass(frozen=True)
class Rows:
    """A block of complete rows, possibly none.

    Attributes
    ----------
    response : (n,) float64
        Counts, successes or measurements. NaN where rows are only to be predicted.
    trials : (n,) float64
        Binomial trials; ones for other families. For a family that differs between rows they are records,
        as `families/records.py` describes.
    offset : (n,) float64
        The formula's offsets plus the logarithm of the exposure.
    design : (n, p) float64
        The formula's columns, in the user's units.
    sites : (n, k) float64
        Euclidean coordinates (three, in km, on the sphere), or one column with each area's index.
        In a model without a field each row is a site of its own, numbered by its position.
    position : (n,) int64
        Where each row lies in the flattened input.
    weights : (n,) float64
        What multiplies each row's log density; ones unless the model has weights.
    inputs : (n, l) float64
        What the formula's random terms read, one column to each `Input`. Then what the fields read besides
        `sites`: covariates, times, and the sites of fields on other coordinates.
    """

    response: Array
    trials: Array
    offset: Array
    design: Array
    sites: Array
    position: Array
    weights: Array
    inputs: Array

    def __len__(self) -> int:
        return len(self.response)

    @property
    def tries(self) -> Array:
        """The number of trials."""
        return self.trials["number"] if self.trials.dtype.names else self.trials

    def __getitem__(self, index: Array | slice) -> "Rows":
        return Rows(*(getattr(self, field.name)[index] for field in fields(self)))

    @staticmethod
    def at(sites: Array) -> "Rows":
        """Rows that are only places, at which to evaluate a basis."""
        ones, nothing = np.ones(len(sites)), sites[:, :0]
        return Rows(np.nan * ones, ones, 0 * ones, nothing, sites, np.arange(len(sites)), ones, nothing)

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """Stack blocks of rows into one."""
        return Rows(
            *(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Rows))
        )
