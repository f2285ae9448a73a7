from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import saeformula as sae
from tests.results import scenarios


def areas(noise, count=80):
    """y depends on x0 and x1, and not on the other covariates."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(count, noise + 2))).add_prefix("x")
    data = data.assign(area=range(count), var=rng.uniform(0.3, 2, count))
    return data.assign(y=2 * data.x0 - data.x1 + np.sqrt(1 + data["var"]) * rng.normal(size=count))


def candidates(fit):
    return fit["selection"].to_dataset(inherit=False).to_dataframe().set_index("formula")


def largest_loglik(data, terms):
    X = np.column_stack([np.ones(len(data)), data[list(terms)]])

    def deviance(sigma2):
        sd = np.sqrt(sigma2 + data["var"].to_numpy())
        beta = np.linalg.lstsq(X / sd[:, None], data["y"] / sd, rcond=None)[0]
        return -stats.norm.logpdf(data["y"], X @ beta, sd).sum()

    return -optimize.minimize_scalar(deviance, bounds=(0, 50), method="bounded").fun


@pytest.mark.parametrize(("criterion", "penalty"), [("aic", 2), ("bic", np.log(80))])
def test_the_choice_is_the_best_of_all_subsets_by_maximum_likelihood(criterion, penalty):
    data = areas(1)
    expected = {
        f"y ~ {' + '.join(terms) or 1} | area": penalty * (len(terms) + 2) - 2 * largest_loglik(data, terms)
        for size in range(4)
        for terms in combinations(["x0", "x1", "x2"], size)
    }
    fit = sae.select("y ~ . | area", data, var="var", criterion=criterion)
    assert candidates(fit)[criterion].to_dict() == pytest.approx(expected)
    assert fit.attrs["formula"] == min(expected, key=expected.get)
    xr.testing.assert_equal(fit.to_dataset(), sae.fit(fit.attrs["formula"], data, var="var").to_dataset())


def test_a_stepwise_search_of_many_terms_finds_the_true_ones(tmp_path):
    fit = sae.select("y ~ . | area", areas(9, 2000), var="var", criterion="bic")
    assert fit.attrs["formula"] == "y ~ x0 + x1 | area" and "stepwise" in fit.attrs["selection"]
    fit.sae.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(sae.load(tmp_path / "fit.nc"), fit)


def test_interactions_need_their_parts_and_offsets_and_kept_terms_stay():
    data = areas(2).rename(columns={"x0": "a name", "area": "the area"})
    fit = sae.select("y ~ `a name` * x2 + x3 + offset(-x1) | `the area`", data, var="var", keep="x3")
    terms = {text[4:].removesuffix(" + offset(-x1) | `the area`") for text in candidates(fit).index}
    assert terms == {
        "x3",
        "`a name` + x3",
        "x2 + x3",
        "`a name` + x2 + x3",
        "`a name` + x2 + x3 + `a name`:x2",
    }


def test_the_other_arguments_reach_the_final_fit():
    arguments = {"var": "var", "method": "fh", "mse": "bootstrap", "replicates": 20, "seed": 1, "level": 0.9}
    fit = sae.select("y ~ 0 + x0 + x1 | area", areas(0), **arguments)
    xr.testing.assert_equal(fit["upper"], sae.fit("y ~ 0 + x0 + x1 | area", areas(0), **arguments)["upper"])


def test_spatial_panel_and_unit_level_models_can_be_selected():
    data, formula = areas(0, 64), "y ~ x0 + x1 | area"
    panel = data.assign(area=data.area // 4, year=data.area % 4)
    units = data.assign(area=data.area // 4, y=data.y + data.area // 4 % 3)
    with sae.errors.collect_warnings():
        fits = [
            sae.select(formula, data, var="var", neighbors=scenarios.lattice(64)),
            sae.select(formula, panel, var="var", time="year", replicates=5, seed=0),
            sae.select(formula, units, family="nested_error", population=pd.concat([units] * 3)),
        ]
    assert [(fit.attrs["formula"], len(candidates(fit))) for fit in fits] == [(formula, 4)] * 3


def test_a_candidate_that_cannot_be_fitted_is_reported():
    with pytest.warns(sae.SaeWarning, match="could not fit 1 candidate.*collinear"):
        fit = sae.select("y ~ x0 + I(2 * x0) | area", areas(0), var="var")
    assert len(candidates(fit)) == 3 and "collinear" in fit.attrs["warnings"]


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"criterion": "dic"}, "criteria are: aic, bic"),
        ({}, {"keep": "x2"}, "keep has x2"),
        ({}, {"linking_link": "log"}, "has no method='ml'.*sae.compare"),
        ({}, {"backend": "emcee"}, "has no method='ml'"),
        ({}, {"priors": {}}, "priors= cannot be used"),
        ({}, {"var": "vra"}, "no column 'vra'"),
        ({}, {"method": "rml"}, "Did you mean"),
        ({"x1": [np.nan, *range(79)]}, {}, "x1 is missing"),
    ],
)
def test_a_mistake_is_named(changes, arguments, message):
    with pytest.raises(sae.SaeError, match=message):
        sae.select("y ~ x0 + x1 | area", areas(1).assign(**changes), **{"var": "var", **arguments})
