import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import saeformula as sae
from tests.plugins.statsmodels.nested_error.worlds import plain_matrices, world

CORN = "corn ~ corn_pixels + soybean_pixels | county"
FORMULA = "y ~ x + owner | area"


def nested(formula, sample, population, **options):
    return sae.fit(formula, sample, family="nested_error", population=population, **options)


@pytest.fixture(scope="module")
def small():
    """Areas with no sampled unit, with one, and with all."""
    n = [0, 1, 2, 3, 5, 8, 8, 4, 6, 12, 7, 9]
    return world(np.random.default_rng(1), [20] * 9 + [12, 30, 40], n, sd_area=0.5, link=np.positive)


@pytest.mark.parametrize(
    ("name", "formula", "tables", "size"),
    [
        ("nested_corn", CORN, ("crops_sample", "crops_county_means"), "segments"),
        (
            "nested_idaho",
            "basal_area ~ canopy + elevation | county",
            ("idaho_plots", "idaho_counties"),
            "pixels",
        ),
    ],
)
def test_the_eblup_agrees_with_r_sae(shared, reference, name, formula, tables, size):
    expected = reference(name)
    fit = nested(formula, *(pd.read_csv(shared / "data" / f"{table}.csv") for table in tables), size=size)
    assert_allclose(fit["estimate"].sel(area=expected["area"]), expected["estimate"], rtol=1e-5)
    for variable in ("coef", "sigma2", "sigma2_unit"):
        assert_allclose(fit[variable], expected[variable], rtol=1e-4)


@pytest.mark.parametrize("method", ["reml", "ml", "adjusted_reml"])
def test_the_variances_maximise_the_likelihood_written_out_in_full(small, method):
    sample, population = small
    fit = nested(FORMULA, sample, population, method=method)
    (X, same), y = plain_matrices(sample), sample["y"].to_numpy()

    def parts(variances):
        V = variances[0] * same + variances[1] * np.eye(len(y))
        information = X.T @ np.linalg.solve(V, X)
        coef = np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
        return coef, information, stats.multivariate_normal(X @ coef, V).logpdf(y)

    def loss(logs):
        _, information, loglik = parts(np.exp(logs))
        restriction = (method != "ml") * np.linalg.slogdet(information)[1] / 2
        return restriction - loglik - (method == "adjusted_reml") * (logs[0] - logs[1])

    best = np.exp(optimize.minimize(loss, [-1, -1], method="Nelder-Mead", tol=1e-9).x)
    coef, information, loglik = parts(best)
    assert_allclose([fit["sigma2"], fit["sigma2_unit"]], best, rtol=1e-5)
    assert_allclose(fit["coef"], coef, rtol=1e-5)
    assert_allclose(fit["coef_se"], np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-5)
    assert fit.attrs["loglik"] == pytest.approx(loglik, abs=1e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_estimate_and_its_mse_are_those_of_the_general_linear_model(small, method):
    """Royall's predictor as a matrix, with g3 and the ML bias from numerical derivatives."""
    sample, population = small
    fit = nested(FORMULA, sample, population, method=method)
    X, same = plain_matrices(population)
    s = population.index.isin(sample.index)
    average = same[np.unique(population["area"], return_index=True)[1]] / same.sum(axis=1)
    variances = np.array([fit["sigma2"], fit["sigma2_unit"]])
    pieces = np.array([same, np.eye(len(X))], dtype=float)

    def blup(variances):
        V = np.tensordot(variances, pieces, 1)
        weights = average @ V[:, s] @ np.linalg.inv(V[s][:, s])
        return V, weights, np.diag(average @ V @ average.T - weights @ V[s] @ average.T)

    V, weights, g1 = blup(variances)
    inverse = np.linalg.inv(V[s][:, s])
    cov = np.linalg.inv(X[s].T @ inverse @ X[s])
    lever = average @ X - weights @ X[s]
    assert_allclose(fit["estimate"], (weights + lever @ cov @ X[s].T @ inverse) @ sample["y"], rtol=1e-9)

    turned = [inverse @ piece[s][:, s] for piece in pieces]
    spread = np.linalg.inv([[np.trace(a @ b) / 2 for a in turned] for b in turned])
    slopes = [
        [(up - down) / 2e-6 for up, down in zip(blup(variances + step), blup(variances - step), strict=True)]
        for step in 1e-6 * np.eye(2)
    ]
    g3 = sum(
        spread[i, j] * np.diag(slopes[i][1] @ V[s][:, s] @ slopes[j][1].T) for i in (0, 1) for j in (0, 1)
    )
    bias = spread @ [-np.trace(cov @ X[s].T @ one @ inverse @ X[s]) / 2 for one in turned] * (method == "ml")
    expected = g1 + np.diag(lever @ cov @ lever.T) + 2 * g3 - bias @ [slope[2] for slope in slopes]
    assert_allclose(fit["mse"], expected, rtol=1e-6, atol=1e-10)


def test_an_area_sampled_whole_is_known_and_an_unsampled_one_is_synthetic(small):
    sample, population = small
    for options in ({}, {"replicates": 20, "seed": 1}):
        fit = nested(FORMULA, sample, population, **options)
        assert fit["estimate"].sel(area=9) == pytest.approx(sample.query("area == 9")["y"].mean())
        assert fit["mse"].sel(area=9) == 0
        assert fit["estimate"].sel(area=0) == fit["synthetic"].sel(area=0)
    assert not fit["sampled"].sel(area=0)
    assert np.isnan(fit["direct"].sel(area=0)) and np.isnan(fit["direct_var"].sel(area=1))
    assert fit["direct_var"].sel(area=4) == pytest.approx(0.75 * sample.query("area == 4")["y"].var() / 5)


def test_area_means_give_what_unit_records_do_and_totals_are_size_times_means(small):
    sample, population = small
    means = population.groupby("area").agg(x=("x", "mean"), owner=("owner", "mean"), N=("x", "size"))
    mean = nested(FORMULA, sample, population)
    total = nested(FORMULA, sample, means.reset_index()[::-1], size="N", target="total").sel(area=means.index)
    for name, power in {
        "estimate": 1,
        "lower": 1,
        "direct": 1,
        "synthetic": 1,
        "mse": 2,
        "direct_var": 2,
    }.items():
        assert_allclose(total[name], mean[name] * means["N"].to_numpy() ** power, rtol=1e-9)


def test_an_offset_is_a_covariate_whose_coefficient_is_one(small):
    sample, population = small
    with_offset = nested("y ~ owner + offset(x) | area", sample, population)
    less = nested("I(y - x) ~ owner | area", sample, population)
    assert_allclose(with_offset["estimate"], less["estimate"] + population.groupby("area")["x"].mean().values)
    assert_allclose(with_offset["mse"], less["mse"])


def test_with_many_areas_the_bootstrap_agrees_with_the_analytic_mse():
    tables = world(np.random.default_rng(2), [15] * 200, [0, 2, 5, 10] * 50, link=np.positive)
    ratio = nested(FORMULA, *tables, replicates=1000, seed=1)["mse"] / nested(FORMULA, *tables)["mse"]
    assert_allclose(ratio.values.reshape(50, 4).mean(axis=0), 1, atol=0.03)  # 4.7 standard errors


def test_a_variance_of_zero_is_a_result_with_a_warning_and_adjusted_reml_avoids_it(small):
    sample, population = small
    flat = sample.assign(y=sample["y"] - sample.groupby("area")["y"].transform("mean") + 3)
    with pytest.warns(sae.SaeWarning, match="estimated at 0.*adjusted_reml"):
        fit = nested("y ~ 1 | area", flat, population)
    assert fit["sigma2"] == 0 and fit.attrs["boundary"] and fit.attrs["converged"]
    assert_allclose(fit["estimate"], 3)
    assert nested("y ~ 1 | area", flat, population, method="adjusted_reml")["sigma2"] > 0


def test_many_categories_give_the_same_as_their_dummy_columns():
    rng = np.random.default_rng(3)
    sample, population = world(rng, [40] * 30, 20, link=np.positive)
    population["g"] = np.arange(len(population)) % 53
    population = population.join(pd.get_dummies(population["g"], prefix="g", drop_first=True, dtype=float))
    sample = population.loc[sample.index]
    dummies = " + ".join(population.filter(like="g_"))
    for options in ({}, {"target": "poverty_rate", "threshold": 3, "replicates": 2, "seed": 1}):
        coded = nested("y ~ x + C(g) | area", sample, population, **options)
        written = nested(f"y ~ x + {dummies} | area", sample, population, **options)
        assert_allclose(coded["estimate"], written["estimate"])
        assert_allclose(coded["mse"], written["mse"])
