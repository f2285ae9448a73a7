"""The cells of a text file or a sheet, before anything is known of their meaning."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saeformula.errors import DataError
from saeformula.tables.cells import as_typed

MOST_COLUMNS = 50_000
_MOST_PADDING = 50_000_000
_CHUNK_ROWS = 20_000


@dataclass(frozen=True)
class Grid:
    """The rows of a file that are not empty."""

    source: str
    """The file's name in messages."""
    cells: NDArray[np.object_]
    """Text, with "" for an empty cell. A workbook's cells may also be numbers and datetimes."""
    numbers: NDArray[np.int64]
    """Each row's line or row number in the file, from 1."""
    widths: NDArray[np.int64]
    """How many cells each row had in the file."""
    separator: str | None
    """None for a sheet."""

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: slice | NDArray[Any]) -> Grid:
        return replace(self, cells=self.cells[rows], numbers=self.numbers[rows], widths=self.widths[rows])

    def texts(self, rows: slice) -> list[list[str]]:
        return [[as_typed(cell) for cell in row] for row in self.cells[rows]]

    def place(self, row: int) -> str:
        return f"{'row' if self.separator is None else 'line'} {self.numbers[row]}"


def build_grid(source: str, rows: Iterable[tuple[int, Sequence[object]]], separator: str | None) -> Grid:
    """Gather numbered rows of any lengths."""
    blocks, numbers, widths = [], [], []
    stream = iter(rows)
    width = filled = 0
    while chunk := list(islice(stream, _CHUNK_ROWS)):
        sizes = [len(cells) for _, cells in chunk]
        numbers.extend([number for number, _ in chunk])
        widths.extend(sizes)
        width, filled = max(width, *sizes), filled + sum(sizes)
        if width > MOST_COLUMNS or width * len(widths) - filled > _MOST_PADDING:
            raise DataError(
                f"Row {numbers[widths.index(width)]} of {source} has {width:,} cells, which is too wide for "
                "this table. Delete whatever lies to the right of the table."
            )
        flat = np.fromiter(chain.from_iterable(cells for _, cells in chunk), object, sum(sizes))
        codes, distinct = pd.factorize(flat, use_na_sentinel=False)
        blocks.append(distinct[codes])  # equal cells now share one object, which saves most of the memory
    if not blocks:
        raise DataError(f"{source} is empty.")
    cells = np.full((len(widths), width), "", dtype=object)
    cells[np.arange(width) < np.array(widths)[:, None]] = np.concatenate(blocks)
    return Grid(source, cells, np.array(numbers), np.array(widths), separator)
