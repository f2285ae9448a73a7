"""What must not change the result, and what must get a message."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from saeformula_statsmodels.multisource import backend

from .surveys import ERRORS, fit, fit_quietly, nation, region

MODELS = [{}, {"model_variance": "proportional"}, {"sampling_link": "log"}]
# The model errors of `table` grow with the mean, and a constant variance rightly warns of that.
uneven = pytest.mark.filterwarnings("ignore:The residuals of census widen")


@pytest.fixture
def table():
    return region(np.random.default_rng(1), 50, noise=0.1, scale="log")


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.parametrize("unit", [1e-6, 1e11])
@uneven
def test_order_labels_and_units_change_nothing_else(table, options, unit):
    before, state = table.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    first = fit(table, **options)
    pd.testing.assert_frame_equal(table, before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    units = {"a": unit, "b": 7, "census": 1 / unit, "var_a": unit**2, "var_b": 49, "cov_ab": 7 * unit}
    other = table.assign(area=range(50), **{name: table[name] * by for name, by in units.items()})
    second = fit(other.sample(frac=1, random_state=0), "census + b", **options).sel(area=range(50))
    for name, power in {"estimate": 1, "lower": 1, "upper": 1, "mse": 2, "direct_weight": 0}.items():
        assert_allclose(second[name], first[name] * unit**power, rtol=1e-6)


@uneven
def test_a_large_common_level_or_a_reversed_source_changes_nothing(table):
    moved = fit(table.assign(a=table["a"] + 10, b=table["b"] + 1e3, census=-table["census"]))
    assert_allclose(moved["estimate"] - 10, fit(table)["estimate"], rtol=1e-6)
    assert_allclose(moved["mse"], fit(table)["mse"], rtol=1e-5)


@uneven
def test_integers_and_standard_errors_give_the_same_result(table):
    scales = {"a": 1e5, "b": 1e5, "census": 1e5, "var_a": 1e10, "var_b": 1e10, "cov_ab": 1e10}
    whole = table.assign(**{name: (table[name] * by).astype(int) for name, by in scales.items()})
    floats = whole.astype(dict.fromkeys(scales, float))
    se = {"a": np.sqrt(floats["var_a"]), "b": np.sqrt(floats["var_b"])}
    assert_allclose(fit(whole)["mse"], fit(floats, var=None, se=se, cov={("B", "a"): "cov_ab"})["mse"])


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.parametrize(("var", "cov"), [(0, 0), (1e-16, 1e-12)])
@uneven
def test_a_variance_of_zero_keeps_the_direct_estimate(table, options, var, cov):
    table.loc[4, ["var_a", "cov_ab"]] = var, cov
    with pytest.warns(sae.SaeWarning, match="urban4.*smooth_variances"):
        area = fit(table, **options).sel(area="urban4")
    assert area["estimate"] == area["lower"] == area["upper"] == table["a"][4]
    assert (area["mse"], area["direct_weight"]) == (0, 1)


def test_censuses_with_no_model_variance_share_the_weight_in_any_order(table):
    rng = np.random.default_rng(0)
    table["census"], table["register"] = (
        rng.normal(table["truth"], 1e-5),
        rng.normal(2 * table["truth"], 1e-5),
    )
    table["var_a"] *= 3
    with pytest.warns(sae.SaeWarning) as caught:
        result = fit(table, "b + census + register")
    assert any("census is estimated at 0. With no sampling error" in str(one.message) for one in caught)
    assert_allclose(result["source_weight"][:, 2:], 0.5, atol=1e-6)
    assert (result["sigma2_se"][2:] > 0).all()
    assert_allclose(fit_quietly(table, "register + census + b")["estimate"], result["estimate"])


def test_an_area_with_no_source_is_nan_with_a_warning(table):
    table.loc[3, ["a", "b", "census"]] = np.nan
    for options in MODELS:
        with pytest.warns(sae.SaeWarning, match=r"Every source is missing for 1 area \(urban3\)"):
            result = fit(table, **options)
        assert np.flatnonzero(result["estimate"].isnull() | result["mse"].isnull()).tolist() == [3]


def test_a_group_may_lack_a_source():
    table = nation(np.random.default_rng(2), noise=0.3)
    rural = (table["region"] == "rural").to_numpy()
    table.loc[rural, "b"] = np.nan
    with pytest.warns(sae.SaeWarning, match="region is rural: b is missing for all 90 areas"):
        result = fit(table, by="region")
    alone = fit(table[rural], "census", var="var_a", cov=None)
    assert_allclose(result["mse"][rural], alone["mse"])
    assert_allclose(result["cumulative_mse"][rural], alone["cumulative_mse"][:, [0, 0, 1]])
    assert result["coef"].sel(group="rural", source="b").isnull().all()


def edit(rows, **values):
    def change(table):
        for name, value in values.items():
            table.loc[rows, name] = value
        return table

    return change


def same(table):
    return table


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            edit([2, 5], cov_ab=0.5),
            {},
            r"of a and b is not positive semi-definite for 2 areas \(urban2, urban5\)",
        ),
        (edit([2], cov_ab=np.nan), {}, r"cov_ab is missing for 1 area \(urban2\)"),
        (edit([2], var_b=np.nan), {}, r"var_b is missing for 1 area \(urban2\)"),
        (edit([2], var_b=-1.0), {}, r"var_b is negative for 1 area \(urban2\)"),
        (edit([2], census=np.inf), {}, r"census is infinite for 1 area \(urban2\)"),
        (edit(slice(None), a=0.03), {}, "slope of b cannot be identified: a has the same value"),
        (edit([2], area="urban3"), {}, r"repeats 1 area \(urban3\)"),
        (edit(slice(None), var_a=1e-3), {}, r"slope of b cannot be identified: over 50 areas \(urban0"),
        (
            edit(slice(None), census=3.0),
            {},
            "census carries no information: it has the same value in 50 areas",
        ),
        (lambda t: t.assign(census=2 * t["b"] + 1), {}, "census carries no information of its own.*with b"),
        (lambda t: t.assign(census=t["a"]), {}, "census carries no information of its own.*with a"),
        (edit(slice(3, None), census=np.nan), {}, r"too few areas to fit census: 3 areas \(urban0"),
        (
            edit([7, 8], region="isles"),
            {"by": "region"},
            r"region is isles.*fit b: 2 areas \(urban7, urban8\)",
        ),
        (edit(slice(None), b=np.nan, census=np.nan), {}, r"Every source but a \(b, census\) is missing"),
        (edit([2], census=0.0), {"sampling_link": "log"}, r"census is not positive for 1 area \(urban2\)"),
        (edit([2], a=0.0), {"sampling_link": "log"}, r"a is outside the range.*urban2"),
        (edit([2], a=-1.0), {"model_variance": "proportional"}, "needs a positive quantity.*urban2"),
        (same, {"sampling_link": "log", "model_variance": "proportional"}, "does not apply on the log scale"),
        (same, {"sampling_link": "logit"}, "on their own scale, or on the log scale"),
        (same, {"linking_link": "log"}, "on their own scale, or on the log scale"),
        (same, {"terms": "1", "var": "var_a", "cov": None}, "needs a source beside a"),
        (same, {"terms": "b + offset(census)"}, "takes no offset"),
        (same, {"terms": "b + b:census"}, "b:census is a category, an interaction"),
        (edit([1, 2], region="isles"), {"terms": "b + region"}, "is a category.*pass by="),
        (same, {"cov": "cov_ab"}, "cov must be a dict"),
        (same, {"cov": {"b": "cov_ab"}}, "must be a pair"),
        (same, {"cov": {("a", "a"): "cov_ab"}}, "pairs a with itself"),
        (same, {"cov": {("a", "b"): "cov_ab", ("b", "a"): "cov_ab"}}, "twice"),
        (same, {"cov": {("a", "census"): "cov_ab"}}, "census, which has no variance"),
        (same, {"cov": {("a", "c"): "cov_ab"}}, "'c', which is not among"),
        (same, {"method": "reml"}, "fh, moment"),
        (same, {"replicates": 10}, "no option 'replicates'"),
        (same, {"sample_size": np.zeros(50)}, "sample_size is not positive"),
    ],
)
def test_bad_input_is_refused_by_name(table, change, options, message):
    with pytest.raises(sae.SaeError, match=message):
        fit(change(table), **options)


def test_three_covariances_must_fit_together(table):
    table["c"] = 0.9 * np.sqrt(table["var_a"] * table["var_b"])
    errors = {"var": {**ERRORS["var"], "census": "var_b"}, "cov": {("a", "b"): "c", ("a", "census"): "c"}}
    with pytest.raises(sae.DataError, match="a, b, census is not positive semi-definite for 50 areas"):
        fit(table, **errors)


@pytest.mark.filterwarnings("ignore:mse='plugin' leaves out")
def test_a_slope_that_rests_on_one_area_stops_the_jackknife_alone():
    rng = np.random.default_rng(0)
    a = np.append(rng.normal(0, 0.5, 19), 30)
    table = pd.DataFrame({"area": range(20), "a": a, "census": rng.normal(a, 2), "v": 1.0})
    with pytest.raises(sae.FitError, match=r"slope of census .* deletes any of 1 area \(19\)"):
        fit(table, "census", var="v", cov=None)
    with pytest.warns(sae.SaeWarning, match="slope of census is poorly identified"):
        result = fit(table, "census", var="v", cov=None, mse="plugin")
    assert result["coef_se"][1].isnull().all()
    assert result["mse"].notnull().all()


@pytest.mark.parametrize("terms", ["b + census", "0 + b + census"])
def test_a_source_of_pure_noise_is_named_with_the_areas_that_depend_on_it(table, terms):
    table["census"] = np.random.default_rng(2).normal(1, 0.1, 50)  # not the seed that drew the truth
    table.loc[9, "a"] = np.nan
    with pytest.warns(sae.SaeWarning, match=r"census carries no information.*1 area \(urban9\) without a"):
        result = fit(table, terms)
    assert result["source_weight"].sel(source="census").median() < 0.05


def test_sources_that_share_a_model_error_are_named():
    rng = np.random.default_rng(3)
    table = region(rng, 150, noise=0.2)
    table["register"] = rng.normal(table["census"], 0.005)
    with pytest.warns(sae.SaeWarning, match="census and register share errors"):
        fit(table, "b + census + register")


def test_few_areas_are_warned_of(table):
    assert "parameters of b rest on only 8 areas" in fit_quietly(table[:8], "b").attrs["warnings"]


def test_large_cvs_on_the_log_scale_are_warned_of(table):
    rough = table.assign(var_a=(0.2 * table["a"]) ** 2, var_b=(0.2 * table["b"]) ** 2)
    text = fit_quietly(rough, sampling_link="log").attrs["warnings"]
    assert "The CV is above 15% for 50 areas" in text
    assert "The CV of b is above 15% for 50 areas" in text


def test_a_log_bias_that_rivals_the_standard_errors_is_warned_of_at_moderate_cvs():
    rng = np.random.default_rng(5)
    table = region(rng, 2000, noise=0.1, model=0.25, scale="log")
    table["var_a"] = (0.11 * table["truth"]) ** 2
    table["a"] = rng.normal(table["truth"], np.sqrt(table["var_a"]))
    result = fit_quietly(table, sampling_link="log", cov=None)
    assert "the log scale can bias all 2,000 areas" in result.attrs["warnings"]
    assert np.mean(result["estimate"].values / table["truth"]) - 1 == pytest.approx(1.5 * 0.11**2, abs=0.008)


def test_an_estimate_below_zero_keeps_a_positive_proportional_variance():
    table = region(np.random.default_rng(4), 80, noise=0.3, scale="proportional")
    table.loc[0, ["a", "b", "census"]] = -0.002
    with pytest.warns(sae.SaeWarning, match=r"estimate is not positive for 1 area \(urban0\)"):
        result = fit(table, "0 + b + census", model_variance="proportional")
    assert (result["lower"] < result["upper"]).all()
    assert result["mse"][0] > 0.02 * result["mse"].median()


def test_the_backend_passes_the_conformance_kit():
    sae.plugin.check_backend(backend)


@pytest.mark.parametrize(("areas", "warns"), [(60, True), (500, False)])
def test_the_mse_with_known_parameters_warns_where_the_areas_are_few(areas, warns):
    result = fit_quietly(region(np.random.default_rng(1), areas), mse="plugin")
    assert (f"only {areas} sampled areas" in result.attrs["warnings"]) == warns
