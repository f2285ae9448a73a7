"""The whole warm `fit` call with five covariates and the analytic MSE, beside one plain WLS fit of the same data."""

import inspect

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import WLS

import saeformula as sae

from .harness import Measure, absent, has_r, peak_gigabytes, r_output, seconds

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5 | area"


def make(m):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({f"x{k}": rng.normal(size=m) for k in range(1, 6)})
    var = rng.uniform(0.3, 3, m)
    return table.assign(y=table.sum(axis=1) + rng.normal(0, np.sqrt(1 + var)), var=var, area=np.arange(m))


def fit_time(table, repeats):
    return seconds(lambda: sae.fit(FORMULA, table, var="var"), repeats)


def wls_time(table, repeats):
    X = np.column_stack([np.ones(len(table)), table.iloc[:, :5]])
    y, weights = table["y"].to_numpy(), 1 / table["var"].to_numpy()
    return seconds(lambda: WLS(y, X, weights).fit(), repeats)


def run():
    for m, most, repeats in ((3143, 25, 51), (85_000, 8, 11)):
        table = make(m)
        for kind, rows in (("numbers", table), ("text", table.assign(area=[f"{k:06d}" for k in range(m)]))):
            # WLS is timed second, since it is much slower until the allocator has warmed up.
            ours, wls = fit_time(rows, repeats), wls_time(table, repeats)
            yield Measure(
                f"Cost in WLS fits, {m:,} areas labelled by {kind}",
                ours / wls,
                at_most=most,
                note=f"{1000 * ours:.1f} ms; WLS {1000 * wls:.2f} ms",
            )
    ours, wls = (time(make(10**6), 5) / time(make(10**5), 11) for time in (fit_time, wls_time))
    yield Measure("Time at 1,000,000 areas over time at 100,000", ours, note=f"WLS: {wls:.1f} ×")
    code = f"import numpy as np, pandas as pd, saeformula as sae\n{inspect.getsource(make)}\n"
    yield Measure(
        "Peak memory, 1,000,000 areas",
        peak_gigabytes(f"{code}sae.fit({FORMULA!r}, make(10**6), var='var')"),
        "GB",
        at_most=1,
    )
    what = "Speed over R's sae::mseFH, 3,143 areas"
    if not has_r("sae"):
        yield absent(what, "R's sae")
        return
    peer = r_output("""
        library(sae); set.seed(1); m <- 3143; X <- matrix(rnorm(5 * m), m); v <- runif(m, 0.3, 3)
        y <- rowSums(X) + rnorm(m, 0, sqrt(1 + v))
        cat(system.time(mseFH(y ~ X, v))[["elapsed"]])
    """)
    yield Measure(what, float(peer) / fit_time(make(3143), 21))
