from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae

FORMULA = "a ~ b | area"
PROB = ("p1", "p2")


@pytest.fixture
def records():
    """Three areas of 60 units, with 5 drawn first and 15 added."""
    rng = np.random.default_rng(0)
    first, truth = np.tile(np.arange(20) < 5, 3), rng.normal(10, 2, 60)
    columns = {"a": np.where(first, truth, np.nan), "b": rng.normal(truth), "phase": 2 - first}
    return pd.DataFrame({"area": np.repeat(list("zxy"), 20), **columns, "N": 60, "p1": 5 / 60, "p2": 15 / 55})


def two_phase(records, formula=FORMULA, **options):
    design = {} if "prob" in options else {"size": "N"}
    return sae.two_phase(formula, records, phase="phase", **design, **options)


@pytest.mark.parametrize("options", [{}, {"prob": PROB}, {"estimator": "composite"}])
def test_simple_random_sampling_gives_the_appendix_formulas(records, options):
    before = records.copy()
    table = two_phase(records, **options)
    pd.testing.assert_frame_equal(records, before)
    assert list(table) == ["area", "a", "b", "var_a", "var_b", "cov_a_b", "n_first", "n"]
    assert list(table["area"]) == list("zxy")
    for row, (_, units) in zip(table.values, records.groupby("area", sort=False), strict=True):
        a, b, small, large = units["a"], units["b"], 1 / 5 - 1 / 60, 1 / 20 - 1 / 60
        expected = [a.mean(), b.mean(), small * a.var(), large * b.var(), large * a.cov(b), 5, 20]
        assert_allclose(row[1:].astype(float), expected)


def test_smoothing_takes_one_unit_variance(records):
    spread = records.groupby("area", sort=False)["b"].var().to_numpy()
    factors = np.array([1 / 5, 1 / 20, 1 / 20]) - 1 / 60
    for smooth, expected in ((True, spread), ("pooled", np.full(3, spread.mean()))):
        table = two_phase(records, smooth=smooth)
        assert_allclose(table[["var_a", "var_b", "cov_a_b"]], np.outer(expected, factors))


@pytest.mark.parametrize("options", [{}, {"estimator": "composite", "share": 0.7}])
def test_over_every_possible_sample_totals_and_variances_are_unbiased(options, monkeypatch):
    # Cutting a covariance to a correlation of 1, which a few of these tiny samples need, is a bias by design.
    monkeypatch.setattr(
        "saeformula._two_phase.estimators.multiple_correlation", lambda cov: np.ones(len(cov))
    )
    a, b = np.array([[1.0, 4, 2, 9, 5.5, 7, 3.2], [3, 8, 1, 2, 9, 4.5, 6]])
    draws = [
        (*first, *second)
        for first in combinations(range(7), 3)
        for second in combinations(set(range(7)) - set(first), 2)
    ]
    units, phase = np.ravel(draws), np.tile([1, 1, 1, 2, 2], len(draws))
    columns = {"a": np.where(phase == 1, a[units], np.nan), "b": b[units], "phase": phase, "N": 7}
    table = two_phase({"area": np.repeat(range(len(draws)), 5), **columns}, target="total", **options)
    true = np.cov(table["a"], table["b"], ddof=0)
    assert_allclose(table[["a", "b"]].mean(), [a.sum(), b.sum()])
    assert_allclose(table[["var_a", "var_b", "cov_a_b"]].mean(), [true[0, 0], true[1, 1], true[0, 1]])


@pytest.mark.filterwarnings("ignore:The covariance of a")
@pytest.mark.parametrize("estimator", [{}, {"estimator": "composite", "share": 0.4}])
@pytest.mark.parametrize("target", [{}, {"target": "total", "fixed_size": False}])
def test_unequal_probabilities_give_the_variances_seen_in_repeated_samples(estimator, target):
    rng = np.random.default_rng(1)
    p1, p2 = rng.uniform(0.08, 0.25, 300), rng.uniform(0.15, 0.6, 300)
    a = rng.normal(20 * p1 + 3 * p2)
    b = rng.normal(a, 0.5)
    first = rng.random((3000, 300)) < p1
    area, unit = np.nonzero(first | (rng.random((3000, 300)) < p2))
    first = first[area, unit]
    columns = {"a": np.where(first, a[unit], np.nan), "b": b[unit], "p1": p1[unit], "p2": p2[unit]}
    table = two_phase({"area": area, "phase": 2 - first, **columns}, prob=PROB, **estimator, **target)
    true = np.cov(table["a"], table["b"])
    assert_allclose(table[["a", "b"]].mean() / (300 if target else 1), [a.mean(), b.mean()], rtol=0.01)
    # 3,000 samples give a variance to 2.6%, and these covariances to about 4%.
    assert_allclose(
        table[["var_a", "var_b", "cov_a_b"]].mean(), [true[0, 0], true[1, 1], true[0, 1]], rtol=0.1
    )


def test_the_estimators_are_a1_and_a2(records):
    rng = np.random.default_rng(2)
    records = records.assign(p1=rng.uniform(0.05, 0.2, 60), p2=rng.uniform(0.2, 0.4, 60))
    p1, p2, first = records["p1"], records["p2"], records["phase"] == 1
    a1, a2 = 1 / (p1 + (1 - p1) * p2), np.where(first, 0.25 / p1, 0.75 / (p2 * (1 - p1)))
    for estimator, weight in {"horvitz_thompson": a1, "composite": a2}.items():
        units = two_phase(records, prob=PROB, estimator=estimator, units=True)
        assert_allclose(units[["inclusion_prob", "weight"]].T, [1 / a1, weight])
        table = two_phase(records, prob=PROB, estimator=estimator, target="total", fixed_size=True)
        assert_allclose(table["b"], (weight * records["b"]).groupby(records["area"], sort=False).sum())


def test_values_in_proportion_to_fixed_size_probabilities_have_no_variance(records):
    p1 = np.random.default_rng(3).uniform(0.05, 0.1, 60)
    records = records.assign(p1=p1, p2=3 * p1 / (1 - p1), b=p1, a=np.where(records["phase"] == 1, p1, np.nan))
    with pytest.warns(sae.SaeWarning, match="variance of [ab] is 0"):
        table = two_phase(records, prob=PROB, target="total", fixed_size=True)
    assert (table[["var_a", "var_b", "cov_a_b"]] == 0).all(axis=None)


def test_order_labels_units_and_further_columns_change_nothing_else(records):
    first = two_phase(records).set_index("area")
    other = records.assign(a=1e9 * records["a"], c=records["b"] ** 2, kind="k").sample(frac=1, random_state=0)
    second = two_phase(other, "a ~ c + b | area:kind").set_index("area").loc[first.index]
    assert_allclose(second[list(first)], first * [1e9, 1, 1e18, 1, 1e9, 1, 1])
    assert {"kind", "var_c", "cov_a_c", "cov_c_b"} < set(second)


def test_multisource_takes_the_table_as_it_is():
    rng = np.random.default_rng(4)
    truth, first_size = rng.normal(10, 2, 150), rng.integers(0, 8, 150)
    area, first = np.repeat(range(150), 40), (np.arange(40) < first_size[:, None]).ravel()
    a = rng.normal(truth[area], 3)
    b = a + 1 + rng.normal(0, 0.7, 150)[area]
    records = {
        "area": area,
        "a": np.where(first, a, np.nan),
        "b": b,
        "phase": 2 - first,
        "N": np.full(6000, 1e6),
    }
    table = two_phase(records, smooth="pooled")
    errors = {"var": {"a": "var_a", "b": "var_b"}, "cov": {("a", "b"): "cov_a_b"}}
    fit = sae.fit(FORMULA, table, family="multisource", sample_size="n_first", **errors)
    assert (fit["sampled"] == (first_size > 0)).all()
    assert (abs(fit["coef"][1] - 1) < 3 * fit["coef_se"][1]).all()
    assert np.mean((fit["estimate"] - truth) ** 2) < 0.5 * np.nanmean((table["a"] - truth) ** 2)


def test_one_sampled_unit_has_a_nan_variance_unless_smoothed(records):
    records = records.drop(index=range(1, 5))
    with pytest.warns(sae.SaeWarning, match=r"a has one sampled unit in 1 area \(z\)"):
        row = two_phase(records).iloc[0]
    assert row["a"] == pytest.approx(records["a"][0])
    assert list(row.index[row.isna()]) == ["var_a", "cov_a_b"]
    assert two_phase(records, smooth=True).notna().all(axis=None)
    alone = records.drop(index=range(5, 20))
    with pytest.warns(sae.SaeWarning, match="one sampled unit"):
        assert two_phase(alone, smooth=True).iloc[0][["var_a", "var_b"]].isna().all()
    assert two_phase(alone, smooth="pooled").notna().all(axis=None)


def test_a_census_has_no_variance(records):
    table = two_phase(records.assign(N=20))
    assert_allclose(table[["var_b", "cov_a_b"]], 0, atol=1e-15)
    assert (table["var_a"] > 0).all()


def test_a_covariance_beyond_the_variances_is_cut_with_a_warning():
    columns = {"a": [0, 10, np.nan], "b": [0, 10, 5], "phase": [1, 1, 2], "N": [1000] * 3}
    with pytest.warns(sae.SaeWarning, match=r"correlation above 1 for 1 area \(z\)"):
        row = two_phase({"area": ["z"] * 3, **columns}).iloc[0]
    assert row["cov_a_b"] == pytest.approx(np.sqrt(row["var_a"] * row["var_b"]))


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ((0, "a", np.nan), {}, r"a is missing for 1 row \(0\) of the first phase"),
        ((7, "a", 1.0), {}, r"has a value for 1 row \(7\) of the second"),
        ((7, "b", np.nan), {}, r"b is missing for 1 row \(7\)"),
        ((7, "b", np.inf), {}, "b is infinite"),
        ((7, "phase", 0), {}, "phase must be 1"),
        ((7, "N", 61), {}, r"N varies within 1 area \(z\)"),
        ((slice(None), "N", 19), {}, "more sampled units than N allows in 3 areas"),
        ((7, "p1", np.nan), {"prob": PROB}, "p1 is missing"),
        ((7, "p2", 4.0), {"prob": PROB}, "p2 is not between 0 and 1"),
        ((7, "p2", 0.0), {"prob": PROB}, "p2 is 0 for 1 row"),
        ((7, "p1", 1.0), {"prob": PROB}, "probability 1 for 1 row"),
        ((7, "p1", 0.0), {"prob": PROB}, "does not cover"),
        ((0, "p2", 0.0), {"prob": PROB, "estimator": "composite"}, "composite is biased"),
        (None, {"prob": "p1"}, "must be a pair"),
        (None, {"prob": PROB, "size": "N"}, "exactly one"),
        (None, {"prob": PROB, "target": "total"}, "Pass fixed_size=True"),
        (None, {"fixed_size": True}, "fixed_size applies with prob alone"),
        (None, {"share": 0.5}, "estimator='composite'"),
        (None, {"share": 1.5, "estimator": "composite"}, "between 0 and 1"),
        (None, {"smooth": True, "target": "total"}, "smooth applies to means"),
        (None, {"smooth": True, "units": True}, "do not apply"),
        (None, {"estimator": "composit"}, "Did you mean 'composite'"),
        (None, {"formula": "a ~ b"}, "takes a formula like"),
        (None, {"formula": "a ~ C(phase) | area"}, "name the numeric columns"),
    ],
)
def test_bad_input_is_refused_by_name(records, cell, options, message):
    if cell:
        records.loc[cell[0], cell[1]] = cell[2]
    with pytest.raises(sae.SaeError, match=message):
        two_phase(records, **options)


def test_smoothing_across_unlike_units_is_warned_of():
    rng = np.random.default_rng(11)
    first, value = np.tile(np.arange(20) < 6, 30), rng.normal(size=600)
    columns = {"area": np.repeat(range(30), 20), "phase": 2 - first, "N": 500}
    people = pd.DataFrame({**columns, "a": np.where(first, value, np.nan), "b": value / 10})
    with pytest.warns(sae.SaeWarning, match="that of a is 100 times as large"):
        sae.two_phase("a ~ b | area", people, phase="phase", size="N", smooth=True)
