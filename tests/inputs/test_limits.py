"""Past a limit on size, a call is refused before it takes the memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import saeformula as sae
from tests.inputs.cases import CASES, for_cases


def assert_refused_cheaply(call, message):
    with pytest.raises(sae.SaeError, match=message):
        call()  # the first call also imports
    tracemalloc.start()
    try:
        with pytest.raises(sae.SaeError):
            call()
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def large():
    size = 60_000
    x = np.random.default_rng(0).random(size)
    return pd.DataFrame({"id": range(size), "area": np.arange(size) % 9, "y": x + 1, "x": x, "w": 2.0})


CALLS = {
    "area level": lambda table: sae.fit("y ~ C(x) | id", table, var="w"),
    "crossing": lambda table: sae.fit("y ~ C(id // 250):C(id % 250) | id", table, var="w"),
    "greg": lambda table: sae.fit("y ~ C(x) | area", table, family="greg", weights="w", population=table),
    "nested error": lambda table: sae.fit("y ~ C(x) | area", table, family="nested_error", population=table),
    "random slopes": lambda table: sae.fit(
        "y ~ (C(x) | area) | area", table, family="greg", weights="w", population=table
    ),
    "balanced on": lambda table: sae.fit(
        "y ~ 1 | area", table, family="direct", weights="w", balanced_on="~ C(x)"
    ),
    "cube": lambda table: sae.sample("~ C(x)", table, n=100),
    "balance": lambda table: sae.balance("~ C(x)", table[:100].assign(inclusion_prob=0.5, weight=2.0), table),
    "smoothing": lambda table: sae.smooth_variances("log(y) ~ C(x)", table),
}


@pytest.mark.parametrize("call", CALLS)
def test_a_continuous_column_in_c_is_refused(large, call):
    assert_refused_cheaply(lambda: CALLS[call](large), r"limit.*without C\(\)")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (" + ".join(["n"] * 6000), "characters"),
        ("(" * 31 + "n" + ")" * 31, "nests"),
        ("log(" * 31 + "n" + ")" * 31, "nests"),
        ("*".join(f"I(n + {i})" for i in range(40)), "terms"),
        ("(" + " + ".join(f"I(n + {i})" for i in range(60)) + ")^9", "terms"),
        ("poly(n, 1000000000)", "degree"),
        ("bs(n, df=1000000000)", "degree"),
        ("bs(n, df=1000 * 1000)", "degree"),
        ("I(" + "-" * 15_000 + "n)", "cannot be computed|not a valid"),
        ("I(n + 9^9^9^9)", "cannot be computed"),
    ],
    ids=lambda value: value[:20],
)
def test_a_formula_past_a_limit_is_refused(milk, terms, message):
    assert_refused_cheaply(lambda: sae.fit(f"y ~ {terms} | area", milk, se="se"), message)


@for_cases(having="draws")
def test_too_many_draws_are_refused(name):
    assert_refused_cheaply(CASES[name].using(draws=10**9).fit, "draws")


@pytest.mark.parametrize("name", ["fay_herriot-bootstrap", "fay_herriot-time", "nested_error"])
def test_too_many_replicates_are_refused(name):
    assert_refused_cheaply(CASES[name].using(mse="bootstrap", replicates=10**12).fit, "replicates")


@pytest.mark.parametrize("options", [{"var": "w"}, {"family": "direct", "weights": "w"}])
def test_a_continuous_column_as_time_is_refused(large, options):
    assert_refused_cheaply(lambda: sae.fit("y ~ 1 | id", large, time="x", **options), "periods")


def test_the_limits_lie_above_real_use():
    rng = np.random.default_rng(0)
    names = [f"a_covariate_with_a_long_name_{number}" for number in range(300)]
    table = pd.DataFrame(rng.normal(size=(900, 301)), columns=["y", *names]).rename_axis("area")
    fit = sae.fit(f"y ~ {' + '.join(names)} | area", table, var=0.1, method="moment")
    assert fit["coef"].size == 301
