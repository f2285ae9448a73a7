import numpy as np
import pandas as pd
import pytest

import saeformula as sae
from saeformula.plugin import Design, Plan
from saeformula.sampling import plan_sample

FRAME = pd.DataFrame(
    {
        "x": np.arange(1.0, 41),
        "h": pd.Categorical(list("ab") * 20, list("abz")),
        "k": pd.array([1, 2] * 20, "Int8"),
    },
    index=pd.Index([f"u{i}" for i in range(40)], name="unit"),
)
CALLS = [
    {"formula": "~ 1", "design": "srs"},
    {"formula": "~ 1 | h", "design": "stratified"},
    {"formula": "~ x | h"},
    {"formula": "x ~ 1 | h", "design": "model_based", "history": FRAME},
]


@pytest.mark.parametrize("call", CALLS)
def test_a_sample_is_rows_of_the_frame_with_their_probability_and_weight(call):
    frame, state = FRAME.copy(), np.random.get_state()  # noqa: NPY002
    drawn, again, other = (sae.sample(frame=frame, n=10, seed=seed, **call) for seed in (1, 1, 2))
    expected = FRAME[FRAME.index.isin(drawn.index)].assign(inclusion_prob=0.25, weight=4.0)
    pd.testing.assert_frame_equal(drawn, expected)
    assert len(drawn) == 10 and drawn.equals(again) and not drawn.equals(other)
    assert frame.equals(FRAME)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


def test_a_file_with_leading_zeros_and_a_repeated_index_can_be_frames(tmp_path):
    (path := tmp_path / "frame.csv").write_text("h,x\n" + "01,1\n02,2\n" * 5)
    assert list(sae.sample("~ 1 | h", path, n={"01": 2, "02": 0})["h"]) == ["01", "01"]
    with pytest.warns(sae.SaeWarning, match="1 as '01'"):
        assert list(sae.sample("~ 1 | h", path, n={1: 0, 2: 1})["h"]) == ["02"]
    assert len(sae.sample("~ x", FRAME.set_axis([0] * 40), n=7)) == 7


def test_crossed_strata_take_their_sizes_by_label_or_by_tuple():
    for n in ({"a:1": 3, "b:2": 4}, pd.Series({("b", 2): 4, ("a", 1): 3})):
        assert list(sae.sample("~ 1 | h:k", FRAME, design="stratified", n=n)["k"].value_counts()) == [4, 3]


def test_a_dot_leaves_out_the_strata_and_the_probabilities():
    plan = plan_sample("~ . | h", FRAME[["x", "h"]].assign(p=0.5).reset_index(drop=True), prob="p")
    np.testing.assert_equal(plan.balanced_on, np.column_stack([np.ones(40), FRAME["x"]]))


def test_a_column_called_weight_is_not_lost():
    with pytest.warns(sae.SaeWarning, match="'weight' is called 'frame_weight'"):
        drawn = sae.sample("~ x", FRAME.assign(weight=70.0, inclusion_prob=0.5), prob="inclusion_prob")
    assert drawn.iloc[0, 3:].to_dict() == {"frame_weight": 70, "inclusion_prob": 0.5, "weight": 2}


def test_units_of_size_zero_are_named_as_never_drawn():
    with pytest.warns(sae.SaeWarning, match=r"0 for 1 row \(u0\).*never be drawn"):
        assert "u0" not in sae.sample("~ 1", FRAME, n=39, proportional_to=FRAME["x"] - 1).index


def one(value, others=0.5):
    return np.where(np.arange(40) == 3, value, others)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("~ x", {"prob": one(1.2)}, r"outside \[0, 1\] for 1 row \(u3\)"),
        ("~ x", {"prob": one(-0.1)}, r"outside \[0, 1\] for 1 row \(u3\)"),
        ("~ x", {"prob": "x"}, "x is outside.*proportional_to="),
        ("~ x", {"prob": one(np.nan)}, r"prob is missing for 1 row \(u3\)"),
        ("~ x", {"prob": one(0, 0)}, "0 in every row"),
        ("~ x", {"prob": [0.5]}, "each of the 40 rows"),
        ("~ x", {"prob": 0.5, "n": 20}, "without n"),
        ("~ x", {"prob": 0.5, "allocation": "equal"}, "allocation is not used when prob is given"),
        ("~ x", {}, "needs n= or prob="),
        ("~ x", {"proportional_to": "x"}, "needs n="),
        ("~ x", {"n": 41}, "n = 41 is more than the frame's 40 units"),
        ("~ x", {"n": 0}, "at least 1"),
        ("~ x", {"n": 0.1}, "whole number"),
        ("~ x", {"n": np.inf}, "whole number"),
        ("~ x", {"n": True}, "whole number"),
        ("~ x", {"n": [5, 5]}, "whole number"),
        ("~ x", {"n": {"a": 5}}, "no strata"),
        ("~ x", {"n": 5, "seed": -1}, "seed"),
        ("~ x", {"n": 5, "proportional_to": one(-1)}, r"negative for 1 row \(u3\)"),
        ("~ x", {"n": 5, "proportional_to": one(np.inf)}, r"infinite for 1 row \(u3\)"),
        ("~ x", {"n": 5, "frame": FRAME.assign(x=one(np.nan))}, r"x is missing for 1 row \(u3\)"),
        ("~ x", {"n": 5, "frame": FRAME[:0]}, "no rows"),
        ("~ x", {"n": 5, "minimum": 2}, "minimum is not used without strata"),
        ("~ x", {"n": 5, "design": "cub"}, "Did you mean 'cube'"),
        ("~ x", {"n": 5, "history": FRAME}, "no option 'history'"),
        ("~ x + (1 | h)", {"n": 5}, "no offset or random term"),
        ("~ x | h", {"n": 5, "frame": FRAME.assign(h=one(np.nan))}, r"h is missing for 1 row \(u3\)"),
        ("~ x | h", {"n": {"a": 21, "b": 1}}, r"1 stratum \(a: 21 of 20\)"),
        ("~ x | h", {"n": {"a": 2}}, r"does not for 1 stratum \(b\)"),
        ("~ x | h", {"n": {"a": 2, "b": 2, "c": 2}}, r"1 stratum \(c\) that the frame lacks"),
        ("~ x | h", {"n": {"a": 2, "b": -2}}, "n for 'b'"),
        ("~ x | h", {"n": {"a": 2, "b": 2}, "allocation": "equal"}, "allocation is not used"),
        ("~ x | h", {"n": 5, "allocation": "neyman"}, "as the formula's response"),
        ("~ x | h", {"n": 5, "minimum": 0}, "at least 1"),
        ("~ x | h", {"n": 5, "minimum": 3}, "Raise n to 6"),
        ("x ~ 1 | h", {"n": 5}, "only by allocation='neyman'"),
        ("x ~ 1 | h", {"n": 5, "allocation": "neyman", "proportional_to": "x"}, "Leave out proportional_to"),
        ("x ~ 1", {"n": 5}, "response is not used"),
        ("~ x", {"n": 5, "design": "srs"}, "does not use the terms x"),
        ("x ~ 1", {"n": 5, "design": "srs"}, "takes no response"),
        ("~ 1 | h", {"n": 5, "design": "srs"}, "takes no strata"),
        ("~ 1", {"prob": 0.5, "design": "srs"}, "does not use prob"),
        ("~ 1", {"n": 5, "design": "stratified"}, "needs strata"),
        ("~ 1 | h", {"n": 3, "design": "stratified"}, r"2 strata \(a, b\).*minimum=1"),
    ],
)
def test_a_bad_call_gets_an_error_that_names_it(formula, arguments, message):
    with pytest.raises(sae.SaeError, match=message):
        sae.sample(formula, **{"frame": FRAME, **arguments})


def test_a_registered_design_is_used_like_a_built_in_one(scratch_registry):
    def prepare(frame, options):
        return Plan(frame.prob, lambda rng: np.flatnonzero(rng.random(len(frame.prob)) < frame.prob))

    sae.register(Design("poisson", prepare, uses=("prob",)))
    drawn = sae.sample("~ 1", FRAME, design="poisson", prob=0.5, seed=1)
    assert list(drawn.index) == list(FRAME.index[np.random.default_rng(1).random(40) < 0.5])
    with pytest.raises(sae.SaeError, match="does not use n"):
        sae.sample("~ 1", FRAME, design="poisson", n=3)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (None, "must prepare a Plan"),
        (Plan(one(2), lambda rng: [1]), r"probability in \[0, 1\]"),
        (Plan(one(0), lambda rng: [1], strata=np.zeros(3)), "strata for each"),
        (Plan(one(0), lambda rng: np.ones(40, bool)), "row positions"),
        (Plan(one(0), lambda rng: [1, 1]), "twice"),
        (Plan(one(0), lambda rng: [40]), "outside the frame"),
        (Plan(one(0), lambda rng: [3]), "probability is 0"),
    ],
)
def test_a_broken_design_is_caught(scratch_registry, plan, message):
    sae.register(Design("broken", lambda frame, options: plan))
    with pytest.raises(sae.PluginError, match=message):
        sae.sample("~ 1", FRAME, design="broken", n=1)
