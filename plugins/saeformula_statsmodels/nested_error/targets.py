"""What can be predicted for an area, as a function of its units' values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from saeformula import SaeError

from .components import Floats
from .options import Options
from .scales import Scale


@dataclass(frozen=True)
class Average:
    """An area's mean of a value of each unit, whose expectation is known for a normal z."""

    value: Callable[[Floats], Floats]
    expectation: Callable[[Scale, Floats, Floats], Floats]
    """Takes the scale, and the mean and standard deviation of z."""
    bounds: tuple[float, float]


@dataclass(frozen=True)
class Statistic:
    """Any other function of an area's values. `value` gives it for each row of a matrix, which it may sort."""

    value: Callable[[Floats], Floats]
    bounds: tuple[float, float]
    fewest: int = 2
    """The smallest sample that gives a direct estimate."""


def make_target(options: Options, lowest: float) -> Average | Statistic:
    """The target that the options name, for a response that cannot be below `lowest`."""
    name, share = options.target, (0.0, 1.0 if lowest >= 0 else np.inf)
    if callable(name):
        return Statistic(lambda values: _apply(name, values), (-np.inf, np.inf))
    if name in ("mean", "total"):
        return Average(
            lambda y: y, lambda scale, mean, sd: scale.partial_mean(mean, sd, np.inf), (lowest, np.inf)
        )
    if name == "gini":
        return Statistic(gini, share)
    if name in ("median", "quantile"):
        return Statistic(lambda values: quantile(values, options.quantile or 0.5), (lowest, np.inf), 1)
    assert options.threshold is not None
    line = options.threshold

    def rate(scale: Scale, mean: Floats, sd: Floats) -> Floats:
        return np.asarray(ndtr((scale.forward(line) - mean) / sd))

    def gap(scale: Scale, mean: Floats, sd: Floats) -> Floats:
        limit = (scale.forward(line) - mean) / sd
        return np.maximum(ndtr(limit) - scale.partial_mean(mean, sd, limit) / line, 0)

    if name == "poverty_rate":
        return Average(lambda y: (y < line).astype(float), rate, (0.0, 1.0))
    return Average(lambda y: np.maximum(1 - y / line, 0), gap, share)


def quantile(values: Floats, level: float) -> Floats:
    """Each row's quantile, by linear interpolation, as in numpy and R."""
    values.sort(axis=1)
    place = level * (values.shape[1] - 1)
    below, above = values[:, int(place)], values[:, int(np.ceil(place))]
    return below + (place - int(place)) * (above - below)


def gini(values: Floats) -> Floats:
    """Each row's mean absolute difference over twice its mean; NaN where that mean is not positive."""
    values.sort(axis=1)
    size, total = values.shape[1], values.sum(axis=1)
    return values @ np.arange(1.0 - size, size, 2) / (size * np.where(total > 0, total, np.nan))


def _apply(function: Callable[..., float], values: Floats) -> Floats:
    try:
        results = [function(row) for row in values]
    except (TypeError, AttributeError) as error:
        raise SaeError(
            "The target function is called with one argument, a numpy array of an area's values, and failed "
            f"with {type(error).__name__}: {error}"
        ) from error
    if not all(np.ndim(result) == 0 and np.asarray(result).dtype.kind in "fiub" for result in results):
        raise SaeError(
            "The target function must take an array of an area's values and return one number, but returned "
            f"{type(results[0]).__name__}."
        )
    return np.array(results, dtype=float)
