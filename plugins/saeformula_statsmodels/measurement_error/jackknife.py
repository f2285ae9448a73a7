"""The jackknife of Jiang, Lahiri & Wan (2002), as Kim, Park & Kim use it in section 4."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from saeformula.plugin import AreaModel, track, warn

from ..fay_herriot.regression import blocks
from .regression import Array, Mask, Parameters, Regression

MOST_SINGLE_DELETIONS = 1000
GROUPS = 100
FEWEST_DF = 4.0
_FEWEST_AREAS_FOR_PLUGIN = 200

Labels = NDArray[np.intp]


def deletion_groups(values: Array, variances: Array, used: Mask) -> Labels:
    """The replicate that deletes each area, or -1 where the area is not `used` in fitting.

    Past `MOST_SINGLE_DELETIONS`, areas are dealt into `GROUPS` groups. The deal is a fixed scramble of the
    order of `values`, and among ties of `variances` (both areas x columns), so it depends on no seed, row
    order, label or unit. Areas with the same columns missing are dealt together, which spreads a rare source
    evenly over the groups.
    """
    rows = np.flatnonzero(used)
    group = np.full(len(used), -1, dtype=np.intp)
    if len(rows) <= MOST_SINGLE_DELETIONS:
        group[rows] = np.arange(len(rows))
        return group
    rows = rows[np.lexsort(np.hstack([values, variances])[rows].T[::-1])]
    rows = np.random.default_rng(0).permutation(rows)
    rows = rows[np.lexsort(np.isnan(values[rows]).T)]
    group[rows] = np.arange(len(rows)) % GROUPS
    return group


def prediction_runs(count: int, areas: int) -> list[slice]:
    """The replicates to predict from at once. A prediction holds some 30 arrays of replicates x areas."""
    return list(blocks(count, 30 * areas))


def refit(
    regression: Regression, full: Parameters, group: Labels, count: int, progress: bool | None
) -> Parameters:
    """Step 1: the parameters without each of `count` groups of areas in turn."""
    runs = track(list(blocks(count, 4 * len(group))), "Refitting", show=progress)
    return regression.solve_subsets((group != np.arange(count)[run, None] for run in runs), full)


def standard_errors(full: Parameters, replicates: Parameters, noise: float) -> tuple[Array, float]:
    """Of the coefficients and of sigma2; NaN unless every replicate was solved.

    At 0, sigma2 does not move between replicates, so it takes its large-sample standard error, `noise`.
    """
    count = len(replicates.sigma2)
    factor = (count - 1) / count if replicates.solved.all() else np.nan
    coef = np.sqrt(factor * np.sum((replicates.coef - full.coef) ** 2, axis=0))
    sigma2 = np.sqrt(factor * np.sum((replicates.sigma2 - full.sigma2) ** 2))
    return coef, float(sigma2) if full.sigma2[0] > 0 else noise


def shortfall(sigma2: float, least: float) -> float:
    """How far sigma2 falls short of the `least` that an interval assumes, a part of its standard error.

    The jackknife cannot see what an estimate at or near 0 leaves open, and intervals would then be too short.
    """
    return max(least - sigma2, 0.0)


@dataclass(frozen=True)
class Accuracy:
    """Each area's MSE, and Satterthwaite's degrees of freedom for it."""

    mse: Array
    df: Array

    @classmethod
    def known(cls, mse: Array) -> Accuracy:
        return cls(mse, np.full(len(mse), np.inf))

    def margin(self, level: float, hidden: Array | float = 0.0) -> Array:
        """Half the width of the interval. `hidden` is variance that the data cannot rule out."""
        from scipy.special import stdtrit

        return stdtrit(self.df, (1 + level) / 2) * np.sqrt(self.mse + hidden)


def jackknife_mse(
    estimate: Array, leading: Array, predict: Callable[[slice], tuple[Array, Array]], runs: Iterable[slice]
) -> Accuracy:
    """(4.1) plus (4.2). `predict` gives the estimate and the MSE's `leading` term for a run of replicates.

    Where the correction for bias would take the whole leading term away, that term is left as it is.
    """
    spread, bias, wobble = np.zeros((3, len(estimate)))
    count = 0
    for run in runs:
        again, leading_again = predict(run)
        moved, change = again - estimate, leading_again - leading
        spread += np.einsum("rh,rh->h", moved, moved)
        wobble += np.einsum("rh,rh->h", change, change)
        bias += change.sum(axis=0)
        count += len(again)
    factor = (count - 1) / count
    corrected = leading - factor * bias
    mse = np.where(corrected > 0, corrected, leading) + factor * spread
    df = np.divide(2 * mse**2, factor * wobble, out=np.full(len(mse), np.inf), where=wobble > 0)
    return Accuracy(mse, np.maximum(df, FEWEST_DF))


def warn_of_plugin_mse(model: AreaModel) -> None:
    """What the jackknife adds is of order 1/m, and takes hundreds of areas to fade."""
    if (count := int(model.sampled.sum())) < _FEWEST_AREAS_FOR_PLUGIN:
        warn(
            f"mse='plugin' leaves out the error in the parameters, which rest on only {count} sampled areas. The "
            "MSEs are too low and the intervals too short. To publish them, use mse='jackknife'."
        )
