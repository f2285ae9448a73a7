"""Three sources with known truth: a small survey nested in a biased one ten times its size, and a census.

The small survey's median CV is 14% (small) or 31% (large, as in Kim, Park & Kim); on the log scale its CVs
reach 10% or 30%. The model variances are the paper's (large) or a tenth of them (small).
"""

from functools import partial
from itertools import product

from tests.plugins.statsmodels.multisource.surveys import fit, region

from .harness import AREAS, SIZES, Case

REPLICATES = {15: 200, 50: 200, 500: 20}
METHODS = {
    "jackknife": {},
    "jackknife, no intercept": {"terms": "0 + b + census"},
    "jackknife, moment": {"method": "moment"},
    "jackknife, proportional": {"model_variance": "proportional"},
    "jackknife, log": {"sampling_link": "log"},
    "plugin": {"mse": "plugin"},
}


def draw(areas, cv, variance, options, rng):
    scale = options.get("sampling_link") or options.get("model_variance", "constant")
    noise = {"small": 0.1, "large": 0.3} if scale == "log" else {"small": 0.2, "large": 1.0}
    while True:
        table = region(rng, areas, noise=noise[cv], model=1.0 if variance == "large" else 0.1, scale=scale)
        if scale != "log" or (table["a"] > 0).all():
            return table["truth"], fit(table, **options)


def cases():
    for (method, options), areas, cv, variance in product(METHODS.items(), AREAS, SIZES, SIZES):
        work = partial(draw, areas, cv, variance, options)
        yield Case("multisource", method, areas, cv, variance, REPLICATES[areas], work)
