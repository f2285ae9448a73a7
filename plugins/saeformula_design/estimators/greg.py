"""The family `greg`: the generalised regression estimator by area and period."""

from __future__ import annotations

import numpy as np

from saeformula.plugin import Estimates, UnitModel

from .arrays import sum_by
from .assisted import assist
from .coefficients import with_working_model
from .direct import (
    cell_variance,
    direct_estimates,
    interval,
    sample_sizes,
    warn_of_balance,
    warn_of_single_units,
)
from .greg_caveats import saturated_cells, warn_of_area_effects, warn_of_caveats, warn_of_weights
from .options import GregOptions
from .survey import read_survey


def fit(model: UnitModel, options: GregOptions) -> Estimates:
    """The population's fitted values plus the weighted residuals: Nekrašaitė-Liegė's equation (7)."""
    survey = read_survey(model, options, expands=True)
    assistance = assist(model, options, survey.weight)
    sample, size = model.sample, model.population_size
    assert size is not None
    warn_of_weights(model, survey, size)

    total = assistance.synthetic + sum_by(sample.cell, survey.weight * assistance.residual, model.n_cells)
    magnitude = sum_by(sample.cell, survey.weight * np.abs(sample.y), model.n_cells)
    variance, landing = cell_variance(model, survey, assistance.residual, magnitude)
    variance[saturated_cells(model, survey, assistance, variance)] = np.nan
    warn_of_caveats(model, assistance, variance)
    warn_of_area_effects(model, survey, assistance, variance)
    warn_of_single_units(model, survey, variance, options)
    warn_of_balance(model, survey, variance, landing)

    divisor = np.where(size > 0, size, np.nan) if options.target == "mean" else np.ones(len(size))
    estimate, mse = total / divisor, np.where(size > 0, variance, 0) / divisor**2
    lower, upper = interval(estimate, mse, survey, model.level, assistance.own)
    if model.estimates_only:
        return Estimates(estimate, mse, lower=lower, upper=upper)
    direct, direct_var, _ = direct_estimates(model, survey, options.target)
    estimates = Estimates(
        estimate=estimate,
        mse=mse,
        lower=lower,
        upper=upper,
        direct=direct,
        direct_var=direct_var,
        sampled=model.sampled,
        synthetic=assistance.synthetic / divisor,
        variables=sample_sizes(model),
        attrs={"target": options.target},
    )
    return with_working_model(estimates, model, survey, assistance, by_period=options.pool is False)
