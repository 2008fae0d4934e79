"""What a process in time must provide, and what follows from its being Markov."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg

from ..parameters import Parameter, Theta
from ..rows import Array, Stored

# The processes, by the names that users give them.
PROCESSES: dict[str, type["Process"]] = {}
# The mean square of the covariance's eigenvalues is measured on at most so many times.
MEASURED_TIMES = 1000


@dataclass(frozen=True, eq=False)
class Process(ABC):
    """A Markov process with a covariance K(t, t′), seen at some sorted `times`.

    Times count steps, and the closest two are one step apart, but for strays that have few rows. Each value
    depends on the one before alone, as b times it plus an error of variance d. So the precision is U′U, for a
    bidiagonal U with the entries 1/√d and −b/√d.

    Attributes
    ----------
    linked : bool
        Whether different times are correlated at all.
    accumulates : bool
        Whether it is a sum of changes since the first time, and so needs a persistent field to start from.
    regular : bool
        Whether the times that are no whole steps are only strays.
    start : float
        The variance at the first time, if it `accumulates`.
    field_name : str
        That of its field, which qualifies its parameters.
    """

    name: ClassVar[str]
    description: ClassVar[str]
    linked: ClassVar[bool] = True
    accumulates: ClassVar[bool] = False

    times: Array
    regular: bool = False
    start: float = 1.0
    field_name: str = ""

    def __init_subclass__(cls) -> None:
        PROCESSES[cls.name] = cls

    @abstractmethod
    def covariance(self, theta: Theta, first: Array, second: Array) -> Array:
        """K, for times that broadcast."""

    @abstractmethod
    def decay(self, theta: Theta) -> float:
        """About how fast the logarithm of the correlation falls with each step."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    def derivative(self, theta: Theta, name: str, first: Array, second: Array) -> Array:
        """The derivative of K in the working value of one of its parameters."""
        raise NotImplementedError

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.parameters)

    @property
    def count(self) -> int:
        return len(self.times)

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def usual_gap(self) -> float:
        return float(np.median(np.diff(self.times)))

    def precision(self, theta: Theta, derivative_in: str | None = None) -> tuple[Array, Array, float]:
        """The diagonal of K⁻¹, the entries beside it, and its log determinant; or the derivatives of all."""
        b, d = self.regression(theta)
        if derivative_in is None:
            return 1 / d + np.append(b**2 / d[1:], 0), -b / d[1:], -float(np.log(d).sum())
        times = self.times
        own, cross = (
            self.derivative(theta, derivative_in, *pair) for pair in ((times, times), (times[1:], times[:-1]))
        )
        db = (cross - b * own[:-1]) / self.covariance(theta, times[:-1], times[:-1])
        growth = (own - np.append(0, 2 * b * cross - b**2 * own[:-1])) / d
        diagonal = np.append((2 * b * db - b**2 * growth[1:]) / d[1:], 0) - growth / d
        return diagonal, (b * growth[1:] - db) / d[1:], -float(growth.sum())

    def correlated(self, theta: Theta, sides: Array, transposed: bool) -> Array:
        """U⁻¹·sides or U⁻ᵀ·sides, for sides (times, K)."""
        b, d = self.regression(theta)
        own, beside = d**-0.5, -b * d[1:] ** -0.5
        if transposed:
            return linalg.solve_banded((0, 1), [np.append(0, beside), own], sides)
        return linalg.solve_banded((1, 0), [own, np.append(beside, 0)], sides)

    def kriged(self, theta: Theta, times: Array) -> tuple[Array, Array, Array]:
        """For any times: the places of its own before and after each, (n, 2); their weights; and the variance
        that they leave."""
        after = np.clip(np.searchsorted(self.times, times), 1, self.count - 1)
        index = np.column_stack([after - 1, after])
        near = self.times[index]
        cross = self.covariance(theta, near, times[:, None])
        among = self.covariance(theta, near[:, :, None], near[:, None, :])
        weights = np.linalg.solve(among, cross[:, :, None])[:, :, 0]
        left = np.maximum(self.covariance(theta, times, times) - np.sum(weights * cross, axis=1), 0)
        seen = (near == times[:, None]).any(axis=1)
        weights[seen], left[seen] = near[seen] == times[seen, None], 0
        return index, weights, left

    def unseen(self, theta: Theta, times: Array) -> Array:
        """The covariance, (n, n), of what `kriged` leaves at these times."""
        index, weights, _ = self.kriged(theta, times)
        matrix = self.covariance(theta, times[:, None], times)
        for near, weight in zip(self.times[index].T, weights.T, strict=True):
            matrix = matrix - weight[:, None] * self.covariance(theta, near[:, None], times)
        return (matrix + matrix.T) / 2

    def strength(self, theta: Theta) -> float:
        """The root mean square of K's eigenvalues: by how much the times together amplify a faint pattern."""
        times = self.times[:MEASURED_TIMES]
        return float(np.linalg.norm(self.covariance(theta, times[:, None], times)) / np.sqrt(len(times)))

    def spell(self, theta: Theta) -> float:
        """The steps for which a constant effect would last, to have the same integral of its correlation."""
        return max(2 / self.decay(theta), 1.0)

    def stored(self) -> Stored:
        return {"name": self.name, "times": self.times, "regular": self.regular, "start": self.start}

    @staticmethod
    def from_stored(stored: Stored, field_name: str) -> "Process":
        return PROCESSES[stored["name"]](
            stored["times"], stored.get("regular", False), stored.get("start", 1.0), field_name
        )

    def regression(self, theta: Theta) -> tuple[Array, Array]:
        """b for each time but the first, and d for each."""
        own = self.covariance(theta, self.times, self.times)
        cross = self.covariance(theta, self.times[1:], self.times[:-1])
        return cross / own[:-1], own - np.append(0, cross**2 / own[:-1])
