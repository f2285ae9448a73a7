"""The areas and the period that a plot is asked to show."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from saeformula.errors import SaeError
from saeformula.results.cells import Cells
from saeformula.tables.labels import match_labels


def choose_areas(cells: Cells, areas: Any) -> np.ndarray:
    """The positions of one or more areas, given by label; all of them by default."""
    if areas is None:
        return np.arange(len(cells.areas))
    labels = list(areas) if is_list_like(areas) else [areas]
    if not labels:
        raise SaeError("areas is empty. Name at least one area, or leave it out to show all.")
    return match_labels(labels, cells.areas, source="areas", target="the result")


def choose_period(cells: Cells, time: Any) -> tuple[np.ndarray, str]:
    """Each area's cell in one period, by default the last, and the words that a title ends with."""
    areas, periods = np.arange(len(cells.areas)), cells.periods
    if periods is None:
        if time is not None:
            raise SaeError("time= chooses a period, but this result has none. Leave it out.")
        return areas, ""
    names = periods.astype(str).tolist()
    if time is None:
        place = len(periods) - 1
    elif str(time) in names:
        place = names.index(str(time))
    else:
        (place,) = match_labels([time], periods, source="time", target="the result", noun="period")
    return areas * len(periods) + place, f", {names[place]}"
