"""The empirical best predictor of any area statistic, and its bootstrap (Molina & Rao 2010)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from .components import Fitted, Floats, Ints, Layout
from .scales import Scale, best_power
from .targets import Average, Statistic

_BLOCK = 32_768  # values held at a time, so that the work stays in the cache
_BOOTSTRAP_DRAWS = 25


def outside_sample(area: Ints, mean: Floats, sample_area: Ints, sample_mean: Floats) -> Ints:
    """The population's rows that are left when each sampled unit has taken its own, by area and mean.

    Units of an area with the same regression mean are exchangeable, so no identifier is needed. A sampled unit
    whose mean is not in the population takes the next above it.
    """
    order = np.argsort(mean)
    order = order[np.argsort(area[order].astype(np.min_scalar_type(area.max())), kind="stable")]
    ends = np.cumsum(np.bincount(area))
    keep = np.ones(len(area), dtype=bool)
    slack = 1e-12 * np.abs(mean).max()
    pieces = np.split(sample_mean, np.cumsum(np.bincount(sample_area, minlength=len(ends)))[:-1])
    for start, end, wanted in zip(np.r_[0, ends[:-1]], ends, pieces, strict=True):
        turn = np.arange(len(wanted))
        first = np.searchsorted(mean[order[start:end]], np.sort(wanted) - slack)
        free = np.minimum(np.maximum.accumulate(first - turn), end - start - len(wanted)) + turn
        keep[start + free] = False
    return order[keep]


@dataclass(frozen=True)
class EmpiricalBest:
    """Predicts a target from the sample's values, and the covariates of the population's other `rows`."""

    layout: Layout
    sample_offset: Floats
    X: Any
    offset: Floats
    rows: Ints
    area: Ints
    """The area of each of `rows`, in rising order."""
    target: Average | Statistic
    draws: int
    estimates_power: bool

    def _regression(self, fitted: Fitted) -> Floats:
        return np.asarray(self.X @ fitted.coef + self.offset)[self.rows]

    def _areas(self, y: Floats, others: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Each area's part of an array over the sample, and of one over the other units."""
        edges = np.arange(1, len(self.layout.n))
        own = np.split(y, np.searchsorted(self.layout.area, edges))
        return zip(own, np.split(others, np.searchsorted(self.area, edges)), strict=True)

    def _average(self, sampled: Floats, others: Floats) -> Floats:
        n = self.layout.n
        size = n + np.diff(np.searchsorted(self.area, np.arange(len(n) + 1)))
        return (n * self.layout.means(sampled) + np.bincount(self.area, others, len(n))) / size

    def predict(self, y: Floats, scale: Scale, fitted: Fitted, rng: np.random.Generator) -> Floats:
        """The target's expectation given the sample, under which z is normal."""
        gamma = fitted.gamma(self.layout.n)
        mean = self._regression(fitted) + (gamma * fitted.residual)[self.area]
        effect_var = fitted.sigma2 * (1 - gamma)
        if isinstance(self.target, Average):
            sd = np.sqrt(effect_var + fitted.sigma2_unit)
            for start in range(0, len(mean), _BLOCK):
                block = slice(start, start + _BLOCK)
                mean[block] = self.target.expectation(scale, mean[block], sd[self.area[block]])
            return self._average(self.target.value(y), mean)

        # One draw of the area's effect from each of `draws` equally likely slices leaves little noise from it.
        slices = (np.arange(self.draws) + rng.uniform(1e-9, 1, (len(gamma), self.draws))) / self.draws
        effects = np.sqrt(effect_var)[:, None] * ndtri(slices)
        estimate = np.zeros(len(gamma))
        for area, (own, others) in enumerate(self._areas(y, mean)):
            step = max(_BLOCK // (len(own) + len(others)), 1)
            for start in range(0, self.draws, step):
                effect = effects[area, start : start + step, None]
                z = rng.standard_normal((len(effect), len(others)))
                z *= np.sqrt(fitted.sigma2_unit)
                z += others
                z += effect
                values = np.hstack([own[None].repeat(len(z), axis=0), scale.inverse(z)])
                estimate[area] += self.target.value(values).sum()
        return estimate / self.draws

    def _truth(self, y: Floats, others: Floats) -> Floats:
        if isinstance(self.target, Average):
            return self._average(self.target.value(y), self.target.value(others))
        return np.concatenate(
            [self.target.value(np.concatenate(pair)[None]) for pair in self._areas(y, others)]
        )

    def bootstrap_errors(self, scale: Scale, fitted: Fitted, count: int, rng: np.random.Generator) -> Floats:
        """Errors in `count` populations drawn from the fitted model, with every parameter estimated again."""
        layout, spread = self.layout, np.sqrt(fitted.sigma2_unit)
        effects = np.sqrt(fitted.sigma2) * rng.standard_normal((count, len(layout.n)))
        Z = layout.X @ fitted.coef + self.sample_offset + effects[:, layout.area]
        Z += spread * rng.standard_normal(Z.shape)
        Y, scales = scale.inverse(Z), [scale] * count
        if self.estimates_power:
            # A draw below the scale's range has no log; it joins the lowest of those that have.
            inside = scale.lowest < Y
            Y = np.maximum(Y, Y.min(axis=1, keepdims=True, where=inside, initial=np.inf))
            scales = [replace(scale, power=float(power)) for power in best_power(layout, scale.logs(Y))]
            Z = np.array([each.forward(y) for each, y in zip(scales, Y, strict=True)])
        refitted = layout.fit(Z - self.sample_offset)

        quick = replace(self, draws=min(self.draws, _BOOTSTRAP_DRAWS))
        mean = self._regression(fitted)
        errors = np.empty_like(effects)
        for b, y in enumerate(Y):
            others = scale.inverse(mean + effects[b][self.area] + spread * rng.standard_normal(len(mean)))
            errors[b] = quick.predict(y, scales[b], refitted[b], rng) - self._truth(y, others)
        return errors
