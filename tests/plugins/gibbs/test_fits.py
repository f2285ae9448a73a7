"""What a user of the gibbs backends can count on."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import saeformula as sae
import saeformula_gibbs
from saeformula.plugin import bayes, check_backend
from saeformula_gibbs import _fitting
from saeformula_gibbs._sampler import sampling

FAMILIES = ["fay_herriot", "unmatched", "normal_poisson", "poisson_lognormal"]


def region(areas=24, cv=0.2, sigma=0.3, level=30.0):
    rng = np.random.default_rng(7)
    x = rng.normal(size=areas)
    expected = level * np.exp(0.3 * x)
    theta = expected * np.exp(sigma * rng.normal(size=areas))
    y = theta + cv * expected * rng.normal(size=areas)
    return pd.DataFrame({"area": range(areas), "x": x, "expected": expected, "y": y, "se": cv * expected})


def fit(table, family="unmatched", formula=None, **options):
    offset = " + offset(log(expected))" if family == "poisson_lognormal" else ""
    options = {"se": "se", "backend": "gibbs", "seed": 1} | options
    return sae.fit(formula or f"y ~ x{offset} | area", table, family=family, **options)


def assert_same_posterior(one, other, scale=1.0):
    assert np.abs((other["estimate"].values / scale - one["estimate"].values) / one["se"].values).max() < 0.15
    assert_allclose(other["se"] / scale, one["se"].values, rtol=0.15)


def test_importing_the_plugin_does_not_import_numba():
    code = "import sys, saeformula_gibbs; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.filterwarnings("ignore:The posterior has a heavy tail", "ignore:The data cannot tell 2 areas")
@pytest.mark.parametrize(
    ("family", "options", "world"),
    [
        ("fay_herriot", {}, {"sigma": 0}),
        ("unmatched", {}, {"cv": 0.001}),
        ("unmatched", {}, {"cv": 0.001, "sigma": 0}),
        ("unmatched", {}, {"cv": 2}),
        ("unmatched", {"variance_model": "constant_cv"}, {"sigma": 0}),
        ("unmatched", {"variance_model": "estimated", "df": 2}, {}),
        ("normal_poisson", {}, {"level": 4.0, "cv": 1}),
        ("normal_poisson", {}, {"level": 5e6, "cv": 0.001}),
        ("poisson_lognormal", {}, {"level": 5e6, "cv": 0.01}),
    ],
)
def test_both_samplers_agree_in_hard_cases_and_every_area_has_1000_effective_draws(family, options, world):
    table = region(12, **world)
    result = fit(table, family, **options)
    posterior = result["posterior"]
    draws = np.dstack([posterior[name].values for name in ("theta", "coef", "sigma")])
    assert bayes.convergence(draws)[1].min() >= 1000
    # With CVs of 100% and more in 12 areas, the estimates are a seventh of the truth: the prior decides.
    assert ("from the end of the link's range" in result.attrs["warnings"]) == (world.get("cv", 0) >= 1)
    assert_same_posterior(result, fit(table, family, backend="emcee", keep_draws=False, **options))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_seed_fixes_the_numbers_and_nothing_else_is_touched(family):
    table = region(24)
    table.loc[4, "y"] = np.nan
    original, state = table.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    kept, dropped = fit(table, family), fit(table, family, keep_draws=False)
    for name in ("estimate", "mse", "lower", "upper", "coef"):
        assert_array_equal(kept[name], dropped[name])
    assert "theta" not in dropped["posterior"]
    pd.testing.assert_frame_equal(table, original)
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_chains_differ_from_each_other_and_with_the_seed():
    first, second = (fit(region(10), seed=seed)["posterior"]["sigma"].values for seed in (1, 2))
    assert len(np.unique(np.r_[first[:, -1], second[:, -1]])) == 8


@pytest.mark.parametrize(
    ("family", "scale"), [("fay_herriot", 1e9), ("fay_herriot", 1e-9), ("unmatched", 1e9)]
)
def test_order_names_and_units_change_only_order_labels_and_scale(family, scale):
    table = region(12)
    other = table.assign(
        y=table.y * scale, se=table.se * scale, x=1e6 + 1e4 * table.x, area=list("abcdefghijkl")
    )
    changed = fit(other[::-1], family, keep_draws=False).sel(area=list("abcdefghijkl"))
    assert_same_posterior(fit(table, family, keep_draws=False), changed, scale)


def test_a_response_far_from_zero_keeps_its_digits():
    table = region(12)
    near, far = fit(table, "fay_herriot"), fit(table.assign(y=table.y + 1e9), "fay_herriot")
    assert_allclose(far["estimate"] - 1e9, near["estimate"], atol=0.15 * float(near["se"].min()))
    assert float(far["sigma2"]) == pytest.approx(float(near["sigma2"]), rel=0.1)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_area_of_variance_zero_keeps_its_estimate_and_still_informs_the_rest(family):
    table = region(10).round({"y": 0})
    table.loc[2, "se"] = 0
    with pytest.warns(sae.SaeWarning, match="smooth_variances"):
        result, peer = fit(table, family), fit(table, family, backend="emcee", keep_draws=False)
    assert (float(result["estimate"][2]), float(result["mse"][2])) == (table.y[2], 0)
    assert_same_posterior(result.dataset.drop_sel(area=2), peer.dataset.drop_sel(area=2))


def test_a_model_with_no_coefficients_is_fitted():
    table, formula = region(10), "y ~ 0 + offset(log(expected)) | area"
    assert_same_posterior(fit(table, formula=formula), fit(table, formula=formula, backend="emcee"))


def test_the_compact_store_changes_no_summary_by_a_noticeable_amount(monkeypatch):
    table = region(12, cv=0.01, level=1e9)
    full = fit(table, keep_draws=False)
    monkeypatch.setattr(_fitting, "COMPACT_FROM", 0)
    compact = fit(table, keep_draws=False)
    for name in ("estimate", "se", "lower", "upper"):
        difference = np.abs((compact[name] - full[name]) / full["se"])
        assert 0 < difference.max() < 0.002


def test_one_chain_keeps_as_many_draws_as_four():
    result = fit(region(10), chains=1)
    assert result["posterior"]["sigma"].shape == (1, 4000)
    assert result.attrs["min_ess"] >= 1000


def test_a_run_that_is_too_short_warns():
    with pytest.warns(sae.SaeWarning, match="Fit again with draws="):
        fit(region(10), draws=20)


def test_thinning_doubles_up_to_its_limit_and_no_draw_is_kept_twice(monkeypatch):
    monkeypatch.setattr(sampling, "MOST_THINNING", 4)
    monkeypatch.setattr(_fitting, "long_enough", lambda *given: False)
    result = fit(region(10), "fay_herriot", draws=1001)
    assert result.attrs["max_thin"] == 4
    assert len(np.unique(result["posterior"]["theta"][..., 0])) == 4 * 1001


@pytest.mark.parametrize("family", FAMILIES)
def test_the_backend_passes_the_conformance_kit(family):
    assert check_backend(getattr(saeformula_gibbs, family)) is None
