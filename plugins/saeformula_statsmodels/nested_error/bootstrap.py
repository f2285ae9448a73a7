"""Run a parametric bootstrap in batches, on any number of workers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from saeformula.plugin import UnitModel, track

from .components import Floats
from .options import Options

Errors = Callable[[int, np.random.Generator], Floats]
"""Gives the prediction errors (replicates x areas) of so many replicates."""

REPLICATES = 200
_BATCH_VALUES = 2_000_000


def bootstrap_mse(errors: Errors, values: int, model: UnitModel, options: Options) -> Floats:
    """The mean squared error, where a replicate handles about so many `values`.

    The batches and their seeds depend on the data alone, so the workers cannot change the result.
    """
    from joblib import Parallel, delayed

    replicates = options.replicates or REPLICATES
    batch = int(np.clip(_BATCH_VALUES // values, 2, 50))
    counts = np.diff([*range(0, replicates, batch), replicates])
    jobs = zip(counts, model.rng.spawn(len(counts)), strict=True)
    sums = Parallel(n_jobs=options.n_jobs, return_as="generator")(
        delayed(_sum_of_squares)(errors, int(count), rng) for count, rng in jobs
    )
    return np.asarray(sum(track(sums, "Bootstrap", total=len(counts), show=model.progress))) / replicates


def _sum_of_squares(errors: Errors, count: int, rng: np.random.Generator) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):  # the caller names the areas that are not finite
        return (errors(count, rng) ** 2).sum(axis=0)
