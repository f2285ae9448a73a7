import io

import numpy as np
import pandas as pd
import pytest

import saeformula as sae
from saeformula.cli import main

FORMULA = "y ~ C(major_area) | area"
MILK = ["fit", FORMULA, "--dataset", "milk", "--se", "se"]


def printed_table(capsys, argv):
    assert main([*argv, "--out", "-"]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


def test_the_summary_and_estimates_go_to_the_terminal(capsys):
    assert main(MILK) == 0
    out, err = capsys.readouterr()
    assert "Coefficients" in out and ["7", "1.2570", "1.0585"] in [
        line.split()[:3] for line in out.splitlines()
    ]
    assert err == ""


def test_flags_reach_fit_with_their_types(capsys, milk):
    flags = ["--method", "ml", "--mse=bootstrap", "--replicates", "20", "--seed", "3", "--level", "0.8"]
    table = printed_table(capsys, ["fit", *flags, *MILK[1:]])
    expected = sae.fit(FORMULA, milk, se="se", method="ml", mse="bootstrap", replicates=20, seed=3, level=0.8)
    pd.testing.assert_frame_equal(table, expected.sae.to_frame())


def test_a_file_comes_in_and_a_file_goes_out(capsys, shared, reference, tmp_path):
    formula = "rate ~ food_stamps + census_rate + tax_poor + filing | state"
    assert (
        main(
            [
                "fit",
                formula,
                str(shared / "data/saipe_2005.csv"),
                "--se",
                "se",
                "--out",
                str(tmp_path / "e.csv"),
            ]
        )
        == 0
    )
    table, expected = pd.read_csv(tmp_path / "e.csv"), reference("fh_saipe_reml")
    assert table["area"].tolist() == expected["area"]
    np.testing.assert_allclose(
        table[["estimate", "mse"]].T, [expected["estimate"], expected["mse"]], rtol=1e-6
    )


def test_a_warning_is_one_line_on_standard_error(capsys):
    assert main([*MILK, "--sampling-link", "log", "--out", "-"]) == 0
    out, err = capsys.readouterr()
    assert (
        out.startswith("area,estimate")
        and err.startswith("saeformula: warning: The CV")
        and err.count("\n") == 1
    )


def test_priors_are_read_from_flags(capsys, milk):
    table = printed_table(capsys, [*MILK, "--priors", "coef=Normal(0, sd=100)", "--seed", "1"])
    expected = sae.fit(FORMULA, milk, se="se", priors={"coef": sae.priors.Normal(0, 100)}, seed=1)
    np.testing.assert_allclose(table["estimate"], expected["estimate"])


def test_a_sample_is_drawn_and_then_estimated_from_files(capsys, tmp_path):
    sample, population = str(tmp_path / "sample.csv"), tmp_path / "population.csv"
    schools = sae.datasets.load("schools_population")
    schools.to_csv(population, index=False)
    sizes = ["--n", "E=100", "--n", "M=50", "--n", "H=50"]
    assert (
        main(["sample", "~ 1 | type", str(population), "--design", "stratified", *sizes, "--out", sample])
        == 0
    )
    assert pd.read_csv(sample)["type"].value_counts().to_dict() == {"E": 100, "M": 50, "H": 50}
    capsys.readouterr()
    design = ["--population", str(population), "--prob", "inclusion_prob", "--strata", "type", "--fpc"]
    table = printed_table(capsys, ["fit", "api00 ~ api99 | type", sample, "--family", "greg", *design])
    arguments = {"population": schools, "prob": "inclusion_prob", "strata": "type", "fpc": True}
    expected = sae.fit("api00 ~ api99 | type", sample, family="greg", **arguments)
    np.testing.assert_allclose(table["mse"], expected["mse"])


def test_areas_and_categories_in_a_file_stay_as_typed(capsys, milk, tmp_path):
    codes = {1: "1.1", 2: "1.10", 3: "1.2", 4: "1.20"}
    typed = milk.assign(area=[f"1.{k}" for k in milk["area"]], major_area=milk["major_area"].map(codes))
    typed.to_csv(tmp_path / "typed.csv", index=False)
    table = printed_table(
        capsys, ["fit", FORMULA, str(tmp_path / "typed.csv"), "--se", "se", "--encoding", "utf-8"]
    )
    np.testing.assert_allclose(table["estimate"], sae.fit(FORMULA, milk, se="se")["estimate"])


def test_families_are_listed(capsys):
    assert main(["families"]) == 0
    assert ["fay_herriot", "statsmodels", "saeformula"] in [
        line.split() for line in capsys.readouterr().out.splitlines()
    ]


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["fit", FORMULA, "--se", "se"], "either a FILE or --dataset"),
        (["fit", FORMULA, "nowhere.csv", "--se", "se"], "no file 'nowhere.csv'"),
        (["fit", "y ~ x |", *MILK[2:]], "bar must be followed"),
        (["fit", FORMULA, "a.csv", "--se", "se", "--out", "a.csv"], "overwrite the input"),
        ([*MILK, "--neighbors", "n.csv", "--out", "n.csv"], "overwrite the input"),
        ([*MILK, "--metod", "ml"], "Did you mean 'method'"),
        ([*MILK, "--method", "ml", "--method", "fh"], "given 2 times"),
        ([*MILK, "--mse", "bootstrap", "--replicates", "many"], "whole number"),
        ([*MILK, "--out", "estimates.docx"], "docx"),
        ([*MILK, "--decimal", ","], "no use with --dataset"),
        ([*MILK, "--priors", "coef=print(1)"], "no prior 'print'"),
        ([*MILK, "--priors", "coef=Normal(open('x'), 1)"], "is not a prior"),
    ],
)
def test_a_mistake_is_a_short_message_and_status_2(capsys, argv, message):
    assert main(argv) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.count("\n") == 1
