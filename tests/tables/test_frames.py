import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import saeformula as sae
from saeformula.tables.frames import as_frame

COLUMNS = {
    "area": ["01", "NA", "Kern"],
    "n": [3, 4, 5],
    "y": [1.5, None, 2.5],
    "count": [1, None, 3],
    "urban": [True, False, True],
    "poor": [True, None, False],
    "note": ["a", None, "b"],
}
HOLDERS = {
    "pandas": pd.DataFrame,
    "dict": dict,
    "objects": lambda columns: pd.DataFrame(columns, dtype=object),
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "arrow types": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
    "pyarrow": pa.table,
    "record batch": pa.RecordBatch.from_pydict,
    "index": lambda columns: pd.DataFrame(columns).set_index("area"),
    "two levels": lambda columns: pd.DataFrame(columns).convert_dtypes().set_index(["area", "n"]),
    "index and column": lambda columns: pd.DataFrame(columns).set_index("area", drop=False),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_kind_of_table_gives_the_same_plain_columns(holder):
    frame = as_frame(HOLDERS[holder](COLUMNS))
    assert list(frame) == list(COLUMNS)
    assert frame["area"].tolist() == COLUMNS["area"]
    assert frame["note"].isna().tolist() == [False, True, False]
    assert [frame[name].dtype for name in list(COLUMNS)[1:6]] == [np.int64, float, float, bool, float]
    np.testing.assert_array_equal(frame[["y", "count", "poor"]], [[1.5, 1, 1], [np.nan] * 3, [2.5, 3, 0]])
    assert frame.groupby("area").size().tolist() == [1, 1, 1]


@pytest.mark.parametrize("holder", ["objects", "nullable", "arrow types", "index", "two levels"])
def test_the_input_is_not_changed(holder):
    table = HOLDERS[holder](COLUMNS)
    frame = as_frame(table)
    frame["y"], frame["new"] = 0.0, 1
    pd.testing.assert_frame_equal(table, HOLDERS[holder](COLUMNS))


def test_a_plain_table_is_not_copied_and_keeps_its_index(milk):
    milk = milk.set_axis(milk.index[::-1])
    frame = as_frame(milk)
    assert np.shares_memory(frame["y"].to_numpy(), milk["y"].to_numpy())
    assert frame.index.equals(milk.index)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"g": pd.Categorical(["low", "high"], ["low", "unused", "high"])}),
        pd.DataFrame({"g": pd.Categorical(["low", "high"], pd.Index(["low", "high"], dtype="string"))}),
        pl.DataFrame({"g": pl.Series(["low", "high"], dtype=pl.Enum(["low", "unused", "high"]))}),
        pa.table({"g": pa.array(["low", "high"]).dictionary_encode()}).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_categories_keep_their_order_and_lose_unused_levels(table):
    column = as_frame(table)["g"]
    assert column.tolist() == column.cat.categories.tolist() == ["low", "high"]


@pytest.mark.parametrize("holder", ["pandas", "arrow types", "polars", "pyarrow"])
def test_decimals_become_floats_and_dates_become_datetimes(holder):
    frame = as_frame(HOLDERS[holder]({"y": [Decimal("1.25"), None], "day": [dt.date(2020, 1, 31)] * 2}))
    np.testing.assert_array_equal(frame["y"].to_numpy(), [1.25, np.nan], strict=True)
    assert frame["day"].dt.day.tolist() == [31, 31]


def test_long_codes_with_a_gap_stay_apart():
    codes = [2**60, 2**60 + 1, None]
    assert as_frame(pd.DataFrame({"id": pd.array(codes, dtype="Int64")}))["id"].tolist()[:2] == codes[:2]


def test_sparse_columns_become_dense_and_names_become_text():
    frame = as_frame(pd.DataFrame({2020: pd.arrays.SparseArray([0.0, 1.0])}))
    assert frame["2020"].dtype == float


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "population must be a pandas DataFrame.*got NoneType"),
        (np.eye(2), "got ndarray"),
        (pd.Series([1]), "got Series"),
        ({"a": [1], "b": [1, 2]}, "population cannot be made into a table"),
        (pd.DataFrame([[1, 2]], columns=["y", "y"]), "more than one column called y"),
        (pd.DataFrame({("y", "mean"): [1]}), "2 rows of column names"),
    ],
)
def test_what_is_no_table_is_refused(data, message):
    with pytest.raises(sae.DataError, match=message):
        as_frame(data, "population")


@pytest.mark.parametrize(
    "areas", [["1.1", "1.10", "2"], ["1", "2", "2A"], ["1E5", "2E3", "3"], ["2001-01"] * 3]
)
def test_areas_in_a_file_stay_as_typed(tmp_path, areas):
    (path := tmp_path / "a.csv").write_text("Area,y\n" + "".join(f"{area},1.5\n" for area in areas))
    assert as_frame(path, labels=["area"])["Area"].tolist() == areas


def test_a_stray_word_in_a_file_matters_only_in_a_column_that_is_used(tmp_path):
    (path := tmp_path / "a.csv").write_text("area,y,Old Rate\n1,1.5,3\n2,2.5,4\n3,3.5,oops\n")
    assert as_frame(path, labels=["area"], call="y ~ 1 | area")["area"].tolist() == [1, 2, 3]
    with pytest.raises(sae.DataError, match="'oops' on line 4"):
        as_frame(path, call="y ~ old_rate | area")


def test_na_among_numbered_areas_is_a_label_only_where_each_row_is_an_area(tmp_path):
    (path := tmp_path / "a.csv").write_text("area,y\n1,1.5\n2,2.5\nNA,3.5\n")
    with pytest.warns(sae.SaeWarning, match="'NA' on line 4.*kept as the name of an area"):
        assert as_frame(path, labels=["area"])["area"].tolist() == ["1", "2", "NA"]
    path.write_text("area,y\n1,1.5\n1,2.5\nNA,3.5\n")
    np.testing.assert_array_equal(as_frame(path, labels=["area"])["area"], [1, 1, np.nan])
