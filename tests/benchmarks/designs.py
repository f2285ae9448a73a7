"""The cube design beside R's sampling and BalancedSampling: 10 lognormal variables, and 1 unit in 100 drawn.

Our time is that of a whole call of `sample`, with its checks, once numba's code is loaded.
"""

import numpy as np
import pandas as pd

import saeformula as sae

from .harness import Measure, absent, has_r, peak_gigabytes, r_output, seconds

FORMULA = "~ " + " + ".join(f"x{j}" for j in range(10))


def frame(size):
    rng = np.random.default_rng(1)
    return pd.DataFrame({f"x{j}": rng.lognormal(size=size) for j in range(10)})


def ours(size, strata=0):
    table, formula = frame(size), FORMULA
    if strata:
        table, formula = table.assign(stratum=np.arange(size) % strata), f"{FORMULA} | stratum"
    return seconds(lambda: sae.sample(formula, table, n=size // 100, seed=1), 3)


def peer(package, call, size, repeats):
    code = f"""
        suppressMessages(library({package})); set.seed(1)
        p <- rep(0.01, {size}); X <- cbind(p, matrix(rlnorm({size} * 10), ncol = 10))
        cat(median(replicate({repeats}, system.time({call})[["elapsed"]])))
    """
    return float(r_output(code).split()[-1])


def run():
    small, large = ours(100_000), ours(1_000_000)
    yield Measure("Cube, 100,000 units", small, "s")
    yield Measure("Cube, 1,000,000 units", large, "s")
    yield Measure("Cube, time at ten times the units", large / small, at_most=15)
    yield Measure("Cube, 1,000,000 units in 5,000 strata", ours(1_000_000, 5_000), "s")
    for package, call, size, repeats, time, target in (
        ("sampling", "samplecube(X, p, comment = FALSE)", 100_000, 1, small, 50),
        ("BalancedSampling", "cube(p, X)", 1_000_000, 3, large, 1),
    ):
        what = f"Cube, {size:,} units: speed over R's {package}"
        if has_r(package):
            yield Measure(what, peer(package, call, size, repeats) / time, at_least=target)
        else:
            yield absent(what, f"R's {package}")
    code = """
        import saeformula as sae
        from tests.benchmarks.designs import FORMULA, frame
        sae.sample(FORMULA, frame(1_000_000), n=10_000, seed=1)
    """
    yield Measure("Cube, 1,000,000 units: peak memory", peak_gigabytes(code), "GB", at_most=1)
