"""What the data and the fit must satisfy before a prediction can be trusted."""

from __future__ import annotations

import numpy as np

from saeformula import DataError, FitError, FormulaError
from saeformula.plugin import UnitModel, listing, warn

from .components import LARGEST_RATIO, Fitted, Floats, Layout
from .options import Options
from .scales import power_deviance
from .survey import Survey


def check_response(model: UnitModel, survey: Survey, options: Options) -> None:
    y, name = model.sample.y, model.response
    if options.transformed and (outside := y + (options.shift or 0) <= 0).any():
        raise DataError(
            f"transform={options.transform!r} needs {name}{' + shift' * bool(options.shift)} above 0, and it is not "
            f"for {model.sample.name_rows(outside)}. Pass a shift= above {0 - y.min():g}."
        )
    if options.transform == "box_cox":
        X = survey.layout.X
        if survey.offset.any() or survey.population.offset.any() or not np.allclose(X @ constant(X), 1):
            raise FormulaError(
                "transform='box_cox' needs an intercept and no offset, or the result would depend on the "
                "response's units."
            )
    if options.threshold is not None and not y.min() < options.threshold <= y.max():
        warn(
            f"threshold={options.threshold:g} is outside the sample's range of {name}, {y.min():g} to {y.max():g}, "
            "so the estimates rest on the model's tails alone. It must be in the response's own units."
        )


def check_overlap(model: UnitModel, survey: Survey) -> None:
    """Warn of terms whose mean in the population is beyond all of their values in the sample."""
    population, X = survey.population, survey.layout.X
    counts = np.ones(len(population)) if population.size is None else population.size
    mean = model.once("nested_error.mean", lambda: counts @ population.X / counts.sum())
    low, high = X.min(axis=0), X.max(axis=0)
    beyond = np.flatnonzero(np.abs(mean - np.clip(mean, low, high)) > 1e-9 * np.maximum(-low, high))
    if len(beyond):
        terms = [f"{model.terms[j]}: {mean[j]:.3g} against {low[j]:.3g} to {high[j]:.3g}" for j in beyond]
        warn(
            f"The population's mean is outside the sample's range for {listing(terms, 'term')}, so the "
            "estimates are extrapolations. Check that both tables use the same units"
            f"{'' if population.size is None else ', and that the population has means, not totals'}."
        )


def constant(X: Floats) -> Floats:
    """The coefficients that come nearest to giving 1 for every unit."""
    lengths = np.linalg.norm(X, axis=0)
    return np.linalg.lstsq(X / lengths, np.ones(len(X)))[0] / lengths


def check_power(layout: Layout, logs: Floats) -> None:
    """Warn if the power was held at 0 against the evidence, by a likelihood ratio test at 1%."""
    powers = np.array([0, -0.05, -0.1, -0.2, -0.4, -0.8])
    deviance = power_deviance(layout, np.tile(logs, (len(powers), 1)), powers)
    if deviance[0] - deviance.min() > 6.63:
        warn(
            f"The data favour a Box-Cox power near {powers[deviance.argmin()]:g}, but below 0 the model has no "
            "finite mean, so the log is used. The upper tail is heavier than the model's; try a negative shift=."
        )


def check_fit(model: UnitModel, layout: Layout, fitted: Fitted, z: Floats, options: Options) -> None:
    exact = fitted.sigma2_unit <= 1e-26 * np.mean(z**2) + 1e-290
    if exact or fitted.sigma2 >= 0.99 * LARGEST_RATIO * fitted.sigma2_unit:
        raise FitError(
            f"Within areas, the terms predict {model.response} exactly, so there is no unit variance. Is it constant "
            "in each area, or is a copy of it among the covariates?"
        )
    if fitted.sigma2 == 0:
        warn(
            "The variance between areas (sigma2) is estimated at 0, so the estimates rest on the regression and "
            "their MSE may be too low. method='adjusted_reml' keeps it positive."
        )
    if not options.linear:
        _check_normality(layout, fitted, z, options)


def _check_normality(layout: Layout, fitted: Fitted, z: Floats, options: Options) -> None:
    """Warn of a shape that is both large and beyond chance. Unlike the EBLUP, this predictor depends on it."""
    # Fuller & Battese's (1973) residuals are independent and of equal variance under the model.
    taken = (1 - np.sqrt(1 - fitted.gamma(layout.n))) * fitted.residual
    errors = z - layout.X @ fitted.coef - taken[layout.area]
    errors = (errors - errors.mean()) / errors.std()
    skewness, kurtosis = np.mean(errors**3), np.mean(errors**4) - 3
    chance = np.sqrt(6 / len(z))
    if abs(skewness) > max(0.5, 4 * chance) or abs(kurtosis) > max(1.5, 16 * chance):
        remedy = "another shift= or transform=" if options.transformed else "transform='log' or 'box_cox'"
        warn(
            f"The residuals are far from normal (skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f}). This "
            f"predictor assumes that they are, so it is biased, and its MSE does not show it. Try {remedy}."
        )


def check_finite(model: UnitModel, values: Floats, options: Options) -> None:
    if np.isfinite(values).all():
        return
    if callable(options.target):
        cause = "The target function must return a finite number for any values that the model can draw."
    elif options.target == "gini" and not options.transformed:
        cause = "A Gini coefficient needs a positive mean; transform='log' keeps the values positive."
    else:
        cause = "Are the population's covariates in the same units as the sample's?"
    raise FitError(f"The prediction is not finite for {listing(model.areas[~np.isfinite(values)])}. {cause}")
