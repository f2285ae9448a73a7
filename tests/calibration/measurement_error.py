"""One exact covariate, and one whose error variance averages a third of its true variance.

The direct estimates' CV is near 10% (small) or 30% (large). The model variance equals their median sampling
variance (large), or is a tenth of it (small).
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import saeformula as sae

from .harness import AREAS, SIZES, Case

REPLICATES = {15: 200, 50: 200, 500: 20}
METHODS = {"jackknife": {}, "jackknife, moment": {"method": "moment"}, "plugin": {"mse": "plugin"}}


def table(rng, areas, psi=1.0, sigma2=1.0):
    x, z = rng.normal(5, 1.5, areas), rng.normal(size=areas)
    var, var_x = psi * np.exp(rng.normal(0, 0.6, areas)), rng.uniform(0.1, 1.4, areas)
    truth = 5 + x + z + rng.normal(0, np.sqrt(sigma2), areas)
    y, x = rng.normal(truth, np.sqrt(var)), rng.normal(x, np.sqrt(var_x))
    return pd.DataFrame({"area": range(areas), "y": y, "x": x, "z": z, "v": var, "vx": var_x, "truth": truth})


def fit(data, terms="x + z", **options):
    options = {"var": {"y": "v", "x": "vx"}, **options}
    return sae.fit(f"y ~ {terms} | area", data, family="measurement_error", **options)


def draw(areas, cv, variance, options, rng):
    psi = 1.0 if cv == "small" else 9.0
    data = table(rng, areas, psi, psi if variance == "large" else psi / 10)
    return data["truth"], fit(data, **options)


def cases():
    for (method, options), areas, cv, variance in product(METHODS.items(), AREAS, SIZES, SIZES):
        work = partial(draw, areas, cv, variance, options)
        yield Case("measurement_error", method, areas, cv, variance, REPLICATES[areas], work)
