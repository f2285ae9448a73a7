"""The scale on which the response is normal: its own, the log, or a Box-Cox power."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .components import Floats, Layout

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Scale:
    """z = (((y + shift) / unit)^power - 1) / power, or its limit the log; with no power, z = y."""

    power: float | None = None
    shift: float = 0.0
    unit: float = 1.0

    @property
    def lowest(self) -> float:
        return -np.inf if self.power is None else 0.0 - self.shift

    def logs(self, y: Floats | float) -> Floats:
        return np.log((np.asarray(y) + self.shift) / self.unit)

    def forward(self, y: Floats | float) -> Floats:
        return np.asarray(y) if self.power is None else _box_cox(self.logs(y), np.asarray(self.power))

    def inverse(self, z: Floats) -> Floats:
        """A z below the range of a positive power stands for the lowest y."""
        if self.power is None:
            return z
        if self.power > 0:
            with np.errstate(divide="ignore"):
                z = np.log1p(np.maximum(self.power * z, -1)) / self.power
        return self.unit * np.exp(z) - self.shift

    def partial_mean(self, mean: Floats, sd: Floats, limit: Floats | float) -> Floats:
        """E[y; z < mean + sd * limit] for a normal z. It has a closed form except under a positive power."""
        if self.power is None:
            return mean * ndtr(limit) - sd * _density(limit)
        if self.power == 0:
            share = 1.0 if np.ndim(limit) == 0 and limit == np.inf else ndtr(limit - sd)
            return self.unit * np.exp(mean + sd**2 / 2) * share - self.shift * ndtr(limit)
        low = np.maximum(-(1 / self.power + mean) / sd, -6.0)
        half = np.maximum(np.minimum(limit, 6 + sd) - low, 0) / 2
        total = np.zeros(len(mean))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            point = low + half * (1 + node)
            logs = np.log1p(np.maximum(self.power * (mean + sd * point), 1e-15 - 1)) / self.power
            total += weight * np.exp(logs - point**2 / 2)
        return self.unit * half * total / np.sqrt(2 * np.pi) - self.shift * ndtr(limit)


def _density(x: Floats | float) -> Floats:
    return np.exp(-np.square(x) / 2) / np.sqrt(2 * np.pi)


def _box_cox(logs: Floats, power: Floats) -> Floats:
    return np.where(power == 0, logs, np.expm1(power * logs) / np.where(power == 0, 1, power))


def power_deviance(layout: Layout, logs: Floats, power: Floats) -> Floats:
    """The deviance of each row of log y at its power, less a constant.

    Dividing y by its geometric mean makes the Jacobian the same at every power, so that restricted likelihoods
    can be compared (Gurka et al. 2006).
    """
    return layout.fit(_box_cox(logs - logs.mean(axis=1, keepdims=True), power[:, None])).deviance


def best_power(layout: Layout, logs: Floats) -> Floats:
    """The power in [0, 2] that suits each row of log y best, by golden section, to four decimals."""
    low, high = np.zeros(len(logs)), np.full(len(logs), 2.0)
    inner = high * _GOLDEN
    least = power_deviance(layout, logs, inner)
    for _ in range(23):
        trial = low + high - inner
        value = power_deviance(layout, logs, trial)
        better = value < least
        inner, outer = np.where(better, trial, inner), np.where(better, inner, trial)
        low, high = np.where(outer < inner, outer, low), np.where(outer < inner, high, outer)
        least = np.minimum(value, least)
    return inner.round(4)
