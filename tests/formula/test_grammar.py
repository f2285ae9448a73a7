import numpy as np
import pandas as pd
import pytest

import saeformula as sae
from saeformula.formula import RandomPart, encode, evaluate_offset, parse

PARSED = [
    ("y ~ x | a", ("y", "x", (), (), ("a",))),
    ("y~-1+x|a:b", ("y", "- 1 + x", (), (), ("a", "b"))),
    ("`my y` ~ `x|z` | `my area`", ("`my y`", "`x|z`", (), (), ("my area",))),
    ("y ~ offset(log(s)) | a", ("y", "1", ("log(s)",), (), ("a",))),
    ("y ~ 0 + offset(s) + offset(t) | a", ("y", "0", ("s", "t"), (), ("a",))),
    ("y ~ x + (1 + x | g) | a", ("y", "x", (), (RandomPart("1 + x", ("g",)),), ("a",))),
    ("y ~ I((x > 1) | (z > 1)) | a", ("y", "I((x > 1) | (z > 1))", (), (), ("a",))),
    ("~ 1", (None, "1", (), (), ())),
    ("log(var) ~ log(n)", ("log(var)", "log(n)", (), (), ())),
]
REFUSED = [
    ("y | a", "exactly one ~"),
    ("y ~ x ~ z | a", "exactly one ~"),
    ("y ~ x |", "bar must be followed"),
    ("y ~ x | log(a)", "bar must be followed"),
    ("y ~ x | a + b", "bar must be followed"),
    ("y ~ x | a | b", "more than one bar"),
    ("y ~ | a", "no terms"),
    ("y ~ x + | a", "term is missing"),
    ("y ~ x: | a", "each side"),
    ("y/s ~ x | a", "one column"),
    ("y ~ x^2 | a", r"Write I\(x\^2\)"),
    ("y ~ x**2 | a", r"Write I\(x\^2\)"),
    ("y ~ log(x)^2 | a", "not a power"),
    ("y ~ x/2 | a", "number 2 is not a term"),
    ("y ~ 2020 | a", "`2020`"),
    ("y ~ x z | a", "nothing between x and z"),
    ("y ~ (x | a", "never closes"),
    ("y ~ x) | a", "never opened"),
    ("y ~ log(x | a", "unmatched"),
    ("y ~ x - offset(s) | a", "added by itself"),
    ("y ~ x:offset(s) | a", "added by itself"),
    ("y ~ x:(1 | g) | a", "out of place"),
    ("y ~ x > 1 | a", "cannot hold >"),
    ("y ~ " + "(" * 40 + "x" + ")" * 40, "limit of 30"),
    ("y ~ " + "x + " * 6000 + "x", "limit is 20,000"),
    (None, "must be text"),
]
TABLE = pd.DataFrame(
    {
        "y": [1.0, 2, 3, 4, 5, 6],
        "x": np.array([100, 110, 120, 90, 80, 70], dtype="int8"),
        "z": [1.0, 4, 9, 16, 25, 36],
        "g": pd.Categorical(list("baabba"), categories=list("cba")),
        "api.stu": [1.0, 2, 4, 8, 16, 32],
        "yield": [3.0, 1, 4, 1, 5, 9],
        "a name": [2.0, 7, 1, 8, 2, 8],
        "a": range(6),
    }
)
X, Z, A = TABLE["x"].to_numpy(float), TABLE["z"].to_numpy(), (TABLE["g"] == "a").to_numpy(float)
COLUMNS = [
    ("x + z - 1", {"x": X, "z": Z}),
    ("0 + x*z", {"x": X, "z": Z, "x:z": X * Z}),
    ("0 + (x + z)^2", {"x": X, "z": Z, "x:z": X * Z}),
    ("0 + I(x^2 + 1)", {"I(x^2 + 1)": X**2 + 1}),
    ("0 + sqrt(z)", {"sqrt(z)": np.arange(1, 7)}),
    ("0 + log2(api.stu)", {"log2(api.stu)": np.arange(6)}),
    ("0 + log(yield)", {"log(yield)": np.log(TABLE["yield"])}),
    ("0 + `a name` + I(`a name` / 2)", {"a name": TABLE["a name"], "I(`a name` / 2)": TABLE["a name"] / 2}),
    ("0 + I(x - x.mean())", {"I(x - x.mean())": X - 95}),
    ("0 + log(z, 2)", {"log(z, 2)": np.log2(Z)}),
    ("0 + pmin(x, z, 4)", {"pmin(x, z, 4)": np.minimum(Z, 4)}),
    ("I(z > 9)", {"Intercept": 1, "I(z > 9)": Z > 9}),
    ("0 + I(z > 9)", {"I(z > 9)[False]": Z <= 9, "I(z > 9)[True]": Z > 9}),
    ("0 + (. - g - api.stu - yield - `a name`)^2", {"x": X, "z": Z, "x:z": X * Z}),
    ("0 + I((z > 1) + (z > 9))", {"I((z > 1) + (z > 9))": [0, 1, 1, 2, 2, 2]}),
    ("C(g, levels=c('a', 'b'))", {"Intercept": 1, "C(g, levels=c('a', 'b'))[T.b]": 1 - A}),
    ("0 + X", {"x": X}),
    ("g", {"Intercept": 1, "g[T.a]": A}),
    ("factor(g)", {"Intercept": 1, "factor(g)[T.a]": A}),
    ("C(g, contr.treatment('a'))", {"Intercept": 1, "C(g, contr.treatment('a'))[T.b]": 1 - A}),
    ("g/z", {"Intercept": 1, "g[T.a]": A, "g[b]:z": (1 - A) * Z, "g[a]:z": A * Z}),
    ("C(z > 9)", {"Intercept": 1, "C(z > 9)[T.True]": Z > 9}),
    ("0 + poly(z, 2, raw=TRUE)", {"poly(z, 2, raw=TRUE)[0]": Z, "poly(z, 2, raw=TRUE)[1]": Z**2}),
    (". - g - api.stu - yield - `a name`", {"Intercept": 1, "x": X, "z": Z}),
]


@pytest.mark.parametrize(("text", "parts"), PARSED)
def test_a_formula_is_cut_into_its_parts(text, parts):
    formula = parse(text)
    assert (formula.response, formula.terms, formula.offsets, formula.random, formula.area) == parts


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=lambda value: str(value)[:30])
def test_a_malformed_formula_is_refused_with_its_cause(text, message):
    with pytest.raises(sae.FormulaError, match=message):
        parse(text)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("terms", "expected"), COLUMNS)
def test_terms_make_the_columns_that_r_would(terms, expected, sparse):
    encoded = encode(parse(f"y ~ {terms} | a"), TABLE, sparse=sparse)
    assert encoded.terms == tuple(expected)
    columns = np.column_stack([np.broadcast_to(column, 6) for column in expected.values()])
    np.testing.assert_allclose(encoded.X.toarray() if sparse else encoded.X, columns)


def test_a_spline_basis_with_its_intercept_sums_to_one():
    encoded = encode(parse("y ~ 0 + bs(z, df=4, include_intercept=True)"), TABLE)
    np.testing.assert_allclose(encoded.X.sum(axis=1), np.ones(6))


def test_offsets_add_up():
    np.testing.assert_allclose(evaluate_offset(parse("y ~ offset(z) + offset(-x^2)"), TABLE), Z - X**2)


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("lg(x)", sae.FormulaError, "unknown function, lg. Did you mean 'log'"),
        ("log(zz)", sae.DataError, "no column 'zz'. Did you mean 'z'"),
        ("log(z - 1)", sae.DataError, r"log\(z - 1\) is not a finite number for 1 row \(0\)"),
        ("log(g)", sae.FormulaError, "cannot be computed"),
        ("sqrt(x, z)", sae.FormulaError, "takes 1 positional argument"),
        ("exp(3 * x)", sae.DataError, "too large to compute with for 5 rows"),
        ("exp(x):exp(x + 0):exp(x + 1)", sae.DataError, "too large to compute with"),
        ("lag(x)", sae.FormulaError, "unknown function"),
        ("I(9^9^9)", sae.FormulaError, "cannot be computed"),
        ("bs(x, df=1000 * 1000)", sae.FormulaError, "limit is 200"),
        ("C(g, levels=['a'])", sae.DataError, r"leaves out 1 category \(b\)"),
        ("(x + z + y + a)^9", sae.FormulaError, "limit of 2,000 terms"),
        ("*".join(f"I(x + {k})" for k in range(30)), sae.FormulaError, "limit of 2,000 terms"),
    ],
)
def test_a_term_that_cannot_be_computed_is_named(terms, error, message):
    with pytest.raises(error, match=message):
        encode(parse(f"y ~ {terms} | a"), TABLE)


def test_a_continuous_column_in_c_is_refused_before_it_is_coded():
    with pytest.raises(sae.FormulaError, match=r"C\(x\) alone makes 90,000.*without C"):
        encode(parse("y ~ C(x)"), pd.DataFrame({"x": np.linspace(0, 1, 90_000)}))
