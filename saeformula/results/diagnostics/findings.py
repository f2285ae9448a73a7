"""What `diagnostics` returns."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import pandas as pd
import xarray as xr

from saeformula.errors import suggestion


@dataclass(frozen=True)
class Check:
    """One check, and in a plain line what it found. A number that it does not have is NaN."""

    name: str
    status: Literal["ok", "flagged", "skipped"]
    message: str
    statistic: float = math.nan
    p_value: float = math.nan

    @property
    def flagged(self) -> bool:
        return self.status == "flagged"

    @property
    def title(self) -> str:
        return TITLES[self.name]


TITLES = {
    "normality": "Normality",
    "goodness_of_fit": "Goodness of fit",
    "slope": "Direct on model",
    "linearity": "Linearity",
    "outliers": "Outliers",
    "moran": "Moran's I",
    "cv_gain": "Gain in CV",
    "cv_limits": "CV limits",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """The checks of a fit. Print it, pick a check as `found["slope"]`, or take `to_frame()`.

    Attributes:
        residuals: The standardised residuals; NaN where there is none.
        outliers: The standardised residuals of the outlying areas, largest first.
        cv_counts: How many direct and model estimates have a CV at or below each limit.
    """

    checks: tuple[Check, ...]
    residuals: xr.DataArray
    outliers: pd.Series
    cv_counts: pd.DataFrame

    def __getitem__(self, name: str) -> Check:
        for check in self.checks:
            if check.name == name:
                return check
        raise KeyError(f"There is no check {name!r}. {suggestion(name, TITLES, 'checks')}")

    def __iter__(self) -> Iterator[Check]:
        return iter(self.checks)

    def to_frame(self) -> pd.DataFrame:
        """A row for each check, with its `status`, `statistic`, `p_value` and `message`."""
        rows = [(c.name, c.status, c.statistic, c.p_value, c.message) for c in self.checks]
        return pd.DataFrame(rows, columns=["check", "status", "statistic", "p_value", "message"]).set_index(
            "check"
        )

    def __repr__(self) -> str:
        heads = [
            f"{check.title:<17}{check.status.upper() if check.flagged else check.status:<9}" for check in self
        ]
        return "\n".join(
            textwrap.fill(check.message, 110, initial_indent=head, subsequent_indent=" " * len(head))
            for head, check in zip(heads, self.checks, strict=True)
        )
