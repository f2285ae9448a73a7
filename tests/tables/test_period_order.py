import pandas as pd
import pytest

import saeformula as sae
from saeformula.tables.periods import read_periods


@pytest.mark.parametrize(
    "periods",
    [
        [9, 10, 11],
        ["9", "10", "11"],
        ["wave 9", "wave 10", "wave 11"],
        ["Q4 2019", "Q1 2020", "2020-Q2"],
        ["Dec 2019", "Jan 2020", "Feb 2020"],
        ["2019M9", "2019M10", "2020M1"],
        ["31/12/2019", "01/02/2020", "02/02/2020"],
        ["12/31/2019", "01/03/2020", "02/01/2020"],
        ["1999-00", "2000-01", "2001-02"],
        ["1999/2000", "2000/2001", "2001/2002"],
        pd.period_range("2019Q4", periods=3, freq="Q"),
        pd.date_range("2019-12-31", periods=3),
        pd.Categorical(["spring", "summer", "autumn"], ["spring", "summer", "autumn"], ordered=True),
    ],
    ids=lambda periods: str(periods[0]),
)
def test_periods_come_in_order_of_time_and_keep_their_spelling(periods):
    rows = [2, 0, 1, 0]
    found = read_periods(pd.DataFrame({"t": periods}).iloc[rows], "t")
    assert list(found.values) == list(periods)
    assert found.codes.tolist() == rows


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        (["spring", "autumn"], "order in time.*not clear"),
        (["2020Q1", "2020-04"], "not clear"),
        (["2020Q1", "2020"], "not clear"),
        (["pre 1", "post 1"], "not clear"),
        (["2020-02-30", "2020-03-01"], "not clear"),
        (["01/04/2020", "01/07/2020"], "day or the month"),
        (["2020Q1", "Q1 2020", "2020Q2"], r"several ways: 2 labels \('2020Q1', 'Q1 2020'\)"),
        (["01", "1"], "several ways"),
    ],
)
def test_periods_with_no_clear_order_are_refused(periods, message):
    with pytest.raises(sae.DataError, match=message):
        read_periods(pd.DataFrame({"t": periods}), "t")
