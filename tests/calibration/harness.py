"""What the calibration studies share. Each module with `cases()` adds rows to one table.

python -m tests.calibration [module ...]
"""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import saeformula as sae

AREAS = (15, 50, 500)
SIZES = ("small", "large")


@dataclass(frozen=True)
class Case:
    """One cell of the table. `draw(rng)` makes new data and returns the truth and the fit, in the same order.

    `cv` and `model_variance` are "small" or "large"; the module's docstring says what they are in numbers.
    About 10,000 areas over all replicates give the coverage a standard error near 0.3 points.
    """

    family: str
    method: str
    areas: int
    cv: str
    model_variance: str
    replicates: int
    draw: Callable


def measure(case):
    """The bias of the stated MSE, the coverage with its standard error, and how often the fit warned or failed.

    The seed follows from the cell alone, so the methods of a family meet the same data. The MSE's bias is the
    ratio of the stated to the true squared error, each summed over replicates, and averaged over areas.
    """
    key = f"{case.family} {case.areas} {case.cv} {case.model_variance}"
    errors, stated, covered, warned, failed = [], [], [], 0, 0
    for rng in np.random.default_rng(zlib.crc32(key.encode())).spawn(case.replicates):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sae.SaeWarning)
            try:
                truth, fit = case.draw(rng)
            except sae.SaeError:
                failed += 1
                continue
        truth = np.ravel(truth)
        estimate, mse, lower, upper = (
            fit[name].values.ravel() for name in ("estimate", "mse", "lower", "upper")
        )
        given = np.isfinite(mse)
        errors.append(np.where(given, (estimate - truth) ** 2, 0))
        stated.append(np.where(given, mse, 0))
        covered.append(np.mean(((lower <= truth) & (truth <= upper))[given]))
        warned += bool(fit.attrs["warnings"])
    errors, stated = np.sum(errors, axis=0), np.sum(stated, axis=0)
    return {
        **{
            name: getattr(case, name)
            for name in ("family", "method", "areas", "cv", "model_variance", "replicates")
        },
        # The true MSE goes on top, where its noise averages out over the areas.
        "mse_bias": 1 / np.mean(errors[stated > 0] / stated[stated > 0]) - 1,
        "coverage": np.mean(covered),
        "coverage_se": np.std(covered, ddof=1) / np.sqrt(len(covered)),
        "warned": warned / len(covered),
        "failed": failed,
    }
