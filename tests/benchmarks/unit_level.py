"""The simulator against a plain loop, the GREG at register size, and direct estimates beside R's survey."""

import warnings

import numpy as np
import pandas as pd

import saeformula as sae

from .harness import Measure, absent, has_r, peak_gigabytes, r_output, seconds

DESIGNS = {
    "srs": {"formula": "~ 1", "design": "srs", "n": 200},
    "cube": {"formula": "~ api99", "design": "cube", "n": 200},
}
DIRECT = {"formula": "api00 ~ 1 | county", "family": "direct", "target": "total"}
GREG = {"formula": "api00 ~ api99 | county", "family": "greg", "target": "total"}


def register(units, domains):
    """A population, and 2% of it."""
    rng = np.random.default_rng(0)
    x = rng.gamma(4, 2, units)
    population = pd.DataFrame({"domain": rng.integers(0, domains, units), "x": x})
    sample = population[rng.random(units) < 0.02]
    return population, sample.assign(y=2 * sample["x"] + rng.normal(size=len(sample)), p=0.02)


def greg(terms, population, sample):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SaeWarning)
        return sae.fit(f"y ~ {terms} | domain", sample, family="greg", population=population, prob="p")


def loop(schools, replicates):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SaeWarning)
        for seed in range(replicates):
            for name, design in DESIGNS.items():
                sample = sae.sample(frame=schools, seed=seed, **design)
                balanced_on = "~ api99" if name == "cube" else None
                facts = {"prob": "inclusion_prob", "fpc": True, "balanced_on": balanced_on}
                sae.fit(data=sample, **DIRECT, **facts)
                sae.fit(data=sample, population=schools, **GREG, **facts)


def run():
    schools = sae.datasets.load("schools_population")
    estimators = {"direct": DIRECT, "greg": GREG}
    study = seconds(lambda: sae.simulate(schools, DESIGNS, estimators, seed=1, progress=False), repeats=1)
    yield Measure("simulate, 2 designs × 2 estimators × 1,000 replicates, one core", study, "s")
    plain = seconds(lambda: loop(schools, 40), repeats=3) * 25
    yield Measure("simulate against a loop of sample and fit", plain / study, at_least=5)

    large, small = register(5_000_000, 3000), register(500_000, 300)
    for name, terms in [("intercepts", "C(domain) + x"), ("intercepts and slopes", "C(domain)/x")]:
        what = f"GREG, 5 million units, 3,000 domains with {name}"
        code = f"from tests.benchmarks.unit_level import *; greg({terms!r}, *register(5_000_000, 3000))"
        yield Measure(f"{what}: memory", peak_gigabytes(code), "GB", at_most=2)
        time = seconds(lambda terms=terms: greg(terms, *large), repeats=1)
        yield Measure(what, time, "s")
        yield Measure(f"{what}: growth from a tenth", time / seconds(lambda terms=terms: greg(terms, *small)))

    what = "direct means, 20,000 units in 300 domains, against survey::svyby"
    if not has_r("survey"):
        yield absent(what, "R's survey")
        return
    sample = register(1_000_000, 300)[1]
    ours = seconds(lambda: sae.fit("y ~ 1 | domain", sample, family="direct", prob="p"))
    theirs = r_output(
        """
        suppressMessages(library(survey))
        s <- data.frame(domain=sample(300, 20000, TRUE), y=rnorm(20000), p=0.02)
        cat(system.time(svyby(~y, ~domain, svydesign(~1, probs=~p, data=s), svymean))[["elapsed"]])
        """
    )
    yield Measure(what, float(theirs) / ours)
