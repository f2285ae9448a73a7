"""The nested error model beside R's sae and svy-sae.

The census has areas of 2,000 households, 40 of them sampled. Both sides fit on the log scale, after a call to warm up.
"""

import tempfile
from pathlib import Path

import numpy as np

import saeformula as sae
from tests.plugins.statsmodels.nested_error.worlds import world

from .harness import Measure, absent, has_python, has_r, peak_gigabytes, peer_output, r_output, seconds

LINE = 16.0
TARGETS = {"poverty_rate": ({"threshold": LINE}, "POVERTY_HEADCOUNT"), "gini": ({}, "GINI")}


def census(households):
    return world(np.random.default_rng(1), [2_000] * (households // 2_000), 40)


def predict(tables, target, replicates=None):
    sample, population = tables
    options = {"mse": None if replicates else "none", "replicates": replicates, **TARGETS[target][0]}
    options |= {"family": "nested_error", "population": population, "transform": "log", "target": target}
    return sae.fit("y ~ x + owner | area", sample, seed=1, progress=False, **options)


def crops():
    sample, means = sae.datasets.load("crops_sample"), sae.datasets.load("crops_county_means")
    options = {"family": "nested_error", "population": means, "size": "segments", "replicates": 200}
    time = seconds(lambda: sae.fit("corn ~ corn_pixels + soybean_pixels | county", sample, seed=1, **options))
    yield Measure("EBLUP with 200 bootstrap replicates, crop data", time, "s")
    what = "The same: speed over R's sae"
    code = """
        suppressMessages(library(sae)); data(cornsoybean); data(cornsoybeanmeans); set.seed(1)
        means <- cornsoybeanmeans[c("CountyIndex", "MeanCornPixPerSeg", "MeanSoyBeansPixPerSeg")]
        sizes <- cornsoybeanmeans[c("CountyIndex", "PopnSegments")]
        time <- system.time(pbmseBHF(CornHec ~ CornPix + SoyBeansPix, dom = County, meanxpop = means,
                                     popnsize = sizes, B = 200, data = cornsoybean))
        cat("", time[["elapsed"]])
    """
    if has_r("sae"):
        yield Measure(what, float(r_output(code).split()[-1]) / time, at_least=50)
    else:
        yield absent(what, "R's sae")


def svy_sae(tables, target):
    """The peer's time for one target with no bootstrap, and its estimates in the order of the areas."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in zip(("sample", "population"), tables, strict=True):
            table.to_parquet(Path(folder, name))
        code = f"""
            import os, time
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # one core, as we have
            import polars as pl
            from svy_sae.core.enumerations import Indicator
            from svy_sae.models.unit import UnitLevel
            sample, population = (pl.read_parquet(f"{folder}/{{name}}") for name in ("sample", "population"))
            for _ in range(2):
                start = time.perf_counter()
                fit = UnitLevel(sample).ebp(
                    "y", x=["x", "owner"], area="area", pop_data=population.drop("y"), transformation="log",
                    indicators=Indicator.{TARGETS[target][1]}, threshold={LINE}, n_mc=200, n_reps=0, rstate=1)
            print(time.perf_counter() - start, *(p.pred for p in sorted(fit.prediction, key=lambda p: int(p.area))))
        """
        time, *estimates = map(float, peer_output(code).splitlines()[-1].split())
    return time, np.array(estimates)


def run():
    yield from crops()
    small, large = census(100_000), census(1_000_000)
    for target in TARGETS:
        time = seconds(lambda target=target: predict(large, target), 1)
        yield Measure(f"{target}, 1,000,000 households", time, "s")
        brief = seconds(lambda target=target: predict(small, target), 3)
        yield Measure(f"{target}: time at ten times the households", time / brief, at_most=15)
        # The peer's Gini coefficients for a million would take most of the run.
        tables, time = (small, brief) if target == "gini" else (large, time)
        what = f"{target}, {len(tables[1]):,} households: speed over svy-sae"
        if not has_python("svy_sae"):
            yield absent(what, "svy-sae")
            continue
        theirs, estimates = svy_sae(tables, target)
        gap = np.abs(predict(tables, target)["estimate"].values - estimates).max()
        yield Measure(what, theirs / time, at_least=2, note=f"estimates differ by at most {gap:.4f}")
    replicate = seconds(lambda: predict(large, "poverty_rate", 20), 1) / 20
    yield Measure("poverty_rate, 1,000,000 households: one bootstrap replicate", replicate, "s")
    code = """
        from tests.benchmarks.nested_error import census, predict
        tables = census(1_000_000)
        predict(tables, "poverty_rate", 4), predict(tables, "gini", 2)
    """
    yield Measure(
        "Both with a bootstrap, 1,000,000 households: peak memory", peak_gigabytes(code), "GB", at_most=1
    )
