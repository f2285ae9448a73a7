"""The options of `nested_error`, and which of them go together."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from saeformula import SaeError


@dataclass(frozen=True, eq=False)
class Options:
    population: pd.DataFrame | None = None
    size: str | None = None
    target: (
        Literal["mean", "total", "poverty_rate", "poverty_gap", "median", "quantile", "gini"]
        | Callable[..., float]
    ) = "mean"
    threshold: float | None = None
    quantile: float | None = None
    transform: Literal["identity", "log", "box_cox"] | None = None
    shift: float | None = None
    power: float | None = None
    method: Literal["reml", "ml", "adjusted_reml"] = "reml"
    mse: Literal["analytic", "bootstrap", "none"] | None = None
    replicates: int | None = None
    draws: int | None = None
    n_jobs: int | None = None

    @property
    def transformed(self) -> bool:
        return self.transform in ("log", "box_cox")

    @property
    def linear(self) -> bool:
        """Whether the target is linear in the model's response, so that the EBLUP predicts it."""
        return self.target in ("mean", "total") and not self.transformed

    @property
    def mse_method(self) -> str:
        return self.mse or ("analytic" if self.linear and self.replicates is None else "bootstrap")

    def __post_init__(self) -> None:
        if not (isinstance(self.target, str) or callable(self.target)):
            raise SaeError(
                f"target must be one name, such as 'poverty_rate', or a function, not {self.target!r}. "
                "Fit once for each target."
            )
        if self.population is None:
            raise SaeError(
                "nested_error needs population=: a row for each unit, or with size= a row of covariate means "
                "for each area."
            )
        if self.size is not None and not self.linear:
            raise SaeError(
                "Area means of the covariates (size=) give only the mean or total of an untransformed response. "
                "For this target or transform, pass a population with a row for each unit."
            )
        if self.mse == "analytic" and not self.linear:
            raise SaeError(
                "mse='analytic' exists only for the mean or total of an untransformed response. Use "
                "mse='bootstrap'."
            )
        self._check_use()
        self._check_ranges()

    def _check_use(self) -> None:
        poverty = self.target in ("poverty_rate", "poverty_gap")
        simulated = not poverty and self.target not in ("mean", "total")
        bootstrap = self.mse_method == "bootstrap"
        for name, used, where in (
            ("threshold", poverty, "with target='poverty_rate' or 'poverty_gap'"),
            ("quantile", self.target == "quantile", "with target='quantile'"),
            ("shift", self.transformed, "with transform='log' or 'box_cox'"),
            ("power", self.transform == "box_cox", "with transform='box_cox'"),
            ("draws", simulated, "for targets with no closed form: quantiles, 'gini' and functions"),
            ("replicates", bootstrap, "with mse='bootstrap'"),
            ("n_jobs", bootstrap, "with mse='bootstrap'"),
        ):
            if getattr(self, name) is not None and not used:
                raise SaeError(f"{name} is used only {where}. Leave it out.")
        if poverty and self.threshold is None:
            raise SaeError(
                f"target={self.target!r} needs threshold=, the poverty line in the response's units."
            )
        if self.target == "quantile" and self.quantile is None:
            raise SaeError("target='quantile' needs quantile=, a fraction such as 0.25.")

    def _check_ranges(self) -> None:
        ranges: list[tuple[str, Callable[[float], bool], str]] = [
            ("threshold", math.isfinite, "finite"),
            (
                "threshold",
                lambda z: z > 0 or self.target != "poverty_gap",
                "positive, as gaps are shares of it",
            ),
            ("shift", math.isfinite, "finite"),
            (
                "threshold",
                lambda z: z + (self.shift or 0) > 0 or not self.transformed,
                "in the response's own units, and above -shift",
            ),
            ("quantile", lambda q: 0 < q < 1, "a fraction between 0 and 1, such as 0.25"),
            ("power", lambda power: 0 <= power <= 2, "from 0 to 2; below 0 the model has no finite mean"),
            ("replicates", lambda count: count >= 2, "at least 2; for no MSE, pass mse='none'"),
            ("draws", lambda count: count >= 2, "at least 2"),
            ("n_jobs", lambda count: count != 0, "a number of workers, or -1 for all cores"),
        ]
        for name, valid, wanted in ranges:
            if (value := getattr(self, name)) is not None and not valid(value):
                raise SaeError(f"{name} is {value}, but must be {wanted}.")
