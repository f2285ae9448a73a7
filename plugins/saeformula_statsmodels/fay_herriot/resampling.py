"""The jackknife and the parametric bootstrap estimates of the MSE."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from saeformula.plugin import track

from .mse import Areas
from .regression import blocks, gls, leverages
from .variance import Samples, estimate_variance

MOST_DELETIONS = 500
"""Past this many sampled areas the jackknife deletes groups of them, so that its time stays linear."""


def _ranks(Q: np.ndarray, y: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """An order of the sampled areas in which the order of the rows, the labels and the units play no part."""
    return np.argsort(np.lexsort((Q.sum(axis=1), psi, y)))


def deletion_groups(Q: np.ndarray, y: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """Each sampled area's group: its own, or else one dealt by a fixed shuffle."""
    if len(y) <= MOST_DELETIONS:
        return np.arange(len(y))
    return np.random.default_rng(0).permutation(len(y))[_ranks(Q, y, psi)] % MOST_DELETIONS


def jackknife_mse(
    areas: Areas, method: str, sigma2: float, coef: np.ndarray, groups: np.ndarray, progress: bool | None
) -> np.ndarray:
    """Jiang, Lahiri & Wan (2002): g1 less its jackknife bias, plus the jackknife variance of the predictor.

    Where the correction would make the first part negative, it is left out.
    """
    sampled, count = areas.sampled, groups.max() + 1
    Q, y, psi = areas.Q[sampled], areas.y[sampled], areas.psi[sampled]
    g1, predicted = areas.g1(sigma2), areas.predict(areas.y, sigma2, coef)
    bias, variance = np.zeros((2, len(g1)))
    for some in track(list(blocks(count, len(g1))), "Jackknife", show=progress):
        kept = (groups != np.arange(count)[some, None]).astype(float)
        refitted = estimate_variance(Samples(Q, psi, np.broadcast_to(y, kept.shape), kept), method)
        coefs, _ = gls(Q, y, kept / (refitted[:, None] + psi))
        bias += (areas.g1(refitted) - g1).sum(axis=0)
        variance += ((areas.predict(areas.y, refitted, coefs) - predicted) ** 2).sum(axis=0)
    corrected = g1 - (count - 1) / count * bias
    return np.where(corrected < 0, g1, corrected) + (count - 1) / count * variance


def bootstrap_mse(
    areas: Areas,
    method: str,
    sigma2: float,
    leverage: np.ndarray,
    replicates: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: bool | None,
) -> np.ndarray:
    """Pfeffermann & Glickman (2004): g1 + g2 less its bootstrap bias, plus the mean square effect of estimating σ².

    A bias upward is divided out (Hall & Maiti 2006) and never takes away g2, so the MSE stays positive.
    """
    sizes = [some.stop - some.start for some in blocks(replicates, len(areas.y))]
    tasks = [
        (areas, method, sigma2, size, child) for size, child in zip(sizes, rng.spawn(len(sizes)), strict=True)
    ]
    sums: Iterable[np.ndarray]
    if n_jobs in (None, 1):
        sums = (_bootstrap_sums(*task) for task in tasks)
    else:
        from joblib import Parallel, delayed

        sums = Parallel(n_jobs, return_as="generator")(delayed(_bootstrap_sums)(*task) for task in tasks)
    total = sum(track(sums, "Bootstrap", total=len(tasks), show=progress), np.zeros((2, len(areas.y))))
    g2 = areas.shrinkage(sigma2) ** 2 * leverage
    known, (mean, effect) = areas.g1(sigma2) + g2, total / replicates
    lowered = np.maximum(known**2 / np.maximum(mean, 1e-300), g2)
    return np.where(mean > known, lowered, 2 * known - mean) + effect


def _bootstrap_sums(
    areas: Areas, method: str, sigma2: float, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Over `size` replicates, the sums of g1 + g2 and of the squared effect of estimating σ². β plays no part."""
    sampled = areas.sampled
    Q, psi = areas.Q[sampled], areas.psi[sampled]
    ranks = _ranks(Q, areas.y[sampled], psi)
    y = np.zeros((size, len(sampled)))
    y[:, sampled] = drawn = rng.standard_normal((size, len(psi)))[:, ranks] * np.sqrt(sigma2 + psi)
    refitted = estimate_variance(Samples(Q, psi, drawn), method)
    coefs, covs = gls(Q, drawn, 1 / (refitted[:, None] + psi))
    known = areas.g1(refitted) + areas.shrinkage(refitted) ** 2 * leverages(areas.Q, covs)
    best = areas.predict(y, sigma2, gls(Q, drawn, 1 / (sigma2 + psi[None]))[0])
    return np.array([known.sum(axis=0), ((areas.predict(y, refitted, coefs) - best) ** 2).sum(axis=0)])
