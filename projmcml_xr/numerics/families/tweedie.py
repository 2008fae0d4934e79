"""Amounts that are either exactly zero or positive, such as catches and rainfall."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..parameters import Between, Boundary, Parameter
from ..rows import Array
from .base import Excess, LogMean
from .exponentials import expm1
from .poisson import poisson_quantile

# The dispersion has the response's units to the power 2 − p, so its limits must allow for any units.
DISPERSION_LIMITS = (1e-12, 1e14)
# The power's working value stays within the first, so the power stays 0.005 from 1 and from 2. Nearer to 1
# the density is a comb of spikes. Beyond the second the likelihood is nearly flat.
POWER_LIMIT, POWER_LIVELY = 5.3, 3.0
# A series stops where its terms have fallen by this much on the log scale, which is below rounding.
NEGLIGIBLE = 37.0
# Terms that vary over at least so many indices are summed in strides of this share of that width. The
# trapezoid rule's error is then exp(−2π² / STRIDE²), and the terms near the first index are negligible.
WIDE, STRIDE = 6.5, 0.7
# So many terms are added at once, and the gamma functions of so many are tabulated.
TERMS_AT_ONCE, TABULATED = 8, 256

_ADVICE: dict[Boundary, str] = {
    "low": "{names} at its boundary of 1, with no interval: the responses look like multiples of one "
    "amount. If they are counts, use family='poisson' or 'negative_binomial'.",
    "high": "{names} at its boundary of 2, with no interval. If no response is zero, use family='gamma'.",
}


@dataclass(frozen=True)
class Tweedie(LogMean):
    """Variance dμᵖ, with d the dispersion and the power p between 1 and 2.

    A response is the sum of a Poisson number of gamma amounts. The number has mean λ = μ^(2−p) / (d(2 − p)),
    and each amount has shape α = (2 − p) / (p − 1) and scale d(p − 1)μ^(p−1).
    """

    name = "tweedie"
    support = "non-negative"
    dispersed = True

    power: float = 1.5

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        responsive = (-POWER_LIVELY, POWER_LIVELY)
        power = Parameter(
            "power", 0, -POWER_LIMIT, POWER_LIMIT, Between(1, 2), advice=_ADVICE, responsive=responsive
        )
        return Parameter.positive("dispersion", 1, DISPERSION_LIMITS), power

    def revised(self, z: Array, eta: Array) -> dict[str, Array]:
        return {"dispersion": (z - np.exp(eta)) ** 2 * np.exp(-self.power * eta)}

    @property
    def _shape(self) -> float:
        return (2 - self.power) / (self.power - 1)

    def _rate(self, eta: Array) -> Array:
        return np.exp((2 - self.power) * eta) / (self.dispersion * (2 - self.power))

    def _scale(self, eta: Array) -> Array:
        return self.dispersion * (self.power - 1) * np.exp((self.power - 1) * eta)

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        return self.scored(z, trials, eta)[0]

    def scored(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        up, down = self._pulls(z, eta)
        z, dispersion = np.broadcast_arrays(np.asarray(z, float), self.dispersion)
        series = np.zeros(z.shape)
        series[z > 0] = self._log_series(z[z > 0], dispersion[z > 0])
        return series - up / (self.power - 1) - down / (2 - self.power), up - down

    def _log_series(self, z: Array, dispersion: Array) -> Array:
        """log Σⱼ xʲ / (j! Γ(jα)) over j ≥ 1, for positive z of shape (n,) (Dunn and Smyth 2005).

        Here x = λ·(z / scale)^α, in which μ cancels.

        1. The terms are log-concave in j, and peak near z^(2−p) / (d(2 − p)).
        2. They are added outwards from there, in each direction until they are negligible.
        3. A wide peak is summed in strides, so the work is bounded however large the response.
        """
        shape, logs = self._shape, np.log(z)
        log_x = shape * (logs - np.log(dispersion * (self.power - 1)))
        log_x -= np.log(dispersion * (2 - self.power))
        peak = np.maximum(np.rint(np.exp((2 - self.power) * logs) / (dispersion * (2 - self.power))), 1)
        stride = self._stride(peak)

        def divisor(j: Array) -> Array:
            return special.gammaln(j + 1) + special.gammaln(j * shape)

        table = np.append(np.inf, divisor(np.arange(1, TABULATED)))
        top, total = peak * log_x - divisor(peak), np.ones(len(z))
        for direction in (-1, 1):
            active = np.arange(len(z))
            # Only a dispersion so small that rounding swamps the terms could use up these steps.
            for first in range(1, int(NEGLIGIBLE * WIDE), TERMS_AT_ONCE):
                steps = direction * np.arange(first, first + TERMS_AT_ONCE)[:, None]
                j = peak[active] + steps * stride[active]
                divisors = table[np.fmin(np.fmax(j, 0), TABULATED - 1).astype(np.intp)]
                untabulated = (j >= 1) & ((j >= TABULATED) | (stride[active] != 1))
                divisors[untabulated] = divisor(j[untabulated])
                found = np.minimum(j * log_x[active] - divisors - top[active], 600)
                total[active] += np.exp(found).sum(axis=0)
                if not len(active := active[found[-1] > -NEGLIGIBLE]):
                    break
        return top + np.log(total * stride)

    def _stride(self, peak: Array) -> Array:
        width = np.sqrt(peak * (self.power - 1))
        return np.where(width < WIDE, 1.0, STRIDE * width)

    def constant(self, z: Array, trials: Array) -> Array:
        return -np.log(np.where(z > 0, z, 1))

    def _pulls(self, z: Array, eta: Array) -> tuple[Array, Array]:
        """The score is the first less the second."""
        return z / self.dispersion * np.exp((1 - self.power) * eta), self._rate(eta) * (2 - self.power)

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        up, down = self._pulls(z, eta)
        return up - down, (self.power - 1) * up + (2 - self.power) * down

    def score(self, z: Array, trials: Array, eta: Array) -> Array:
        return np.subtract(*self._pulls(z, eta))

    def guess(self, z: Array, trials: Array) -> Array:
        # A zero suggests a mean at which zeros are common: one where λ is 1/2, unless that is far from 1.
        common = np.log(self.dispersion * (2 - self.power) / 2) / (2 - self.power)
        return np.where(z > 0, np.log(np.where(z > 0, z, 1)), np.clip(common, -NEGLIGIBLE, NEGLIGIBLE))

    def variance(self, trials: Array, eta: Array) -> Array:
        return self.dispersion * np.exp(self.power * eta)

    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        """P(no amounts) + Σⱼ P(j amounts)·P(their sum ≤ z), over the j that the Poisson law makes likely."""
        z, eta = np.broadcast_arrays(z, eta)
        rate = self._rate(eta).ravel()
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled, log_rate = (z / self._scale(eta)).ravel(), np.log(rate)
        total, stride, reach = np.exp(-rate), self._stride(rate), np.sqrt(2 * NEGLIGIBLE * rate)
        active = np.flatnonzero((scaled > 0) & (rate > 0) & np.isfinite(rate))
        j = np.maximum(np.floor(rate - reach), 1)[active]
        while len(active):
            chance = np.exp(j * log_rate[active] - rate[active] - special.gammaln(j + 1))
            below = special.gammainc(j * self._shape, scaled[active])
            total[active] += stride[active] * chance * below
            # Both factors fall from here on: the second always, and the first once j is past the mean.
            matters = below * np.where(j > rate[active], chance, 1) > np.exp(-NEGLIGIBLE)
            matters &= j < (rate + reach)[active] + NEGLIGIBLE
            active, j = active[matters], (j + stride[active])[matters]
        return np.where(z < 0, 0.0, np.minimum(total, 1).reshape(z.shape))

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        return rng.gamma(rng.poisson(self._rate(eta)) * self._shape, self._scale(eta))

    def from_uniform(self, trials: Array, eta: Array, uniform: Array) -> Array:
        """The uniform picks the number of amounts, and its place within that number's step their sum."""
        rate = self._rate(eta)
        count = poisson_quantile(rate, uniform)
        below, above = special.pdtr(np.maximum(count - 1, 0), rate), special.pdtr(count, rate)
        within = np.clip((uniform - below) / np.maximum(above - below, 1e-300), 2.0**-53, 1 - 2.0**-53)
        amount = special.gammaincinv(np.maximum(count, 1) * self._shape, within) * self._scale(eta)
        return np.where(count > 0, amount, 0.0)

    def excess(self, z: Array, trials: Array, eta: Array, step: Array) -> Excess:
        up, down = self._pulls(z, eta)
        share = (up / (up + down)).astype(step.dtype)
        falling, rising = float(1 - self.power), float(2 - self.power)
        fall, rise = share * expm1(falling * step), (1 - share) * expm1(rising * step)
        return Excess(up + down, fall / falling - rise / rising - (2 * share - 1) * step, fall - rise)
