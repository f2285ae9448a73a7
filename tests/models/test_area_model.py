import numpy as np
import pandas as pd
import pytest
import xarray as xr

import saeformula as sae

FORMULA = "y ~ C(major_area) | area"


def changed(table, column, value, rows=(3, 8)):
    values = table[column].astype(object if isinstance(value, str) else float)
    values.iloc[list(rows)] = value
    return table.assign(**{column: values})


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("se", -0.1, r"se is negative for 2 areas \(4, 9\). Is this the column of standard errors"),
        ("se", np.nan, r"se is missing for 2 areas \(4, 9\)"),
        ("se", np.inf, r"se is infinite for 2 areas \(4, 9\)"),
        ("y", -np.inf, r"y is infinite for 2 areas \(4, 9\)"),
        ("y", "none", r"y must hold numbers.*'none'.* 2 areas \(4, 9\)"),
        ("n", np.nan, r"n is missing for 2 areas \(4, 9\)"),
        ("n", np.inf, r"n is infinite for 2 areas \(4, 9\)"),
        ("n", "few", r"n holds numbers, but has.*'few'.* 2 areas \(4, 9\)"),
        ("major_area", np.nan, r"major_area is missing for 2 areas \(4, 9\)"),
        ("area", np.nan, r"area is missing for 2 rows \(3, 8\)"),
        ("area", 1, r"area repeats 1 area \(1"),
    ],
)
def test_a_bad_value_is_named_with_its_column_and_areas(milk, column, value, message):
    with pytest.raises(sae.DataError, match=message):
        sae.fit("y ~ n + C(major_area) | area", changed(milk, column, value), se="se")


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ majr_area | area", {}, "no column 'majr_area'. Did you mean 'major_area'"),
        ("y ~ n | aera", {}, "no column 'aera'. Did you mean 'area'"),
        ("y ~ n", {}, "which column holds the areas"),
        ("~ n | area", {}, "no response"),
        ("y ~ y + n | area", {}, "both the response and a term"),
        ("y ~ offset(log(y)) | area", {}, "both the response and a term"),
        ("y ~ I(n > 0 & n < 9) | area", {}, "each comparison in parentheses"),
        ("y ~ as.numeric(n) | area", {}, "unknown function, as.numeric"),
        (FORMULA, {"by": ["major_area"]}, "by takes one column"),
        ("y ~ n + (1 | major_area) | area", {}, "takes no"),
        ("y ~ n + I(2 * n + 1) | area", {}, r"I\(2 \* n \+ 1\) is collinear with 2 terms \(Intercept, n\)"),
        ("y ~ I(0 * n) | area", {}, "zero in every sampled area"),
        ("y ~ n + C(area) | area", {}, "44 terms .* only 43 sampled areas"),
        ("y ~ C(area) | area", {}, "need at least 44 sampled areas"),
        (FORMULA, {"se": "sde"}, "no column 'sde'. Did you mean 'se'"),
        (FORMULA, {"se": None}, "exactly one of var=, se= or cv=; got none"),
        (FORMULA, {"cv": "cv"}, "got se and cv"),
        (FORMULA, {"se": [0.1, 0.2]}, "each of the 43 rows"),
        (FORMULA, {"se": {"y": "se"}}, "not a dict"),
        (FORMULA, {"family": "fay_heriot"}, "no family 'fay_heriot'. Did you mean 'fay_herriot'"),
        (FORMULA, {"backend": "statsmodel"}, "no backend 'statsmodel'. Did you mean 'statsmodels'"),
        (FORMULA, {"sampling_link": "lgo"}, "'lgo' is not a link. Did you mean 'log'"),
        (FORMULA, {"family": "fay_herriot", "linking_link": "log"}, "equal links.*unmatched"),
        (FORMULA, {"metod": "ml"}, "no option 'metod'. Did you mean 'method'"),
        (FORMULA, {"lvel": 0.9}, "Did you mean 'level'"),
        (FORMULA, {"method": "remll"}, "Did you mean 'reml'"),
        (FORMULA, {"replicates": 100}, "replicates= is used only with mse='bootstrap'"),
        (FORMULA, {"mse": "bootstrap", "replicates": 2.5}, "replicates must be a whole number"),
        (FORMULA, {"method": "ml", "draws": 100}, "method= is for statsmodels; draws= is for emcee"),
        (FORMULA, {"mse": "bootstrap", "replicates": 10**12}, "limit of 1,000,000"),
        (FORMULA, {"level": 95}, "level must lie between 0 and 1"),
        (FORMULA, {"seed": -1}, "seed must be"),
        (FORMULA, {"sampling_link": "logit"}, "outside the range of the logit link.*by 100"),
        ("y ~ 1 | area", {"by": "area"}, "Where area is 1: .*at least 2 sampled"),
    ],
)
def test_a_mistake_in_the_call_is_named(milk, formula, arguments, message):
    with pytest.raises(sae.SaeError, match=message):
        sae.fit(formula, milk, **{"se": "se", **arguments})


def test_a_word_in_most_rows_does_not_make_a_covariate_categories(milk):
    with pytest.raises(sae.DataError, match="n holds numbers, but has.*'suppressed'"):
        sae.fit("y ~ n | area", changed(milk, "n", "suppressed", range(30)), se="se")


def test_zero_under_a_log_points_to_the_unmatched_model(milk):
    with pytest.raises(sae.DataError, match=r"2 areas \(4, 9\).*unmatched model"):
        sae.fit(FORMULA, changed(milk, "y", 0), se="se", sampling_link="log")


@pytest.mark.parametrize("level", [1, 3])
def test_a_category_with_no_sampled_area_is_named_even_if_it_is_the_reference(milk, level):
    with pytest.raises(sae.DataError, match=rf"1 category \({level}\) with no sampled area"):
        sae.fit(FORMULA, milk.assign(y=milk["y"].mask(milk["major_area"] == level)), se="se")


def test_variances_may_be_given_in_any_of_their_forms(milk):
    expected = sae.fit(FORMULA, milk, se="se")["mse"]
    shuffled = milk["se"].sample(frac=1, random_state=0)
    for precision in (
        {"var": milk["se"].to_numpy() ** 2},
        {"cv": list(milk["se"] / milk["y"])},
        {"se": shuffled},
        {"var": sae.fit(FORMULA, milk[::-1], se="se")["direct_var"]},
        {"se": milk.set_index("area")["se"].iloc[::-1]},
    ):
        xr.testing.assert_allclose(sae.fit(FORMULA, milk, **precision)["mse"], expected, rtol=1e-10)
    with pytest.raises(sae.DataError, match="index matches neither"):
        sae.fit(FORMULA, milk, se=shuffled.set_axis(range(100, 143)))


def test_integer_columns_give_what_floats_give(milk):
    whole = milk.assign(
        y=(milk["y"] * 1000).round().astype("int16"), se=(milk["se"] * 1000).round().astype("int16")
    )
    expected = sae.fit(FORMULA, whole.astype({"y": float, "se": float}), se="se")
    xr.testing.assert_identical(sae.fit(FORMULA, whole, se="se"), expected)


def test_a_dot_leaves_out_the_columns_with_another_role(milk):
    table = milk[["area", "y", "se", "n"]].assign(half=milk["area"] % 2, known=0.01)
    fit = sae.fit("y ~ . + offset(known) | area", table, se="se", by="half", method="adjusted_reml")
    assert fit["term"].values.tolist() == ["Intercept", "n"]


@pytest.mark.parametrize(
    ("formula", "table", "precision", "message"),
    [
        ("log(y) ~ 1 | area", lambda t: t, {"se": "cv"}, r"those of log\(y\).*sampling_link"),
        ("y ~ 1 | area", lambda t: t.assign(cv=100 * t["cv"]), {"cv": "cv"}, "in percent"),
        ("y ~ 1 | area", lambda t: t.assign(area=["a", "A ", *range(41)]), {"se": "se"}, "differ only by"),
        ("y ~ g | area", lambda t: t.assign(g=["NA", *"ab" * 21]), {"se": "se"}, "marks a missing value"),
        ("y ~ g | area", lambda t: t.assign(g=(t["area"] % 14).astype(str)), {"se": "se"}, "stored as text"),
        ("y ~ g | area", lambda t: t.assign(g=["A", *"ab" * 21]), {"se": "se"}, "differ only by"),
    ],
)
def test_a_likely_slip_draws_a_warning(milk, formula, table, precision, message):
    with pytest.warns(sae.SaeWarning) as caught:
        fit = sae.fit(formula, table(milk), **precision)
    assert pd.Series([str(one.message) for one in caught]).str.contains(message).any()
    assert fit.attrs["warnings"].splitlines() == [str(one.message) for one in caught]
    assert {one.filename for one in caught} == {__file__}


def test_small_variances_of_small_totals_are_not_taken_for_zero():
    size = np.geomspace(10, 1e9, 40)
    y = size * np.exp(np.random.default_rng(0).normal(0, 0.2, 40))
    table = pd.DataFrame({"area": range(40), "y": y, "se": 0.05 * y, "size": size})
    fit = sae.fit("y ~ log(size) | area", table, se="se", sampling_link="log")
    np.testing.assert_allclose(fit["direct_var"], table["se"] ** 2)


def test_a_series_named_by_area_is_not_matched_to_row_numbers(milk):
    table = milk[::-1].reset_index(drop=True).assign(area=lambda t: t["area"] - 1)
    fit = sae.fit(FORMULA, table, se=table.set_index("area")["se"].sort_index())
    np.testing.assert_allclose(fit["direct_var"], table["se"] ** 2)


def test_one_huge_variance_does_not_make_the_others_zero(milk):
    table = changed(milk.assign(y=milk["y"] + 1e4), "se", 9999, [0])
    np.testing.assert_allclose(sae.fit(FORMULA, table, se="se")["direct_var"], table["se"] ** 2)


@pytest.mark.filterwarnings("ignore::saeformula.SaeWarning")
def test_each_group_is_checked_on_its_own(milk):
    table = milk.assign(k=np.where(milk["major_area"] == 4, 1, 0) + milk["area"] % 3)
    fit = sae.fit("y ~ C(k) | area", table, se="se", by="major_area")
    assert "Where major_area is 4: The reference level of C(k) is 1, and not 0" in fit.attrs["warnings"]
    rare = milk.assign(y=milk["y"].where(milk["major_area"] > 1, 0) / 2)
    with pytest.raises(sae.DataError, match="Where major_area is 1: y is 0 or 1 in every area"):
        sae.fit("y ~ 1 | area", rare, se="se", sampling_link="arcsin", by="major_area")


def test_awkward_column_names_do_no_harm(milk):
    table = milk.rename(columns={"major_area": "a/b", "area": "constant_data", "n": "Intercept"})
    fit = sae.fit("y ~ 1 | `a/b`:constant_data", table, se="se")
    assert {"a_b", "constant_data_column"} <= set(fit.coords)
    with pytest.raises(sae.FormulaError, match="cannot be called Intercept"):
        sae.fit("y ~ Intercept | constant_data", table, se="se")
