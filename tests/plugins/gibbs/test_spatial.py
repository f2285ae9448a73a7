"""BYM2 effects, as a user asks for them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import saeformula as sae
from tests.plugins.gibbs.test_fits import FAMILIES, assert_same_posterior, fit

SIDE = 6


def grid():
    """A smooth surface on a lattice, with little else; one area near its top is unsampled."""
    row, column = np.divmod(np.arange(SIDE**2), SIDE)
    truth = 100 * np.exp(0.6 * np.cos(row * 0.6) + 0.4 * np.cos(column * 0.6))
    rng = np.random.default_rng(3)
    table = pd.DataFrame(
        {"area": range(SIDE**2), "x": rng.normal(size=SIDE**2), "se": 6.0, "expected": 110.0}
    )
    table["y"] = np.where(table.area == 7, np.nan, truth + 6 * rng.normal(size=SIDE**2))
    adjacent = np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1
    return table, pd.DataFrame(adjacent * 1.0), truth


@pytest.mark.parametrize("family", FAMILIES)
def test_an_unsampled_area_borrows_from_its_neighbours(family):
    table, neighbors, truth = grid()
    plain, spatial = fit(table, family), fit(table, family, neighbors=neighbors, spatial="bym2")
    assert abs(spatial["estimate"][7] - truth[7]) < 0.4 * abs(plain["estimate"][7] - truth[7])
    assert spatial["lower"][7] < truth[7] < spatial["upper"][7]
    assert float(spatial["mixing"]) > 0.8
    assert "mixing" not in plain
    assert spatial.attrs["min_ess"] >= 1000
    assert spatial.attrs["priors"].endswith("mixing ~ Beta(a=1, b=1)")


def test_the_log_likelihood_is_each_area_s_given_the_structured_effects():
    """Its harmonic mean is then the leave-one-out density, which a refit without the area gives too."""
    table, neighbors, _ = grid()
    priors = {
        "coef": sae.priors.Normal(0, 200),
        "sigma": sae.priors.HalfNormal(50),
        "mixing": sae.priors.Beta(20, 20),
    }
    options = {"neighbors": neighbors, "spatial": "bym2", "priors": priors}
    log = fit(table, "fay_herriot", **options)["log_likelihood"]["direct"].sel(sampled_area=14).values
    left_out = fit(table.assign(y=table.y.where(table.area != 14)), "fay_herriot", draws=5000, **options)
    theta = left_out["posterior"]["theta"].sel(area=14).values
    density = np.mean(np.exp(-0.5 * ((table.y[14] - theta) / 6) ** 2)) / (6 * np.sqrt(2 * np.pi))
    assert np.log(log.size) - special.logsumexp(-log) == pytest.approx(np.log(density), abs=0.08)


def test_neighbours_are_matched_by_label_and_are_bym2_by_default_but_for_fay_herriot():
    table, neighbors, _ = grid()
    pairs = pd.DataFrame(np.argwhere(neighbors.to_numpy()), columns=["area", "neighbor"])
    shuffled = fit(
        table.sample(frac=1, random_state=1), backend=None, neighbors=pairs[::-1], keep_draws=False
    )
    assert (shuffled.attrs["backend"], shuffled.attrs["spatial"]) == ("gibbs", "bym2")
    assert_same_posterior(fit(table, neighbors=neighbors), shuffled.sel(area=list(table.area)))
    assert (
        fit(table, "fay_herriot", backend=None, neighbors=pairs, spatial="bym2").attrs["backend"] == "gibbs"
    )


def test_weights_that_say_only_who_adjoins_whom_give_the_same_numbers():
    table, neighbors, _ = grid()
    plain = fit(table, neighbors=neighbors, keep_draws=False)
    for same in (neighbors.div(neighbors.sum(axis=1), axis=0), 1000 * neighbors):
        assert_allclose(fit(table, neighbors=same, keep_draws=False)["estimate"], plain["estimate"])


@pytest.mark.parametrize(
    ("weight", "message"), [(0.0, r"a neighbour of 1 area \(1\) does not list it back"), (0.5, "weight back")]
)
def test_neighbours_that_are_not_symmetric_are_made_so_with_a_warning(weight, message):
    table, neighbors, _ = grid()
    uneven = neighbors.copy()
    uneven.loc[0, 1] = weight
    with pytest.warns(sae.SaeWarning, match=message):
        result = fit(table, "fay_herriot", neighbors=uneven, spatial="bym2")
    assert_array_equal(
        result["estimate"], fit(table, "fay_herriot", neighbors=neighbors, spatial="bym2")["estimate"]
    )


def test_each_group_has_its_own_mixing():
    table, neighbors, _ = grid()
    with pytest.warns(sae.SaeWarning, match="cross groups"):
        result = fit(table.assign(half=table.area // 18), neighbors=neighbors, by="half")
    assert result["mixing"].dims == ("group",)
    assert result["posterior"]["mixing"].dims == ("chain", "draw", "group")


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("fay_herriot", {}, "the default for fay_herriot.*spatial='bym2'"),
        ("fay_herriot", {"backend": None, "draws": 1000}, "spatial='bym2'"),
        ("fay_herriot", {"spatial": "sar"}, "backend='statsmodels'"),
        ("unmatched", {"spatial": "sar"}, "unmatched has no SAR.*spatial='bym2'"),
        ("unmatched", {"spatial": "bym2", "neighbors": None}, "needs neighbors="),
        ("unmatched", {"spatial": "bym"}, "bym2"),
        ("unmatched", {"neighbors": {area: [] for area in range(SIDE**2)}}, "neighbo"),
        ("unmatched", {"neighbors": {0: [1, 99], 1: [0]}}, "99"),
    ],
)
def test_a_spatial_model_that_cannot_be_fitted_says_what_to_do(family, options, message):
    table, neighbors, _ = grid()
    with pytest.raises(sae.SaeError, match=message):
        fit(table, family, **({"neighbors": neighbors} | options))
