import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae

FRAME = pd.DataFrame({"x": [1, 2, 3, 4, 5, 9], "g": list("bbaacc"), "h": [2, 2, 2, 1, 1, 1]})
SAMPLE = FRAME.iloc[[0, 5]].assign(weight=[2.0, 4.0])


@pytest.mark.parametrize(
    ("sample", "options"),
    [
        (SAMPLE, {}),
        (SAMPLE.reset_index(drop=True), {}),
        (SAMPLE.drop(columns="weight").assign(inclusion_prob=[0.5, 0.25]), {}),
        (SAMPLE.assign(weight=1, w=[2, 4]), {"weights": "w"}),
    ],
)
def test_the_table_holds_weighted_and_true_totals_even_if_the_sample_lacks_a_category(sample, options):
    table = sae.balance("~ x + g", sample, FRAME, **options)
    assert list(table["term"]) == ["Intercept", "x", "g[T.b]", "g[T.c]"]
    expected = [[6, 6, 0, 0], [38, 24, 14, 14 / 24], [2, 2, 0, 0], [4, 2, 2, 1]]
    assert_allclose(table[["estimate", "truth", "error", "relative_error"]], expected)


def test_strata_are_matched_by_label_and_an_empty_one_is_shown():
    table = sae.balance("~ 0 + x | h", SAMPLE[1:], FRAME)
    assert table[["stratum", "estimate", "truth"]].to_numpy().tolist() == [[2, 0, 6], [1, 36, 18]]


def test_a_total_of_zero_has_no_relative_error():
    table = sae.balance("~ 0 + center(x)", SAMPLE, FRAME)
    assert table["error"][0] == 14 and np.isnan(table["relative_error"][0])


@pytest.mark.parametrize(
    ("formula", "sample", "frame", "message"),
    [
        ("~ x", FRAME, SAMPLE, "Pass the sample first"),
        ("~ x", FRAME, FRAME, "weights="),
        ("~ x", SAMPLE.assign(weight=[0, 1]), FRAME, r"positive, and is not for 1 row \(0\)"),
        ("~ x", SAMPLE.drop(columns="x"), FRAME, "no column 'x'"),
        ("~ x | h", SAMPLE.assign(h=7), FRAME, r"1 stratum \(7\)"),
        ("x ~ g", SAMPLE, FRAME, "plain terms"),
    ],
)
def test_a_bad_call_gets_an_error_that_names_it(formula, sample, frame, message):
    with pytest.raises(sae.SaeError, match=message):
        sae.balance(formula, sample, frame)


def test_a_frames_own_weight_is_not_mistaken_for_the_design_weight():
    frame = FRAME.rename(columns={"x": "weight"})
    with pytest.warns(sae.SaeWarning, match="frame_weight"):
        drawn = sae.sample("~ 1", frame, design="srs", n=3, seed=0)
    table = sae.balance("~ 0 + weight", drawn, frame)
    assert table["estimate"].item() == 2 * frame.loc[drawn.index, "weight"].sum()
