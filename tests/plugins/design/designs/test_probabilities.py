"""Every design passes the same statistical test."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from saeformula.sampling import plan_sample

DRAWS = 2_000


def make_frame(size=90):
    rng = np.random.default_rng(1)
    x = rng.lognormal(size=size)
    x[5] = 60  # so large that all the other units must move to offset it
    prob = rng.uniform(size=size)
    prob[:4] = 0, 1, 0, 1
    columns = {"x": x, "z": rng.normal(size=size), "prob": prob, "constant": 0.1, "nothing": 0.0}
    return pd.DataFrame({**columns, "h": rng.choice(list("abc"), size), "pair": np.arange(size) // 2})


FRAME = make_frame()
CALLS = {
    "srs": ("~ 1", {"design": "srs", "n": 20}),
    "stratified": ("~ 1 | h", {"design": "stratified", "n": 20}),
    "neyman": ("x ~ 1 | h", {"design": "stratified", "n": 45, "allocation": "neyman"}),
    "cube": ("~ x + z", {"n": 30}),
    "cube on nothing": ("~ 0", {"n": 30}),
    "cube with more variables than units": ("~ C(pair) + x", {"n": 3}),
    "cube by size": ("~ z", {"n": 30, "proportional_to": "x"}),
    "cube with a fractional size": ("~ x + z", {"prob": "prob"}),
    "cube on dependent variables": ("~ x + I(2 * x + 1) + constant + nothing + h", {"n": 30}),
    "cube in strata": ("~ x + z | h", {"n": {"a": 5, "b": 1, "c": 12}}),
    "cube in strata by size": ("~ z | h", {"n": 24, "proportional_to": "x"}),
    "cube in pairs": ("~ x + z | pair", {"n": 45}),
    "cube in strata with fractional sizes": ("~ x + z | pair", {"prob": "prob"}),
    "cube with more strata than units": ("~ x | pair", {"n": 10}),
    "model_based": ("x ~ z | h", {"design": "model_based", "n": 30, "history": FRAME}),
    "balanced model_based": (
        "x ~ z | h",
        {"design": "model_based", "n": 30, "history": FRAME, "balance": "~ z"},
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_units_are_drawn_with_their_probabilities_and_sizes_are_kept(name):
    formula, arguments = CALLS[name]
    plan, rng = plan_sample(formula, FRAME, **arguments), np.random.default_rng(2)
    drawn = np.zeros((DRAWS, len(FRAME)), dtype=int)
    for row in drawn:
        row[plan.draw(rng)] = 1

    counts, law = drawn.sum(axis=0), stats.binom(DRAWS, plan.prob)
    assert np.minimum(law.cdf(counts), law.sf(counts - 1)).min() > 1e-6
    free = (plan.prob > 0) & (plan.prob < 1)
    squares = np.mean((counts - law.mean())[free] ** 2 / law.var()[free])
    assert squares < 1 + 4.5 * np.sqrt(
        4 / free.sum()
    )  # units in pairs err together, which doubles the variance

    strata = np.zeros(len(FRAME)) if plan.strata is None else plan.strata
    groups = np.column_stack([np.ones(len(FRAME)), strata[:, None] == np.unique(strata)])
    assert (np.abs(drawn @ groups - plan.prob @ groups) < 1 - 1e-9).all()
    if isinstance(arguments.get("n"), int):
        assert plan.prob.sum() == pytest.approx(arguments["n"])


@pytest.mark.parametrize(("formula", "design"), [("~ 1", "srs"), ("~ 1 | h", "stratified"), ("~ 1", "cube")])
def test_with_nothing_to_balance_every_sample_is_equally_likely(formula, design):
    plan = plan_sample(formula, pd.DataFrame({"h": [0] * 6}), design=design, n=3)
    rng = np.random.default_rng(3)
    _, counts = np.unique([plan.draw(rng) for _ in range(2_000)], axis=0, return_counts=True)
    assert len(counts) == 20 and stats.chisquare(counts).pvalue > 1e-4
