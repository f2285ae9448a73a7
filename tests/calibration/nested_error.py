"""The nested error model, on populations drawn from it with 60 units in an area.

On the model's scale the unit errors have a standard deviation of 0.5. A small CV is 10 to 30 sampled units in an
area, and a large one 2 to 6; every tenth area is unsampled. The variance between areas is 0.09 (large) or
0.01 (small).
"""

from functools import partial
from itertools import product

import numpy as np

import saeformula as sae
from tests.plugins.statsmodels.nested_error.worlds import gini, world

from .harness import AREAS, SIZES, Case

UNITS, LINE = 60, 16.0
POOR = {"threshold": LINE, "replicates": 50}
METHODS = {
    "mean, analytic": ({}, np.mean, 10_000),
    "mean, analytic, adjusted_reml": ({"method": "adjusted_reml"}, np.mean, 10_000),
    "mean, bootstrap": ({"mse": "bootstrap"}, np.mean, 10_000),
    "mean, log": ({"transform": "log", "replicates": 50}, np.mean, 5_000),
    "poverty_rate, log": (
        {"transform": "log", "target": "poverty_rate", **POOR},
        lambda y: np.mean(y < LINE),
        5_000,
    ),
    "poverty_gap, box_cox": (
        {"transform": "box_cox", "target": "poverty_gap", **POOR, "replicates": 20},
        lambda y: np.mean(np.maximum(1 - y / LINE, 0)),
        3_000,
    ),
    "median, log": ({"transform": "log", "target": "median", "replicates": 20}, np.median, 3_000),
    "gini, log": ({"transform": "log", "target": "gini", "replicates": 20}, gini, 3_000),
}
"""The options, the true value, and how many areas to draw in all: fewer where the bootstrap is slow."""
LINKS = {None: np.positive, "log": np.exp, "box_cox": lambda z: (1 + 0.5 * z) ** 3}


def draw(options, statistic, areas, cv, model_variance, rng):
    n = np.resize([2, 3, 4, 5, 6], areas) * (5 if cv == "small" else 1) * (np.arange(areas) % 10 != 9)
    sd_area = 0.1 if model_variance == "small" else 0.3
    sample, population = world(rng, [UNITS] * areas, n, sd_area, link=LINKS[options.get("transform")])
    seed = int(rng.integers(2**31))
    fit = sae.fit(
        "y ~ x + owner | area", sample, family="nested_error", population=population, seed=seed, **options
    )
    return [statistic(y) for y in population["y"].to_numpy().reshape(areas, UNITS)], fit


def cases():
    for (method, (options, statistic, budget)), *cell in product(METHODS.items(), AREAS, SIZES, SIZES):
        # With few areas a bootstrap costs about as much as with 50, so it gets no more replicates.
        replicates = budget // (cell[0] if "analytic" in method else max(cell[0], 50))
        yield Case("nested_error", method, *cell, replicates, partial(draw, options, statistic, *cell))
