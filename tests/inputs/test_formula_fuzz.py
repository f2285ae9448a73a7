"""Whatever is typed as a formula, a fit gives finite estimates or an SaeError in plain words."""

import random

import numpy as np
import pandas as pd
import pytest

import saeformula as sae

COLUMNS = ["n", "major_area", "word", "cv", "`a b`", "flag"]
ODDITIES = [
    "day",
    "area",
    "y",
    "N",
    "zz",
    "1",
    "0",
    "2",
    ".",
    "1e400",
    "99999999",
    "'u'",
    "None",
    "[1, 2]",
    "`",
]
FUNCTIONS = [
    "C",
    "factor",
    "log",
    "I",
    "poly",
    "bs",
    "cr",
    "scale",
    "offset",
    "exp",
    "ifelse",
    "pmin",
    "np.log",
]
OPERATORS = [*"++++-*/:^|~,=<>%&@!", "**", "==", "%in%", "||"]


def expression(draw, depth):
    kind = draw.random()
    if depth == 0 or kind < 0.3:
        return draw.choice(COLUMNS if draw.random() < 0.7 else ODDITIES)
    first, second = expression(draw, depth - 1), expression(draw, depth - 1)
    if kind < 0.6:
        more = draw.choice(["", "", "", ", 3", f", {second}", f", df={second}", f", levels={second}"])
        return f"{draw.choice(FUNCTIONS)}({first}{more})"
    if kind < 0.9:
        return first + draw.choice(OPERATORS) + second
    return first.join(draw.choice(["()", "()", "{}", "[]"]))


@pytest.mark.filterwarnings("ignore::saeformula.SaeWarning")
def test_a_jumbled_formula_gives_estimates_or_an_error_of_ours(milk):
    table = milk.assign(
        word=np.resize(list("uvw"), 43), flag=milk["n"] > 200, day=pd.date_range("2020", periods=43)
    )
    table["a b"] = np.sqrt(milk["n"])
    draw, fitted = random.Random(0), 0
    for _ in range(500):
        formula = f"{'y' if draw.random() < 0.9 else expression(draw, 2)} ~ {expression(draw, 3)} | area"
        while draw.random() < 0.2:
            at = draw.randrange(len(formula))
            formula = (
                formula[:at] + draw.choice("()[]{}`'\"\\#\n\0.~|;$ ²") + formula[at + draw.randint(0, 1) :]
            )
        try:
            assert np.isfinite(sae.fit(formula, table, se="se")["estimate"]).all(), formula
            fitted += 1
        except sae.SaeError as error:
            assert "\x1b" not in str(error), formula
    assert 50 < fitted < 450
