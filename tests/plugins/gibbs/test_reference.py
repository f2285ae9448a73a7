"""Agreement with long JAGS runs, at the default length."""

import numpy as np
import pytest

import saeformula as sae

PRIORS = {"coef": sae.priors.Normal(0, 100), "sigma2": sae.priors.InverseGamma(0.5, 0.0005)}
MILK = "milk", "y ~ C(major_area) | area"
SCHOOLS = "schools_counts", "direct ~ offset(log(synthetic)) | county"
CASES = {
    "milk_normal": (*MILK, {"se": "se"}),
    "milk_unmatched_log": (*MILK, {"se": "se", "linking_link": "log"}),
    "milk_unmatched_constant_cv": (
        *MILK,
        {"cv": "cv", "linking_link": "log", "variance_model": "constant_cv"},
    ),
    "saipe_unmatched_logit": (
        "saipe_2005",
        "rate ~ I(census_rate - 12) | state",
        {"se": "se", "linking_link": "logit"},
    ),
    "cps_unmatched_log": ("cps_1989", "rate_65 ~ I(ssi - 5) | fips", {"se": "se_65", "linking_link": "log"}),
    "schools_counts_unmatched_log": (*SCHOOLS, {"var": "var", "linking_link": "log"}),
    "schools_counts_normal_poisson": (*SCHOOLS, {"var": "var", "family": "normal_poisson"}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_posterior_agrees_with_jags(name, shared, reference):
    table, formula, arguments = CASES[name]
    fit = sae.fit(
        formula, shared / "data" / f"{table}.csv", backend="gibbs", priors=PRIORS, seed=1, **arguments
    )
    jags = reference(f"hb_{name}")
    assert [str(area).lstrip("0") for area in fit["area"].values] == [str(area) for area in jags["area"]]
    assert np.abs((fit["estimate"].values - jags["mean"]) / jags["sd"]).max() < 0.15
    np.testing.assert_allclose(fit["se"], jags["sd"], rtol=0.15)
    sigma = fit["posterior"]["sigma"].values
    assert sigma.mean() == pytest.approx(jags["sigma_mean"], abs=0.15 * jags["sigma_sd"])
    assert sigma.std() == pytest.approx(jags["sigma_sd"], rel=0.15)
    assert fit.attrs["min_ess"] >= 1000
