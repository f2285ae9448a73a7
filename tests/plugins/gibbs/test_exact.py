"""Whole fits against posteriors that are computed on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import saeformula as sae
from tests.calibration.sbc import AREAS, adjacency, structured_covariance

PRIORS = {"coef": sae.priors.Normal(0.5, 1), "sigma": sae.priors.HalfNormal(0.6)}
SIGMAS = (np.arange(60) + 0.5) * 0.05


def assert_moments(draws, weights, mean, square):
    """The mean and variance are within 4.5 Monte Carlo standard errors, by batch means, and those are small."""
    mean = np.tensordot(weights, mean, weights.ndim)
    variance = np.tensordot(weights, square, weights.ndim) - mean**2
    centred = draws.values.reshape(100, -1, *draws.shape[2:]) - mean
    for error in (centred**2 - variance, centred):
        batches = error.mean(axis=1)
        standard_error = batches.std(axis=0) / 10
        assert (np.abs(batches.mean(axis=0)) <= 4.5 * standard_error + 1e-9).all()
    assert (standard_error**2 <= 0.025**2 * variance + 1e-12).all()


def dense_normal(y, var, X, covariance):
    """The log marginal likelihood, and the first two moments of (coef, theta), with nothing sparse."""
    p, seen = X.shape[1], np.flatnonzero(np.isfinite(y))
    loadings = np.vstack([np.eye(p), X])
    mean, joint = loadings @ np.full(p, 0.5), loadings @ loadings.T
    joint[p:, p:] += covariance
    cross, total = joint[:, p + seen], joint[np.ix_(p + seen, p + seen)] + np.diag(var[seen])
    residual, gain = y[seen] - mean[p + seen], np.linalg.solve(total, cross.T).T
    log_likelihood = -0.5 * (np.linalg.slogdet(total)[1] + residual @ np.linalg.solve(total, residual))
    mean = mean + gain @ residual
    return log_likelihood, mean, mean**2 + np.diag(joint - gain @ cross.T)


@pytest.mark.parametrize("spatial", [False, True])
def test_the_normal_model_agrees_with_dense_algebra(spatial):
    """With two islands, three components, one of them unsampled, and an area of variance 0."""
    rng, structured = np.random.default_rng(1), structured_covariance(adjacency())
    x, var = rng.normal(size=AREAS), rng.uniform(0.02, 0.4, AREAS)
    y = 1 + x + rng.multivariate_normal(np.zeros(AREAS), 0.8 * structured + np.diag(var))
    y[[3, 16, 17, 19]], var[6] = np.nan, 0
    priors = PRIORS | ({"mixing": sae.priors.Beta(1, 2)} if spatial else {})
    options = {"neighbors": pd.DataFrame(adjacency()), "spatial": "bym2"} if spatial else {}
    table = pd.DataFrame({"area": range(AREAS), "y": y, "var": var, "x": x})
    with pytest.warns(sae.SaeWarning, match="smooth_variances"):
        fit = sae.fit(
            "y ~ x | area", table, var="var", backend="gibbs", priors=priors, draws=2500, seed=1, **options
        )

    sigma, mixing = (a.ravel() for a in np.meshgrid(SIGMAS, (np.arange(20) + 0.5) / 20 if spatial else [0]))
    X = np.c_[np.ones(AREAS), x]
    grid = [
        dense_normal(y, var, X, s**2 * ((1 - r) * np.eye(AREAS) + r * structured))
        for s, r in zip(sigma, mixing, strict=True)
    ]
    log_likelihood, mean, square = map(np.array, zip(*grid, strict=True))
    weights = special.softmax(log_likelihood + stats.norm.logpdf(sigma, 0, 0.6) + np.log1p(-mixing))
    posterior = fit["posterior"]
    assert_moments(posterior["coef"], weights, mean[:, :2], square[:, :2])
    assert_moments(posterior["theta"], weights, mean[:, 2:], square[:, 2:])
    assert_moments(posterior["sigma"], weights, sigma, sigma**2)
    if spatial:
        assert_moments(posterior["mixing"], weights, mixing, mixing**2)
        assert float(fit["mixing"]) == pytest.approx(float(posterior["mixing"].mean()))


ETA = np.linspace(-9, 7, 641)
THETA, COUNTS = np.exp(ETA), np.arange(120)[:, None]
Y = np.array([0.0, 1.0, 2.0, 1.0, 3.0, 1.0, 2.0, 12.0])  # the last is an outlier with two modes
SE = np.array([2.0, 0.3, 0.4, 0.4, 1.0, 2.0, 0.5, 3.0])


def curves(case, y, se):
    """On the grid of eta: the likelihood, and what is to be averaged. Written from the papers."""
    if case == "normal_poisson":
        terms = stats.poisson.pmf(COUNTS, THETA) * stats.norm.pdf(y, COUNTS, se)
        return [(terms * COUNTS**power).sum(axis=0) for power in (0, 1, 2)]
    if case == "poisson_lognormal":
        likelihood = stats.norm.pdf(ETA[:, None], ETA, se / 2) @ stats.poisson.pmf(y, THETA)
    else:
        likelihood = {
            "known": stats.norm.pdf(y, THETA, se),
            "constant_cv": stats.norm.pdf(y, THETA, THETA * se / abs(y or 1)),
            "estimated": stats.t.pdf(y, 3, THETA, se),
        }[case]
    return [likelihood * ETA**power for power in (0, 1, 2)]


@pytest.mark.filterwarnings("ignore:The posterior has a heavy tail")
@pytest.mark.parametrize("case", ["known", "constant_cv", "estimated", "normal_poisson", "poisson_lognormal"])
def test_each_likelihood_agrees_with_brute_force_with_an_outlier_and_a_nonpositive_estimate(case):
    y = Y if case.startswith("poisson") else np.r_[-1.0, Y[1:]]
    options = {"family": case} if "poisson" in case else {"family": "unmatched", "variance_model": case}
    options |= {"df": 3} if case == "estimated" else {}
    table = pd.DataFrame({"area": range(8), "y": y, "se": SE, "expected": 2.0})
    formula = "y ~ offset(log(expected)) | area"
    fit = sae.fit(formula, table, se="se", backend="gibbs", priors=PRIORS, draws=4000, seed=1, **options)

    coef, sigma = np.meshgrid(np.linspace(-3, 2.5, 111), SIGMAS)
    linking = np.exp(-0.5 * ((ETA - np.log(2) - coef[..., None]) / sigma[..., None]) ** 2) / sigma[..., None]
    total, first, second = np.moveaxis(
        np.tensordot(linking, np.array([curves(case, *row) for row in zip(y, SE, strict=True)]), (2, 2)), 3, 0
    )
    total += 1e-300
    prior = stats.norm.logpdf(coef, 0.5, 1) + stats.norm.logpdf(sigma, 0, 0.6)
    weights = special.softmax(np.log(total).sum(axis=2) + prior)
    posterior = fit["posterior"]
    areas = posterior["theta"] if case == "normal_poisson" else np.log(posterior["theta"])
    assert_moments(areas, weights, first / total, second / total)
    assert_moments(posterior["coef"][..., 0], weights, coef, coef**2)
    assert_moments(posterior["sigma"], weights, sigma, sigma**2)


@pytest.mark.filterwarnings("ignore::saeformula.SaeWarning")  # of the outlier, and of its heavy tail
@pytest.mark.parametrize(("precision", "spatial"), [(7.5, False), (8.0, False), (8.0, True)])
def test_a_gross_outlier_gives_sigma_two_modes_and_each_gets_its_share(precision, spatial):
    """The chains start where the outlier is believed, which holds 1% of the posterior in the first case."""
    rng = np.random.default_rng(0)
    y = np.exp(0.2 * rng.normal(size=AREAS)) + 0.1 * rng.normal(size=AREAS)
    y[0], se = 100, np.r_[100 / precision, np.full(AREAS - 1, 0.1)]
    priors = {"coef": sae.priors.Normal(0, 1), "sigma": sae.priors.HalfNormal(1)}
    options = {"se": "se", "linking_link": "log", "backend": "gibbs", "draws": 250, "seed": 1}
    if spatial:  # with so little mixing, the posterior is that without neighbours
        priors["mixing"], options["neighbors"] = sae.priors.Beta(3, 3000), pd.DataFrame(adjacency())
    fit = sae.fit(
        "y ~ 1 | area", pd.DataFrame({"area": range(AREAS), "y": y, "se": se}), priors=priors, **options
    )

    coef, sigma = np.meshgrid(np.linspace(-1.2, 1.2, 81), SIGMAS[:50] * 0.8)
    linking = np.exp(-0.5 * ((ETA - coef[..., None]) / sigma[..., None]) ** 2) / sigma[..., None]
    log_likelihood = np.log(linking @ stats.norm.pdf(y, THETA[:, None], se) + 1e-300).sum(axis=2)
    share = special.softmax(log_likelihood - coef**2 / 2 - sigma**2 / 2)[sigma > 0.6].sum()
    error = np.sqrt(share * (1 - share) / fit.attrs["min_ess"])
    assert (fit["posterior"]["sigma"].values > 0.6).mean() == pytest.approx(share, abs=4 * error)
    assert error < 0.03
