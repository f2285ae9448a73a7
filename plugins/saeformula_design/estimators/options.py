"""The options of the families `direct` and `greg`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from saeformula import SaeError


@dataclass(frozen=True, eq=False)
class DirectOptions:
    """How the sample was drawn, and what to estimate. A list has an entry for each stage of sampling."""

    prob: str | np.ndarray | pd.Series | None = None
    weights: str | np.ndarray | pd.Series | None = None
    fpc: bool | str | list[str] | tuple[str, ...] | None = None
    strata: str | list[str] | tuple[str, ...] | None = None
    clusters: str | list[str] | tuple[str, ...] | None = None
    balanced_on: str | None = None
    target: Literal["mean", "total"] = "mean"
    time: str | None = None

    def __post_init__(self) -> None:
        if self.prob is not None and self.weights is not None:
            raise SaeError("Give prob= or weights=, not both: each is the reciprocal of the other.")
        if self.balanced_on is not None and self.clusters is not None:
            raise SaeError(
                "balanced_on= cannot be used with clusters=. Add the records up by cluster, and give a row "
                "for each cluster."
            )
        if self.balanced_on is not None and self.fpc is not None and self.fpc is not True:
            raise SaeError("The variance under balanced sampling always uses 1 - prob. Leave out fpc=.")


@dataclass(frozen=True, eq=False)
class GregOptions(DirectOptions):
    """Those of `direct`, the population, and what the working model is fitted on."""

    population: pd.DataFrame | None = None
    size: str | None = None
    history: pd.DataFrame | None = None
    pool: bool | None = None
    unit_var: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population is None:
            raise SaeError(
                "The family greg needs population=: a table with a row for each unit or, with size=, a row "
                "of covariate means for each area."
            )
        if self.pool is not None and self.time is None:
            raise SaeError("pool= says whether the periods share one fit, and so needs time=.")
        if self.pool is False and self.history is not None:
            raise SaeError(
                "pool=False refits the working model on each period's sample, but history= has it fitted on "
                "the history alone. Give one of the two."
            )
