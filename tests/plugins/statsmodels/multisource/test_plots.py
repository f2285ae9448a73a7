import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from saeformula_statsmodels.multisource import family

from .surveys import fit, fit_quietly, nation


@pytest.fixture(scope="module")
def table():
    return nation(np.random.default_rng(1), noise=0.3).assign(n=lambda t: np.arange(len(t)) + 20)


@pytest.fixture(scope="module")
def result(table):
    return fit(table, by="region", sample_size="n")


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def points(ax):
    return np.vstack([each.get_offsets() for each in ax.collections])


def test_each_source_has_a_panel_with_each_groups_line(table, result, ax):
    family.plots["sources"](result, ax)
    for panel, name in zip(ax.figure.axes, ["b", "census"], strict=True):
        assert_allclose(points(panel), table[["a", name]])
        for line, (intercept, slope) in zip(panel.lines, result["coef"].sel(source=name).values, strict=True):
            assert_allclose(line.get_ydata(), intercept + slope * line.get_xdata())


def test_residuals_are_drawn_against_the_estimates(table, result, ax):
    family.plots["source_residuals"](result, ax, source="census")
    intercept, slope = result["coef"].sel(source="census", group=table["region"].to_numpy()).values.T
    assert_allclose(points(ax).T, [result["estimate"], table["census"] - intercept - slope * table["a"]])


def test_the_model_variance_is_drawn_as_it_was_fitted(table, ax):
    result = fit_quietly(table, "0 + b", model_variance="proportional")
    family.plots["model_variance"](result, ax)
    slope = result["coef"].values[1, 0]
    noise = table["var_b"] - 2 * slope * table["cov_ab"] + slope**2 * table["var_a"]
    assert_allclose(points(ax).T, [table["a"], (table["b"] - slope * table["a"]) ** 2 - noise])
    assert_allclose(ax.lines[0].get_ydata(), result["sigma2"].values[1] * ax.lines[0].get_xdata())


def test_n_times_the_variance_is_drawn_from_a_saved_result(table, result, ax, tmp_path):
    result.sae.save(tmp_path / "fit.nc")
    sae.load(tmp_path / "fit.nc").sae.plot("sampling_variance", ax=ax)
    assert_allclose(points(ax).T, [table["a"], table["n"] * table["var_a"]])


def test_without_sample_sizes_the_axis_says_how_to_get_them(table, ax):
    family.plots["sampling_variance"](fit(table, "b"), ax)
    assert "sample_size=" in ax.get_ylabel()


def test_an_unknown_source_is_refused(result, ax):
    with pytest.raises(sae.SaeError, match=r"2 biased sources \(b, census\)"):
        family.plots["sources"](result, ax, source="a")
