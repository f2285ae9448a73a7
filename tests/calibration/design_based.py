"""Direct means and totals, and GREG totals, over samples from a fixed population with 200 units in an average area.

An area expects 40 sampled units (small CV) or 8 (large). The areas' effects have the variance of a unit's
error (large model variance), or a tenth of it (small). Areas are not strata, so their samples' sizes vary.
"""

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd

import saeformula as sae
from saeformula.sampling import plan_sample

from .harness import AREAS, SIZES, Case

REPLICATES = {15: 200, 50: 100, 500: 15}
METHODS = {
    ("direct", "mean, simple random"): ("1", "~ 1"),
    ("direct", "mean, balanced"): ("1", "~ z"),
    ("direct", "total, simple random"): ("1", "~ 1"),
    ("greg", "simple random"): ("x", "~ 1"),
    ("greg", "balanced"): ("x", "~ z"),
    ("greg", "area intercepts"): ("C(area) + x", "~ 1"),
    ("greg", "random intercepts"): ("x + (1 | area)", "~ 1"),
}


@cache
def population(areas, variance):
    rng = np.random.default_rng(areas)
    area = np.sort(rng.integers(0, areas, 200 * areas))
    x, z = rng.gamma(9, 1 / 3, len(area)), rng.normal(size=len(area))
    effect = rng.normal(0, 1 if variance == "large" else np.sqrt(0.1), areas)
    y = 2 + 2 * x + effect[area] + (z + rng.normal(size=len(area))) / np.sqrt(2)
    return pd.DataFrame({"area": area, "x": x, "z": z, "y": y})


@cache
def plan(areas, cv, variance, balance):
    design = "srs" if balance == "~ 1" else "cube"
    return plan_sample(
        balance, population(areas, variance), design=design, n=areas * (40 if cv == "small" else 8)
    )


def draw(family, method, areas, cv, variance, rng):
    terms, balance = METHODS[family, method]
    units, design = population(areas, variance), plan(areas, cv, variance, balance)
    sample = units.assign(p=design.prob).iloc[design.draw(rng)]
    options = {"population": units} if family == "greg" else {}
    target = "mean" if method.startswith("mean") else "total"
    options |= {"prob": "p", "fpc": True, "balanced_on": None if balance == "~ 1" else balance}
    fit = sae.fit(f"y ~ {terms} | area", sample, family=family, target=target, **options)
    truth = units.groupby("area")["y"].agg("sum" if target == "total" else "mean")
    # A direct fit has no row for an area that the sample missed.
    return truth, fit.to_dataset()[["estimate", "mse", "lower", "upper"]].reindex(area=truth.index)


def cases():
    for (family, method), areas, cv, variance in product(METHODS, AREAS, SIZES, SIZES):
        work = partial(draw, family, method, areas, cv, variance)
        yield Case(family, method, areas, cv, variance, REPLICATES[areas], work)
