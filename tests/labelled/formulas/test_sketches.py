"""Summaries added across blocks against the same summaries of the whole."""

import functools
import operator

import numpy as np
import pytest

from projmcml_xr.labelled.formulas.transforms import BINS, Histogram, Quadrature


def in_parts(summarise, values, seed):
    rng = np.random.default_rng(seed)
    parts = np.split(rng.permutation(values), [0, 1, *sorted(rng.integers(1, len(values), 5))])
    return functools.reduce(operator.add, map(summarise, parts))


@pytest.mark.parametrize("seed", range(3))
def test_quadrature_keeps_the_moments(seed):
    x = np.random.default_rng(seed).lognormal(size=2000)
    rule = in_parts(lambda part: Quadrature.of(part, 4), x, seed)
    assert len(rule.nodes) == 4
    np.testing.assert_allclose(
        [rule.weights @ rule.nodes**k for k in range(8)], [(x**k).sum() for k in range(8)]
    )


def test_quadrature_finds_how_few_values_there_are():
    rule = in_parts(lambda part: Quadrature.of(part, 5), np.repeat([1e9, 1e9 + 1, 1e9 + 5], 40), 0)
    np.testing.assert_allclose(rule.nodes - 1e9, [0, 1, 5], atol=1e-5)


def test_quantiles_are_exact_for_few_values():
    x = np.random.default_rng(0).normal(size=5000).round(2)
    found = in_parts(Histogram.of, x, 0).quantiles(3, -np.inf, np.inf, distinct=False)
    np.testing.assert_allclose(found, np.quantile(x, [0.25, 0.5, 0.75]))


@pytest.mark.parametrize("shift", [0, 1e9])
def test_binned_quantiles_do_not_depend_on_the_blocks(shift):
    x = np.random.default_rng(0).normal(size=300_000) + shift
    whole, parts = Histogram.of(x), in_parts(Histogram.of, x, 1)
    assert len(whole.values) <= BINS
    np.testing.assert_array_equal(whole.values, parts.values)
    np.testing.assert_array_equal(whole.counts, parts.counts)
    found = parts.quantiles(3, -np.inf, np.inf, distinct=False)
    np.testing.assert_allclose(found, np.quantile(x, [0.25, 0.5, 0.75]), rtol=0, atol=1e-3)
