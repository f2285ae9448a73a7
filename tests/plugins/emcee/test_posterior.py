"""Whole fits against JAGS, and against the posterior on a dense grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import saeformula as sae

from .brute_force import MODELS, posterior

pytestmark = pytest.mark.filterwarnings("ignore::saeformula.SaeWarning")

PAPER = {"coef": sae.priors.Normal(0, 100), "sigma2": sae.priors.InverseGamma(0.5, 0.0005)}
MILK, COUNTS = "y ~ C(major_area) | area", "direct ~ offset(log(synthetic)) | county"
JAGS = {
    "milk_normal": ("milk", MILK, {"se": "se"}),
    "milk_unmatched_log": ("milk", MILK, {"se": "se", **MODELS["log"]}),
    "milk_unmatched_constant_cv": ("milk", MILK, {"cv": "cv", **MODELS["constant_cv"]}),
    "saipe_unmatched_logit": (
        "saipe_2005",
        "rate ~ I(census_rate - 12) | state",
        {"se": "se", **MODELS["logit"]},
    ),
    "cps_unmatched_log": ("cps_1989", "rate_65 ~ I(ssi - 5) | fips", {"se": "se_65", **MODELS["log"]}),
    "schools_counts_unmatched_log": ("schools_counts", COUNTS, {"var": "var", **MODELS["log"]}),
    "schools_counts_normal_poisson": ("schools_counts", COUNTS, {"var": "var", "family": "normal_poisson"}),
}


@pytest.mark.parametrize("name", JAGS)
def test_the_default_run_agrees_with_jags(name, shared, reference):
    data, formula, options = JAGS[name]
    jags = reference(f"hb_{name}")
    fit = sae.fit(formula, pd.read_csv(shared / "data" / f"{data}.csv"), priors=PAPER, seed=0, **options)
    ours, sd = fit.to_dataset().sel(area=jags["area"]), np.array(jags["sd"])
    assert fit.attrs["backend"] == "emcee"
    assert fit.attrs["min_ess"] >= 1000
    assert np.abs((ours["estimate"] - jags["mean"]) / sd).max() < 0.15
    np.testing.assert_allclose(ours["se"], sd, rtol=0.15)
    step = name.endswith("poisson")  # a count's quantile may fall on either side of a tie
    for variable, quantile in (("lower", "q025"), ("posterior_median", "median"), ("upper", "q975")):
        assert np.all(np.abs(ours[variable] - jags[quantile]) <= 0.4 * sd + step)
    sigma = fit["posterior"]["sigma"]
    assert float(sigma.mean()) == pytest.approx(jags["sigma_mean"], abs=0.15 * jags["sigma_sd"])
    assert float(sigma.std()) == pytest.approx(jags["sigma_sd"], rel=0.15)


def fit_and_check(model, y, se, priors, eta, intercepts, sigmas, log_prior):
    table = pd.DataFrame({"area": range(len(y)), "y": y, "se": se, "o": 1e-12})
    fit = sae.fit("y ~ offset(o) | area", table, se="se", priors=priors, seed=0, draws=2500, **MODELS[model])
    mean, sd, mass = posterior(
        model, np.array(y, float), np.array(se, float), eta, intercepts, sigmas, log_prior
    )
    assert fit.attrs["min_ess"] >= 2500
    assert np.abs((fit["estimate"].values - mean) / sd).max() < 0.06
    np.testing.assert_allclose(fit["se"], sd, rtol=0.1)
    for name, grid, shares in (("coef", intercepts, mass.sum(axis=1)), ("sigma", sigmas, mass.sum(axis=0))):
        found = (
            np.searchsorted(np.sort(fit["posterior"][name].values.ravel()), (grid[1:] + grid[:-1]) / 2)
            / 10_000
        )
        assert np.abs(found - np.cumsum(shares)[:-1]).max() < 0.03
    assert ("drawn their estimates" in fit.attrs["warnings"]) == (intercepts @ mass.sum(axis=1) < -10)
    return mass


SMALL = {
    "normal": ([-1.2, 0.4, 2.5, 1.1, 0.9, 3.0], [1, 0.5, 0.8, 0.1, 2, 0.6]),
    "matched_log": ([1.2, 0.4, 2.5, 1.1, 0.9, 3.0], [0.2, 0.1, 0.8, 0.1, 0.3, 0.6]),
    "log": ([-0.8, 0.0, 2.5, 1.1, 0.9, 6.0], [1, 0.5, 0.8, 0.1, 1.8, 1.5]),
    "logit": ([0.0, 0.3, 0.95, 0.5, 0.6, -0.05], [0.1, 0.05, 0.1, 0.02, 0.3, 0.15]),
    "constant_cv": ([1.2, 0.4, 2.5, 1.1, -0.9, 3.0], [0.3, 0.1, 0.8, 0.1, 1.5, 0.6]),
    "estimated": ([-0.8, 0.0, 2.5, 1.1, 0.9, 6.0], [1, 0.5, 0.8, 0.1, 1.8, 1.5]),
    "normal_poisson": ([0, 0, 7.5, 3.3, 12, 1], [0.8, 3, 2, 0.4, 4, 1]),
    "poisson_lognormal": ([0, 0, 7.5, 3, 12, 1], [0.8, 0.2, 0.3, 0.4, 0.1, 1]),
}


@pytest.mark.parametrize("model", SMALL)
def test_every_model_agrees_with_its_posterior_on_a_grid(model):
    fit_and_check(
        model,
        *SMALL[model],
        {"coef": sae.priors.Normal(0.5, 1), "sigma": sae.priors.HalfNormal(0.5)},
        np.linspace(-12, 12, 1601),
        np.linspace(-3, 4, 71),
        np.linspace(0.005, 2.6, 60),
        lambda b, s: stats.norm.logpdf(b, 0.5, 1) + stats.halfnorm.logpdf(s, scale=0.5),
    )


@pytest.mark.parametrize(
    ("priors", "log_prior"),
    [
        (
            {"sigma2": sae.priors.InverseGamma(3, 2)},
            lambda s: stats.invgamma.logpdf(s**2, 3, scale=2) + np.log(s),
        ),
        ({"sigma": sae.priors.HalfStudentT(3, 0.4)}, lambda s: stats.t.logpdf(s, 3, scale=0.4)),
        ({"sigma": sae.priors.Flat()}, lambda s: 0 * s),
        ({"sigma2": sae.priors.Flat()}, np.log),
    ],
)
def test_each_prior_on_sigma_has_its_textbook_density(priors, log_prior):
    y, se = (np.tile(column, 2) for column in SMALL["normal"])
    grids = np.linspace(-25, 25, 1601), np.linspace(-3, 5, 81), np.linspace(0.005, 5, 70)
    fit_and_check("normal", y, se, {"coef": sae.priors.Flat(), **priors}, *grids, lambda b, s: log_prior(s))


def test_mass_far_out_where_the_likelihood_has_levelled_off_is_found():
    """With CVs near 100% and a wide prior, about half of the posterior says that every area is 0."""
    y, se = [2.4, 0.3, 1.9, -0.4, 1.5, 2.2, 0.8, 1.1], np.ones(8)
    intercepts = np.concatenate([np.linspace(-450, -10, 111)[:-1], np.linspace(-10, 3, 131)])
    mass = fit_and_check(
        "log",
        y,
        se,
        {"coef": sae.priors.Normal(0, 100), "sigma": sae.priors.HalfNormal(0.5)},
        np.union1d(intercepts, np.linspace(-20, 10, 1501)),
        intercepts,
        np.linspace(0.005, 2.6, 50),
        lambda b, s: stats.norm.logpdf(b, 0, 100) + stats.halfnorm.logpdf(s, scale=0.5),
    )
    assert 0.2 < mass[intercepts < -10].sum() < 0.8


@pytest.mark.parametrize(
    ("level", "spread", "se", "areas"),
    [(0, 2.45e7, 1e7, 14), (5e3, 1e-2, 1e-2, 110)],
    ids=["sigma at its prior's peak or at the data's", "intercept at its prior's peak or at the data's"],
)
def test_both_peaks_are_found_when_a_prior_is_at_odds_with_the_units(level, spread, se, areas):
    y = level + spread * stats.norm.ppf((np.arange(areas) + 0.5) / areas)
    table = pd.DataFrame({"area": range(areas), "y": y, "se": se})
    grid = np.linspace(-8, 21, 4000)
    variance = np.exp(2 * grid) + se**2

    def shares(prior_sd):
        """In closed form: the mean and the deviations from it are independent given σ."""
        log_mass = stats.norm.logpdf(level, 0, np.sqrt(prior_sd**2 + variance / areas))
        log_mass -= (areas - 1) / 2 * np.log(variance) + np.sum((y - level) ** 2) / (2 * variance)
        return special.softmax(
            log_mass + stats.invgamma.logpdf(np.exp(2 * grid), 0.5, scale=0.0005) + 2 * grid
        )

    split = 10 if level == 0 else 2
    prior_sd = optimize.brentq(lambda sd: shares(sd)[grid > split].sum() - 0.5, 10, 1e4) if level else 100
    expected = shares(prior_sd)[grid > split].sum()
    fit = sae.fit(
        "y ~ 1 | area", table, se="se", priors=PAPER | {"coef": sae.priors.Normal(0, prior_sd)}, seed=0
    )
    assert 0.05 < expected < 0.95
    assert float((np.log(fit["posterior"]["sigma"]) > split).mean()) == pytest.approx(expected, abs=0.04)


def simulated(model, cv, sigma, level, areas=40):
    rng = np.random.default_rng(0)
    x = rng.normal(size=areas)
    mean = level * np.exp(0.4 * x)
    theta = mean * np.exp(sigma * rng.normal(size=areas))
    if model == "normal_poisson":
        theta = rng.poisson(theta)
    if model == "logit":
        theta, mean = theta / (1 + theta), mean / (1 + mean)
    y, se = theta + cv * mean * rng.normal(size=areas), cv * mean
    if model == "constant_cv":
        y = theta * (1 + cv * rng.normal(size=areas))
        se = cv * abs(y)
    if model == "poisson_lognormal":
        y = rng.poisson(theta * np.exp(cv * rng.normal(size=areas)))
    return theta, pd.DataFrame({"area": range(areas), "y": y, "se": se, "x": x, "expected": mean})


@pytest.mark.parametrize(
    ("model", "cv", "sigma", "level"),
    [
        ("log", 0.001, 1.0, 1e9),
        ("log", 0.001, 0.0, 1e-6),
        ("log", 2.0, 0.3, 5),
        ("logit", 2.0, 0.0, 0.05),
        ("constant_cv", 2.0, 0.3, 5),
        ("constant_cv", 0.001, 0.0, 5),
        ("normal_poisson", 0.001, 0.3, 5e6),
        ("normal_poisson", 0.3, 0.0, 5e6),
        ("normal_poisson", 2.0, 0.5, 0.7),
        ("poisson_lognormal", 0.001, 0.3, 5e6),
        ("poisson_lognormal", 0.5, 0.3, 0.7),
    ],
)
def test_extreme_cvs_sizes_and_model_variances_converge_and_cover_the_truth(model, cv, sigma, level):
    theta, table = simulated(model, cv, sigma, level)
    fit = sae.fit("y ~ x + offset(log(expected)) | area", table, se="se", seed=0, **MODELS[model])
    assert fit.attrs["min_ess"] >= 1000
    assert fit.attrs["max_rhat"] <= 1.01
    assert np.mean((fit["lower"].values <= theta) & (theta <= fit["upper"].values)) >= 0.85
    assert np.mean(((fit["estimate"].values - theta) / fit["se"].values) ** 2) < 2
    assert (fit["lower"] >= 0).all()
