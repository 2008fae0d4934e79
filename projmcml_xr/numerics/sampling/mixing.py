"""How well chains mix. Series have shape (steps, chains, ...)."""

import numpy as np

from ..rows import Array


def _halves(series: Array) -> Array:
    """Each chain as two, so that a drift shows as a disagreement."""
    half = len(series) // 2
    return np.concatenate([series[:half], series[-half:]], axis=1)


def _variances(halves: Array) -> tuple[Array, Array]:
    """The variance within chains, and that pooled with the variance between them."""
    within = halves.var(axis=0, ddof=1).mean(axis=0) + 1e-300
    return within, within * (1 - 1 / len(halves)) + halves.mean(axis=0).var(axis=0, ddof=1)


def split_rhat(series: Array) -> Array:
    """Gelman and Rubin's statistic on half chains."""
    within, pooled = _variances(_halves(series))
    return np.sqrt(np.minimum(pooled, 1e6 * within) / within)


def effective_size(series: Array) -> Array:
    """K / (1 + 2Σρ), summing autocorrelations by Geyer's initial monotone sequence. At most K."""
    halves = _halves(series)
    steps, (within, pooled) = len(halves), _variances(halves)
    power = np.abs(np.fft.rfft(halves - halves.mean(axis=0), 2 * steps, axis=0)) ** 2
    covariance = np.fft.irfft(power.mean(axis=1), axis=0)[: steps - steps % 2] / (steps - 1)
    correlation = 1 - (within - covariance) / pooled
    pairs = np.minimum.accumulate(np.maximum(correlation[0::2] + correlation[1::2], 0), axis=0)
    return steps * halves.shape[1] / np.maximum(2 * pairs.sum(axis=0) - 1, 1)


def standard_error(series: Array) -> Array:
    """The Monte Carlo error of the mean, allowing for autocorrelation."""
    return series.std(axis=(0, 1)) / np.sqrt(effective_size(series))


def batch_means_error(series: Array) -> float:
    """The error of the mean of a (steps, chains) series, from batches of √steps draws."""
    length = int(np.sqrt(len(series)))
    means = series[: len(series) // length * length].reshape(-1, length, series.shape[1]).mean(axis=1)
    return float(means.std(ddof=1) / np.sqrt(means.size))


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one. NaN, from an overflow, counts as no weight."""
    log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)
    if not np.isfinite(log_weights.max()):
        return np.full(len(log_weights), 1 / len(log_weights))
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def efficiency(weights: Array) -> float:
    """The share of the draws that normalised importance weights leave in effect."""
    return float(1 / (len(weights) * np.sum(weights**2)))
