"""Simulated area-level tables with known truth, shaped like Kim, Park & Kim's labour force survey."""

import warnings

import numpy as np
import pandas as pd

import saeformula as sae

ERRORS = {"var": {"a": "var_a", "b": "var_b"}, "cov": {("a", "b"): "cov_ab"}}
SLOPES = {"urban": (0.8, 1.3), "rural": (0.9, 1.1)}
SIGMA2 = {"urban": (7e-5, 3.4e-4), "rural": (4e-5, 1.5e-4)}
MEAN = {"urban": 0.038, "rural": 0.028}


def region(rng, areas, name="urban", *, noise=1.0, model=1.0, scale="constant"):
    """Unemployment rates: survey `a` is a tenth of the biased survey `b`, and `census` is out of date.

    The variance of `a` has the paper's quartiles, times `noise`; the model variances are multiplied by
    `model`. With `scale="log"`, the CV of `a` is between a third of `noise` and `noise`, and the model errors
    are those of the logs, with standard deviations of 5% and 8% times the root of `model`.
    """
    truth = MEAN[name] * np.exp(rng.normal(-0.08, 0.4, areas))
    if scale == "log":
        var_a = (truth * noise * rng.uniform(1 / 3, 1, areas)) ** 2
        errors = rng.normal(size=(2, areas)) * np.sqrt(model) * np.array([[0.05], [0.08]])
        means = np.array(SLOPES[name])[:, None] * truth * np.exp(errors)
    else:
        var_a = noise * 1.2e-4 * np.exp(rng.normal(0, 1, areas))
        level = truth / MEAN[name] if scale == "proportional" else 1
        errors = rng.normal(size=(2, areas)) * np.sqrt(model * np.array(SIGMA2[name])[:, None] * level)
        means = np.array(SLOPES[name])[:, None] * truth + errors
    var_b = var_a / 10
    shared = rng.normal(0, np.sqrt(var_b))
    a = truth + shared + rng.normal(0, np.sqrt(var_a - var_b))
    columns = {"a": a, "b": means[0] + shared, "census": means[1], "var_a": var_a, "var_b": var_b}
    labels = {"area": [f"{name}{number}" for number in range(areas)], "region": name}
    return pd.DataFrame({**labels, **columns, "cov_ab": var_b, "truth": truth})


def nation(rng, **settings):
    """229 areas, urban and rural."""
    parts = [region(rng, 139, "urban", **settings), region(rng, 90, "rural", **settings)]
    return pd.concat(parts, ignore_index=True)


def fit(table, terms="b + census", **options):
    return sae.fit(f"a ~ {terms} | area", table, family="multisource", **{**ERRORS, **options})


def fit_quietly(table, terms="b + census", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SaeWarning)
        return fit(table, terms, **options)
