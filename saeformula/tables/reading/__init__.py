"""Read a table from a file."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from saeformula.errors import DataError


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a comma-separated file."""
    if not Path(path).is_file():
        raise DataError(f"There is no file {path}.")
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    for name in table:
        column = table[name].str.strip()
        if not column.str.match(r"0\d").any():
            try:
                table[name] = pd.to_numeric(column.mask(column.isin(["", "NA"])).astype(object))
            except ValueError:
                table[name] = column
    return table
