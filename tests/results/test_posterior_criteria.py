import arviz_stats
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import signal, special, stats

import saeformula as sae
from saeformula.plugin import bayes

MILK = "y ~ C(major_area) | area"


def draws_of(fit):
    return fit["posterior"]["theta"].values.reshape(-1, fit.sizes["area"])


@pytest.mark.filterwarnings("ignore:elpd_loo")
def test_dic_and_the_p_value_are_trevisani_and_torellis(milk):
    fit = sae.fit(MILK, milk, se="se", linking_link="log", seed=0)
    row, y, se = sae.compare({"fit": fit}).iloc[0], milk["y"].values, milk["se"].values
    deviance, at_mean = (
        np.sum(((y - theta) / se) ** 2, axis=-1) for theta in (draws_of(fit), fit["estimate"].values)
    )
    d_bar = deviance.mean()
    np.testing.assert_allclose(
        row[["d_bar", "d_hat", "p_d", "dic"]], [d_bar, at_mean, d_bar - at_mean, 2 * d_bar - at_mean]
    )
    assert row["ppp"] == pytest.approx(stats.chi2.sf(deviance, 43).mean(), abs=0.025)


@pytest.mark.parametrize(
    ("options", "log_density"),
    [
        ({"variance_model": "constant_cv"}, lambda y, se, theta: stats.norm.logpdf(y, theta, theta * se / y)),
        ({"variance_model": "estimated", "df": 4}, lambda y, se, theta: stats.t.logpdf(y, 4, theta, se)),
    ],
)
@pytest.mark.filterwarnings("ignore:elpd_loo")
def test_without_known_variances_the_deviance_is_minus_twice_the_log_likelihood(options, log_density, milk):
    fit, known = (
        sae.fit(MILK, milk, se="se", linking_link="log", seed=0, **given) for given in (options, {})
    )
    with pytest.warns(sae.SaeWarning, match="deviances differ in kind"):
        row = sae.compare({"fit": fit, "known": known}).iloc[0]
    y, se = milk["y"].values, milk["se"].values
    assert row["d_bar"] == pytest.approx(-2 * log_density(y, se, draws_of(fit)).sum(axis=1).mean())
    assert row["d_hat"] == pytest.approx(-2 * log_density(y, se, fit["estimate"].values).sum())


@pytest.mark.filterwarnings("ignore:elpd_loo")
def test_the_poisson_deviance_has_the_sampling_error_integrated_out():
    y = np.array([4, 11, 19, 8, 30, 14, 9, 16])
    table = pd.DataFrame({"area": range(8), "y": y, "se": 3.0, "expected": 12.0})
    fit = sae.fit("y ~ offset(log(expected)) | area", table, se="se", family="poisson_lognormal", seed=0)
    nodes, weights = special.roots_hermitenorm(60)
    probability = stats.poisson.pmf(y[:, None], fit["estimate"].values[:, None] * np.exp(nodes / 4)) @ weights
    expected = -2 * np.log(probability / weights.sum()).sum()
    assert sae.compare({"fit": fit})["d_hat"].item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.filterwarnings("ignore::saeformula.SaeWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"linking_link": "log"},
        {"linking_link": "log", "variance_model": "constant_cv"},
        {"linking_link": "log", "variance_model": "estimated", "df": 10},
        {"family": "poisson_lognormal"},
    ],
)
def test_the_p_value_is_small_when_the_model_cannot_follow_the_data(options):
    rng = np.random.default_rng(0)
    y = 400 * np.exp(0.3 * rng.normal(size=40)) + 20 * rng.normal(size=40)
    table = pd.DataFrame({"area": range(40), "y": y, "se": 20.0, "expected": 400.0})
    fits = {
        name: sae.fit(
            "y ~ offset(log(expected)) | area", table, se="se", seed=0, draws=250, priors=priors, **options
        )
        for name, priors in (("free", None), ("rigid", {"sigma2": sae.priors.InverseGamma(1e5, 10)}))
    }
    ppp = sae.compare(fits)["ppp"]
    assert 0.3 < ppp["free"] < 0.7
    assert ppp["rigid"] < 0.01
    assert ["predictive p-value" in fit.attrs["warnings"] for fit in fits.values()] == [False, True]


def test_loo_is_the_exact_leave_one_out_density(milk):
    priors = {"coef": sae.priors.Flat(), "sigma2": sae.priors.InverseGamma(1e6, 5e4)}
    fit = sae.fit("y ~ 1 | area", milk, se="se", priors=priors, seed=0)
    y, weight = milk["y"].values, 1 / (0.05 + milk["se"].values ** 2)
    others = weight.sum() - weight
    exact = stats.norm.logpdf(y, (weight @ y - weight * y) / others, np.sqrt(1 / weight + 1 / others)).sum()
    assert sae.compare({"fit": fit})["elpd_loo"].item() == pytest.approx(exact, abs=0.1)


def test_loo_names_an_area_that_it_cannot_leave_out(milk):
    milk.loc[4, ["y", "se"]] = 9, 0.01
    with pytest.warns(sae.SaeWarning, match=r"leaving out 1 area \(5\)"):
        sae.compare({"fit": sae.fit("y ~ 1 | area", milk, se="se", backend="emcee", seed=0)})


def test_arviz_takes_the_result_as_it_is(milk):
    milk.loc[0, "y"] = np.nan
    fit = sae.fit("y ~ 1 | area", milk, se="se", linking_link="log", seed=0, draws=500)
    table = arviz_stats.summary(fit, round_to="none")
    assert len(table) == 1 + 1 + 43
    assert table["ess_bulk"].min() <= fit.attrs["min_ess"] * 1.001 < 1.5 * table["ess_bulk"].min()
    assert arviz_stats.loo(fit).elpd == pytest.approx(sae.compare({"fit": fit})["elpd_loo"].item(), abs=0.1)


@pytest.mark.parametrize("memory", [-0.3, 0.0, 0.6, 0.99])
@pytest.mark.parametrize("length", [25, 400])
def test_rhat_and_ess_are_those_of_arviz(memory, length):
    walk = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(3, length)))
    columns = np.stack([walk, np.round(walk), np.exp(walk / 3) + np.arange(3)[:, None]])
    rhat, ess = bayes.convergence(np.moveaxis(columns, 0, 2))
    np.testing.assert_allclose(rhat, array_stats.rhat(columns), rtol=1e-6)
    np.testing.assert_allclose(ess, array_stats.ess(columns), rtol=1e-6)


def test_a_chain_that_never_moves_has_no_effective_draws():
    rhat, ess = bayes.convergence(np.ones((4, 100, 1)))
    assert (rhat[0], ess[0]) == (np.inf, 0)
