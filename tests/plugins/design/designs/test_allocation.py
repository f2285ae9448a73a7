import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import saeformula as sae
from saeformula_design.designs.allocation import apportion


def sizes(formula, frame, **arguments):
    return sae.sample(formula, frame, seed=1, **arguments)["h"].value_counts().to_dict()


def panel(spreads, units=60, periods=8):
    """Firms that differ widely in level, and whose noise over time has the given spread in each area."""
    rng = np.random.default_rng(1)
    firms = pd.DataFrame(
        {"h": np.repeat(list(spreads), units), "level": rng.normal(0, 30, units * len(spreads))}
    )
    table = firms.rename_axis("firm").reset_index().merge(pd.DataFrame({"t": range(periods)}), how="cross")
    table["x"] = rng.uniform(0, 50, len(table))
    table["y"] = table["level"] + 2 * table["x"] + rng.normal(0, table["h"].map(spreads))
    return table[table["t"] == 0].drop(columns="y"), table


FRAME = pd.DataFrame({"h": np.repeat(list("abc"), [100, 60, 40])})
FRAME["y"] = np.tile([-1, 1], 100) * FRAME["h"].map({"a": 1, "b": 5, "c": 15})


@pytest.mark.parametrize("design", ["stratified", "cube"])
@pytest.mark.parametrize(
    ("formula", "arguments", "expected"),
    [
        ("~ 1 | h", {"n": 20}, [10, 6, 4]),
        ("~ 1 | h", {"n": 7}, [3, 2, 2]),
        ("~ 1 | h", {"n": 20, "minimum": 6}, [8, 6, 6]),
        ("~ 1 | h", {"n": 3, "minimum": 1}, [1, 1, 1]),
        ("~ 1 | h", {"n": 200}, [100, 60, 40]),
        ("~ 1 | h", {"n": 31, "allocation": "equal"}, [11, 10, 10]),
        ("~ 1 | h", {"n": 150, "allocation": "equal"}, [55, 55, 40]),
        ("y ~ 1 | h", {"n": 50, "allocation": "neyman"}, [5, 15, 30]),
        ("y ~ 1 | h", {"n": 100, "allocation": "neyman"}, [15, 45, 40]),
        ("I(y * (h == 'c')) ~ 1 | h", {"n": 56, "allocation": "neyman"}, [10, 6, 40]),
        ("~ 1 | h", {"n": {"c": 3, "a": 1, "b": 60}}, [1, 60, 3]),
        ("~ 1 | h", {"n": pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})}, [1, 2, 3]),
    ],
)
def test_allocations_are_those_worked_out_on_paper(design, formula, arguments, expected):
    assert sizes(formula, FRAME, design=design, **arguments) == dict(zip("abc", expected, strict=True))


def test_a_bounded_neyman_allocation_is_within_one_unit_of_the_optimum():
    rng = np.random.default_rng(2)
    for _ in range(20):
        highest, shares = rng.integers(1, 40, 6), rng.lognormal(0, 1, 6)
        lowest = np.minimum(highest, 2)
        n = int(rng.integers(lowest.sum(), highest.sum()))
        best = optimize.minimize(
            lambda x, shares=shares: np.log((shares**2 / x).sum()),
            lowest + (highest - lowest) * (n - lowest.sum()) / (highest - lowest).sum(),
            method="SLSQP",
            bounds=list(zip(lowest, highest, strict=True)),
            constraints={"type": "eq", "fun": lambda x, n=n: x.sum() - n},
            tol=1e-13,
        )
        found = apportion(shares, lowest, highest, n, np.arange(6))
        assert found.sum() == n and (lowest <= found).all() and (found <= highest).all()
        assert np.abs(found - best.x).max() < 1


def test_row_order_breaks_no_tie():
    frame = pd.DataFrame({"h": list("abc") * 10})
    assert sizes("~ 1 | h", frame, design="stratified", n=10) == sizes(
        "~ 1 | h", frame[::-1], design="stratified", n=10
    )


def test_the_model_based_design_is_neymans_on_least_squares_residuals():
    frame, history = panel({"a": 10, "b": 40, "c": 80})
    residuals = history["y"] - np.polyval(np.polyfit(history["x"], history["y"], 1), history["x"])
    spread = residuals.groupby(history["h"]).std()
    expected = 70 * spread / spread.sum()
    for past in (history, history.assign(y=history["y"] * 1e9).sample(frac=1, random_state=1)):
        found = pd.Series(sizes("y ~ x | h", frame, design="model_based", history=past, n=70))
        assert (found - expected).abs().max() < 0.7


def test_a_panel_model_allocates_by_the_noise_that_firm_effects_leave():
    frame, history = panel({"a": 1, "b": 2, "c": 4})
    found = pd.Series(sizes("y ~ x + (1 | firm) | h", frame, design="model_based", history=history, n=70))
    assert (found - pd.Series({"a": 10, "b": 20, "c": 40})).abs().max() <= 2


def test_the_model_based_design_balances_on_request():
    frame, history = panel({"a": 1, "b": 2, "c": 4}, units=400, periods=2)
    drawn = sae.sample(
        "y ~ x | h", frame, design="model_based", history=history, n=600, balance="~ x", seed=1
    )
    assert sae.balance("~ x | h", drawn, frame)["relative_error"].abs().max() < 0.01  # one unit's share


def test_an_area_without_history_gets_the_pooled_variance_and_a_warning():
    frame, history = panel({"a": 10, "b": 200, "c": 10, "gone": 900})
    with pytest.warns(sae.SaeWarning, match=r"fewer than two records for 1 area \(c\)"):
        found = sizes(
            "y ~ x | h",
            frame[frame["h"] != "gone"],
            design="model_based",
            history=history[history["h"] != "c"],
            n=60,
        )
    assert found["c"] == pytest.approx(np.hypot(found["a"], found["b"]) / np.sqrt(2), abs=1.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda past: {"history": None}, "needs history="),
        (lambda past: {"history": past.drop(columns="y")}, "history has no column 'y'"),
        (lambda past: {"history": past.assign(h="z")}, "label their areas in the same way"),
        (
            lambda past: {"history": past.assign(x=past["x"].mask(past.index == 3))},
            r"x is missing for 1 row \(3\)",
        ),
        (lambda past: {"n": {"a": 2, "b": 2}}, "n as one number"),
        (lambda past: {"n": 3}, "Raise n to 4"),
        (lambda past: {"balance": "~ x | h"}, "balance takes terms alone"),
        (lambda past: {"balance": "~ w"}, "frame has no column 'w'"),
        (lambda past: {"formula": "y ~ x"}, "needs strata"),
        (lambda past: {"formula": "~ x | h"}, "needs a response"),
    ],
)
def test_a_bad_model_based_call_gets_an_error_that_names_it(change, message):
    frame, history = panel({"a": 1, "b": 2})
    call = {"formula": "y ~ x | h", "frame": frame, "design": "model_based", "history": history, "n": 20}
    with pytest.raises(sae.SaeError, match=message):
        sae.sample(**call | change(history))
