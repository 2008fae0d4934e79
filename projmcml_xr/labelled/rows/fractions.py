"""Telling small fractions from counts that packing has moved.

A count may lie a little off a whole number, and is then rounded. Between 0 and 1 that is not safe, because
rare rates and near-certain proportions lie there. So such a value is taken for 0 or 1 only if the variable
declares a packing that explains it, or if the column as a whole looks unpacked. Packing gives each count one
value and moves the larger counts too, whereas proportions vary and include exact zeros or ones.
"""

from dataclasses import dataclass

import numpy as np

from ...errors import DataError
from ...numerics.rows import Array
from ..tables.faults import counted

# A product such as proportion × trials can fall this far short of 1 by rounding in float32 alone.
PRODUCT_NOISE = 2 * float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Fractions:
    """The values of a column of counts that lie strictly between 0 and 1.

    Attributes
    ----------
    count, lower, upper : (2,)
        How many round to 0 and to 1, and the least and the greatest of each kind.
    exact : (2,) bool
        Whether 0 and 1 themselves occur.
    moved : bool
        Whether some value above 1 is not whole.
    """

    count: Array
    lower: Array
    upper: Array
    exact: Array
    moved: bool

    @staticmethod
    def of(values: Array, whole: Array) -> "Fractions":
        """Summarise one block's values, given what they were rounded to."""
        off = values[values != whole]
        kinds = [off[(off > 0) & (off < 0.5)], off[(off >= 0.5) & (off < 1 - PRODUCT_NOISE)]]
        return Fractions(
            np.array([len(each) for each in kinds]),
            np.array([each.min(initial=np.inf) for each in kinds]),
            np.array([each.max(initial=-np.inf) for each in kinds]),
            np.array([(values == 0).any(), (values == 1).any()]),
            bool((off > 1).any()),
        )

    def __add__(self, other: "Fractions") -> "Fractions":
        return Fractions(
            self.count + other.count,
            np.minimum(self.lower, other.lower),
            np.maximum(self.upper, other.upper),
            self.exact | other.exact,
            self.moved or other.moved,
        )

    def check(self, name: str, slack: float, remedy: str) -> None:
        """Raise unless packing explains them. ``slack`` is how far the declared packing can move a count."""
        declared = np.array([self.upper[0], 1 - self.lower[1]]) <= slack
        unpacked = (self.lower == self.upper) & ~self.exact & self.moved
        true = (self.count > 0) & ~declared & ~unpacked
        if true.any():
            raise DataError(
                f"{name!r} is fractional in {counted(int(self.count[true].sum()), 'row')} (such as "
                f"{self.lower[true][0]:.7g}). {remedy} If these are counts with a rounding error, use "
                ".round()."
            )
