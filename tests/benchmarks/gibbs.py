"""The gibbs backend on the model and data of the emcee benchmark, which also times JAGS and nutpie on them.

With neighbours, the areas lie on a square lattice. Times count the whole call to `fit`, once compiled.
"""

import math
import time

import numpy as np
import pandas as pd

from .bayes import fit, table
from .harness import Measure, peak_gigabytes


def lattice(areas):
    side, area = math.isqrt(areas), np.arange(areas)
    across, down = area[:-1][area[:-1] % side < side - 1], area[:-side]
    first, second = np.r_[across, down], np.r_[across + 1, down + side]
    return pd.DataFrame({"area": np.r_[first, second], "neighbor": np.r_[second, first]})


def timed(areas, spatial):
    data, options = table(areas), {"neighbors": lattice(areas)} if spatial else {}
    start = time.perf_counter()
    result = fit(data, backend="gibbs", **options)
    return time.perf_counter() - start, result.attrs["min_ess"]


def run():
    timed(50, spatial=True)
    for spatial, name in ((False, "gibbs, unmatched log model"), (True, "gibbs, the same with BYM2")):
        runs = {areas: timed(areas, spatial) for areas in (50, 300, 3000)}
        for areas in (50, 3000):
            spent, effective = runs[areas]
            yield Measure(f"{name}, {areas:,} areas: effective draws a second", effective / spent, unit="/s")
        yield Measure(f"{name}: time at 3,000 areas over time at 300", runs[3000][0] / runs[300][0])
    memory = peak_gigabytes(
        "from tests.benchmarks.bayes import fit, table; fit(table(85_000), backend='gibbs', keep_draws=False)"
    )
    yield Measure(
        "gibbs, unmatched log model, 85,000 areas, keep_draws=False: memory", memory, "GB", at_most=2
    )
