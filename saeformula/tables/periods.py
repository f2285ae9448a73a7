"""Put the periods of a panel in order of time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from .columns import find_column
from .labels import Labels, read_labels


def read_periods(table: pd.DataFrame, name: str, role: str = "data") -> Labels:
    """The distinct periods in a column, as they are spelt there, earliest first."""
    column = table[find_column(table, name, role)]
    found = read_labels(table, [name], role)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        order = np.argsort(column.dtype.categories.get_indexer(found.values))
    else:
        order = np.argsort(moments(found.values, name))
    return Labels(found.values[order], np.argsort(order)[found.codes])


def moments(periods: pd.Index, name: str) -> pd.Index:
    """Periods as numbers, dates or `pd.Period`s, which can be ordered and subtracted."""
    if periods.dtype.kind != "O" or isinstance(periods.dtype, pd.PeriodDtype):
        return periods
    text = periods.astype(str).str.strip()
    if text.str.fullmatch(r"\d+").all():
        return text.astype(int)
    if text.str.fullmatch(r"\d{4}-?[Qq][1-4]").all():
        return pd.PeriodIndex(text, freq="Q")
    if text.str.fullmatch(r"\d{4}-\d\d(-\d\d)?").all():
        return pd.to_datetime(text, format="ISO8601")
    raise DataError(
        f"The order in time of {name}'s {listing(periods, 'period')} is not clear. Use numbers, dates, "
        "or an ordered categorical column."
    )
