"""Estimates and covariances by area under reversed two-phase sampling (Kim, Park & Kim 2015, appendix).

The first survey measures x on the first phase. The second measures the columns of Y on both phases. Results
put x first: estimates are areas x variables, and covariances areas x variables x variables.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Sample:
    """For each unit: its area from 0, whether it is of the first phase, and its chance in each phase.

    `p2` is unconditional: (1 - p1) times the probability given that the first phase left the unit out.
    """

    area: NDArray[np.intp]
    first: NDArray[np.bool_]
    p1: Array
    p2: Array

    @cached_property
    def prob(self) -> Array:
        return self.p1 + self.p2

    @cached_property
    def n(self) -> Array:
        return self.total(np.ones(len(self.area)))

    @cached_property
    def n_first(self) -> Array:
        return self.total(self.first.astype(float))

    def total(self, values: Array) -> Array:
        """Sums by area."""
        return np.bincount(self.area, values).astype(float)

    def mean(self, values: Array, weights: Array) -> Array:
        """Weighted means by area; 0 where there is no weight."""
        return _ratio(self.total(weights * values), self.total(weights))


@dataclass(frozen=True)
class Weights:
    """The weight that each unit has if the first phase draws it, and if the second does."""

    if_first: Array
    if_second: Array

    def realised(self, sample: Sample) -> Array:
        return np.where(sample.first, self.if_first, self.if_second)


def horvitz_thompson(sample: Sample) -> Weights:
    """(A.1)."""
    return Weights(1 / sample.prob, 1 / sample.prob)


def composite(sample: Sample, share: Array | float) -> Weights:
    """(A.2), with W = `share`. With 1 it is the first phase's own estimator."""
    return Weights(_ratio(share, sample.p1), _ratio(1 - share, sample.p2))


def estimates(sample: Sample, values: Array, weights: list[Weights], mean: bool) -> Array:
    """Totals, or Hájek's means. `values` is variables x units, and 0 where a variable is not measured."""
    realised = [each.realised(sample) for each in weights]
    pairs = zip(values, realised, strict=True)
    return np.column_stack([sample.mean(v, w) if mean else sample.total(v * w) for v, w in pairs])


def covariances(sample: Sample, values: Array, weights: list[Weights], mean: bool, fixed_size: bool) -> Array:
    """The design's covariances; under simple random sampling, the unbiased estimators of (A.4) to (A.6).

    A unit adds t1 to an estimate with probability p1, t2 with p2, and else nothing, which gives a covariance
    of p1 t1 t1' + p2 t2 t2' - (p1 t1 + p2 t2)(p1 t1 + p2 t2)'. Fixed sample sizes take the mean out of each
    t.
    """
    area, p1, p2 = sample.area, sample.p1, sample.p2
    expand = [_ratio(sample.first.astype(float), p1), *[1 / sample.prob] * (len(values) - 1)]
    terms = []
    for value, weight, inverse in zip(values, weights, expand, strict=True):
        if mean:
            realised = weight.realised(sample)
            value = _ratio(value - sample.mean(value, realised)[area], sample.total(realised)[area])
        t1, t2 = weight.if_first * value, weight.if_second * value
        if fixed_size and not mean:
            t1, t2 = t1 - sample.mean(t1, inverse * p1)[area], t2 - sample.mean(t2, inverse * p2)[area]
        terms.append((t1, t2, p1 * t1 + p2 * t2))

    cov = np.empty((len(sample.n), len(values), len(values)))
    for i, (s1, s2, s) in enumerate(terms):
        count = sample.n if i else sample.n_first
        lost_df = count / np.maximum(count - 1, 1) if mean or fixed_size else 1.0
        for j, (t1, t2, t) in enumerate(terms[i:], i):
            each = p1 * s1 * t1 + p2 * s2 * t2 - s * t
            cov[:, i, j] = cov[:, j, i] = lost_df * sample.total(expand[i] * each)
        cov[:, i, i] = np.maximum(cov[:, i, i], 0.0)
    return cov


def smoothed_covariances(sample: Sample, values: Array, weights: list[Weights], pooled: bool) -> Array:
    """The appendix's last equation for means: x takes the unit variance S² of the first column of Y.

    With weights w that add to 1, each entry is (sum of w w' - 1 / N) S², which under simple random sampling
    is (A.4) to (A.6). S² is each area's own, or `pooled` over the areas.
    """
    area, inverse, df = sample.area, 1 / sample.prob, sample.n - 1
    centred = [value - sample.mean(value, inverse)[area] for value in values[1:]]
    centred.insert(0, centred[0])
    realised = [each.realised(sample) for each in weights]
    shares = [_ratio(each, sample.total(each)[area]) for each in realised]
    cov = np.empty((len(df), len(values), len(values)))
    for i, j in zip(*np.triu_indices(len(values)), strict=True):
        squares = sample.n * sample.mean(centred[i] * centred[j], inverse)
        spread = _ratio(squares.sum(), df.sum()) if pooled else _ratio(squares, df)
        factor = sample.total(shares[i] * shares[j]) - 1 / sample.total(inverse)
        cov[:, i, j] = cov[:, j, i] = np.where(np.abs(factor) < 1e-14, 0.0, factor) * spread
    return cov


def first_phase_squares(sample: Sample, value: Array) -> Array:
    """Each first-phase unit's squared distance from the plain mean of those in its area."""
    return (value - sample.mean(value, sample.first.astype(float))[sample.area])[sample.first] ** 2


def multiple_correlation(cov: Array) -> Array:
    """The multiple correlation of x with the rest. Above 1, the matrix is not positive semi-definite."""
    se = np.sqrt(np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0.0))
    correlation = _ratio(cov, se[:, :, None] * se[:, None, :])
    with_x, inverse = correlation[:, 0, 1:], np.linalg.pinv(correlation[:, 1:, 1:], 1e-10, hermitian=True)
    return np.sqrt(np.maximum(np.einsum("hi,hij,hj->h", with_x, inverse, with_x), 0.0))


def _ratio(top: Array | float, bottom: Array | float) -> Array:
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)
