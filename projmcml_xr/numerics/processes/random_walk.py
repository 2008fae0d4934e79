"""A field that takes an independent step at each time."""

import numpy as np

from ..parameters import Theta
from ..rows import Array
from .base import Process


class RandomWalk(Process):
    """From the first time it walks forwards, and backwards too."""

    name, description, accumulates = "rw", "as a random walk", True

    def covariance(self, theta: Theta, first: Array, second: Array) -> Array:
        walked = np.abs(first - self.times[0]) + np.abs(second - self.times[0])
        return self.start + (walked - np.abs(first - second)) / 2

    def decay(self, theta: Theta) -> float:
        """That halfway through its times."""
        return 1 / (2 * self.start + self.span)
