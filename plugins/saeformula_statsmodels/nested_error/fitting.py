"""The backend's stages: arrange the sample, choose the scale, fit, predict, and report."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri, stdtrit

from saeformula.plugin import Estimates, UnitModel

from . import checks
from .bootstrap import REPLICATES, Errors, bootstrap_mse
from .components import Fitted, Floats, log_likelihood
from .eblup import Eblup, inverse_df
from .empirical_best import EmpiricalBest, outside_sample
from .options import Options
from .scales import Scale, best_power
from .survey import Survey, arrange, population_means
from .targets import Average, Statistic, make_target

DRAWS = 200


@dataclass(frozen=True)
class _Prediction:
    estimate: Floats
    errors: Errors
    units: int
    """How many units a bootstrap replicate draws."""
    analytic_mse: Callable[[], Floats] | None = None
    synthetic: Floats | None = None
    direct_weight: Floats | None = None


def fit(model: UnitModel, options: Options) -> Estimates:
    survey = arrange(model, options.method)
    checks.check_response(model, survey, options)
    scale = _choose_scale(survey, options)
    z = scale.forward(survey.y) - survey.offset
    fitted = survey.layout.fit(z[None])[0]
    checks.check_fit(model, survey.layout, fitted, z, options)

    target = make_target(options, scale.lowest)
    if options.linear:
        prediction = _eblup(model, survey, fitted)
    else:
        prediction = _empirical_best(model, survey, scale, fitted, target, options)
    checks.check_finite(model, prediction.estimate[survey.place], options)
    checks.check_overlap(model, survey)
    mse = _mse(model, survey, prediction, options)

    def reported(values: Floats, power: int = 1) -> Floats:
        return (values * survey.size**power if options.target == "total" else values)[survey.place]

    margin = _multiplier(survey, fitted, options, model.level) * np.sqrt(mse)
    direct, direct_var = _direct(survey, target)
    attrs: dict[str, str | int | float] = {"mse_method": options.mse_method, "n_observations": len(z)}
    attrs["target"] = options.target if isinstance(options.target, str) else "function"
    if options.mse_method == "bootstrap":
        attrs["replicates"] = options.replicates or REPLICATES
    estimates = Estimates(
        reported(prediction.estimate),
        reported(mse, 2),
        lower=reported(np.clip(prediction.estimate - margin, *target.bounds)),
        upper=reported(np.clip(prediction.estimate + margin, *target.bounds)),
        direct=reported(direct),
        direct_var=reported(direct_var, 2),
        sampled=model.sampled,
        synthetic=None if prediction.synthetic is None else reported(prediction.synthetic),
        direct_weight=None if prediction.direct_weight is None else reported(prediction.direct_weight, 0),
        boundary=bool(fitted.sigma2 == 0),
        variables={"sample_size": (("area",), model.sample_size)},
        attrs=attrs,
    )
    return _with_parameters(estimates, survey, scale, fitted, options)


def _estimates_power(options: Options) -> bool:
    return options.transform == "box_cox" and options.power is None


def _choose_scale(survey: Survey, options: Options) -> Scale:
    if not options.transformed:
        return Scale()
    scale = Scale(0.0, options.shift or 0.0)
    if options.transform == "log":
        return scale
    # In units of the geometric mean, subtracting 1 from a power loses no digits.
    scale = replace(scale, unit=float(np.exp(scale.logs(survey.y).mean())))
    if options.power is not None:
        return replace(scale, power=options.power)
    power = float(best_power(survey.layout, scale.logs(survey.y)[None])[0])
    if power == 0:
        checks.check_power(survey.layout, scale.logs(survey.y))
    return replace(scale, power=power)


def _eblup(model: UnitModel, survey: Survey, fitted: Fitted) -> _Prediction:
    X_mean, offset = population_means(model, survey)
    eblup = Eblup(survey.layout, X_mean, survey.size)
    return _Prediction(
        eblup.predict(fitted) + offset,
        partial(eblup.bootstrap_errors, fitted),
        len(survey.y),
        partial(eblup.analytic_mse, fitted),
        X_mean @ fitted.coef + offset,
        eblup.weight(fitted),
    )


def _empirical_best(
    model: UnitModel,
    survey: Survey,
    scale: Scale,
    fitted: Fitted,
    target: Average | Statistic,
    options: Options,
) -> _Prediction:
    layout, population = survey.layout, survey.population
    area = survey.place[population.area]
    rows = outside_sample(
        area,
        population.X @ fitted.coef + population.offset,
        layout.area,
        layout.X @ fitted.coef + survey.offset,
    )
    predictor = EmpiricalBest(
        layout,
        survey.offset,
        population.X,
        population.offset,
        rows,
        area[rows],
        target,
        options.draws or DRAWS,
        _estimates_power(options),
    )
    with np.errstate(over="ignore", invalid="ignore"):  # the caller names the areas that are not finite
        estimate = predictor.predict(survey.y, scale, fitted, model.rng)
    return _Prediction(estimate, partial(predictor.bootstrap_errors, scale, fitted), len(area))


def _mse(model: UnitModel, survey: Survey, prediction: _Prediction, options: Options) -> Floats:
    if options.mse_method == "none":
        return np.full(len(survey.size), np.nan)
    if options.mse_method == "analytic" and prediction.analytic_mse is not None:
        mse = prediction.analytic_mse()
    else:
        values = prediction.units + 25 * len(survey.size) + 4 * len(model.terms) ** 2
        mse = bootstrap_mse(prediction.errors, values, model, options)
    checks.check_finite(model, mse[survey.place], options)
    return np.where(survey.size > survey.layout.n, mse, 0.0)


def _multiplier(survey: Survey, fitted: Fitted, options: Options, level: float) -> Floats:
    """The interval's half-width in standard errors.

    The second-order MSE errs upwards where sigma2 is poorly known, which is enough for the normal quantile.
    The others do not, and take Student's. A Gini coefficient hardly depends on the area's effect.
    """
    if options.mse_method == "analytic" and options.method != "adjusted_reml":
        return np.asarray(ndtri((1 + level) / 2))
    noise = (options.target != "gini") * inverse_df(survey.layout.n, survey.size, fitted)
    if options.mse_method == "bootstrap":
        noise = noise + 1 / (options.replicates or REPLICATES)
    return np.asarray(stdtrit(1 / np.maximum(noise, 1e-9), (1 + level) / 2))


def _direct(survey: Survey, target: Average | Statistic) -> tuple[Floats, Floats]:
    """The target in each area's sample, and for averages its variance under simple random sampling."""
    layout, n = survey.layout, survey.layout.n
    direct = np.full(len(n), np.nan)
    if isinstance(target, Statistic):
        for area, y in enumerate(np.split(survey.y, np.cumsum(n)[:-1])):
            if len(y) >= target.fewest:
                # A user's function may not suit so few values, and the direct estimate is only for comparison.
                with (
                    warnings.catch_warnings(action="ignore"),
                    suppress(ArithmeticError, LookupError, ValueError),
                ):
                    direct[area] = target.value(y[None].copy())[0]
        return np.where(np.isfinite(direct), direct, np.nan), np.full(len(n), np.nan)
    values = target.value(survey.y)
    direct[n > 0] = layout.means(values)[n > 0]
    spread = layout.means((values - direct[layout.area]) ** 2)
    return direct, (1 - n / survey.size) * spread / np.where(n > 1, n - 1, np.nan)


def _with_parameters(
    estimates: Estimates, survey: Survey, scale: Scale, fitted: Fitted, options: Options
) -> Estimates:
    """Add the model's parameters, on the usual Box-Cox scale, whose unit is 1."""
    layout = survey.layout
    loglik = log_likelihood(layout, fitted, scale.forward(survey.y) - survey.offset)
    stretch, coef = 1.0, fitted.coef
    parameters = {}
    if scale.power is not None:
        loglik += float(((scale.power - 1) * scale.logs(survey.y) - np.log(scale.unit)).sum())
        if options.transform == "box_cox":
            stretch, parameters = scale.unit**scale.power, {"power": scale.power}
            coef = stretch * coef + Scale(scale.power).forward(scale.unit) * checks.constant(layout.X)
    return replace(
        estimates,
        coef=coef,
        coef_se=stretch * np.sqrt(np.diag(layout.coef_cov(fitted))),
        parameters={
            "sigma2": float(stretch**2 * fitted.sigma2),
            "sigma2_unit": float(stretch**2 * fitted.sigma2_unit),
            **parameters,
        },
        loglik=loglik,
        n_parameters=len(coef) + 2 + _estimates_power(options),
    )
