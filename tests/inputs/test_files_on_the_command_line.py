import pandas as pd
import pytest

from saeformula.cli import main

CALLS = {
    "milk": ["y ~ C(major_area) | area", "--se", "se"],
    "cps_1989": ["rate ~ tax_poor + nonfilers | fips", "--se", "se"],
    "schools_counts": ["direct ~ synthetic | county", "--var", "var"],
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("name", CALLS)
def test_a_table_dressed_for_publication_gives_the_clean_result(shared, tmp_path, capsys, name, suffix):
    def estimates(path):
        assert main(["fit", CALLS[name][0], str(path), *CALLS[name][1:], "--out", "-"]) == 0
        return capsys.readouterr().out

    clean, path = shared / "data" / f"{name}.csv", tmp_path / f"table.{suffix}"
    table = pd.read_csv(clean, dtype=str).fillna("..").replace(r"(?<=\d)\.", ",", regex=True)
    header = [f"{column.replace('_', ' ').title()} " for column in table]
    rows = [["Table 1"], [], header, *table.to_numpy().tolist(), [], ["Source: a survey"]]
    sheet = pd.DataFrame([dict(enumerate(row)) for row in rows])
    if suffix == "csv":
        sheet.to_csv(path, sep=";", header=False, index=False, encoding="utf-16")
    else:
        sheet.to_excel(path, header=False, index=False)
    assert estimates(path) == estimates(clean)
