"""The family `direct`: Horvitz-Thompson totals and Hájek means by area."""

from __future__ import annotations

from typing import Any

import numpy as np

from saeformula import FormulaError
from saeformula.plugin import Estimates, UnitModel, listing, warn

from .arrays import Floats, Mask, sum_by
from .options import DirectOptions
from .survey import Survey, read_survey
from .variance import Scores, excess_leverage

# A standard error this small, relative to the sum of the absolute values, is rounding error.
ROUNDING = 1e-11
# From this excess leverage on, the variance under balanced sampling is too low by a tenth or more.
_EXCESS_LEVERAGE = 0.04


def fit(model: UnitModel, options: DirectOptions) -> Estimates:
    """Each area's estimate from its own sampled units."""
    if model.terms != ("Intercept",) or model.sample.random or model.sample.offset.any():
        raise FormulaError(
            f"The family direct uses no covariates: write '{model.response} ~ 1 | area'. To use them, choose "
            "family='greg'."
        )
    survey = read_survey(model, options, expands=options.target == "total")
    estimate, variance, landing = direct_estimates(model, survey, options.target)

    if options.target == "mean" and (single := model.sampled & (survey.own_df == 0) & ~survey.lonely).any():
        what = "unit" if options.clusters is None else "cluster"
        if (lost := single & np.isnan(variance)).any():
            warn(
                f"There is one sampled {what} in {listing(model.cell_labels(lost))}, so the mean's variance "
                "is NaN there. smooth_variances can supply one."
            )
        if (low := single & (variance > 0)).any():
            warn(
                f"There is one sampled cluster in {listing(model.cell_labels(low))}. The variance there "
                "leaves out the differences between clusters, and is too low."
            )
    if options.target == "total":
        warn_of_single_units(model, survey, variance, options)
    if (taken := (variance == 0) & survey.certain & ~survey.census).any():
        warn(
            f"Every sampled unit in {listing(model.cell_labels(taken))} was taken for certain, so the "
            "variance there is 0. That is right only if the population has no other unit there."
        )
    if (flat := (variance == 0) & ~survey.certain).any():
        warn(
            f"The variance is estimated at 0 for {listing(model.cell_labels(flat))}, as the sampled values "
            "there do not vary. The estimate is not exact: smooth_variances can supply a variance."
        )
    warn_of_balance(model, survey, variance, landing)

    reported = estimate
    if options.target == "total" and model.population_size is not None:
        reported = np.where(model.sampled, estimate, 0.0)  # an area of the frame that the sample missed
    elif not model.sampled.all():
        warn(
            f"There is no sampled unit, and so no estimate, for {listing(model.cell_labels(~model.sampled))}."
        )
    lower, upper = interval(reported, variance, survey, model.level, options.target == "mean")
    return Estimates(
        estimate=reported,
        mse=variance,
        lower=lower,
        upper=upper,
        direct=estimate,
        direct_var=variance,
        sampled=model.sampled,
        variables=sample_sizes(model),
        attrs={"target": options.target},
    )


def direct_estimates(model: UnitModel, survey: Survey, target: str) -> tuple[Floats, Floats, Floats]:
    """Each cell's estimate, its variance, and the landing phase's share; NaN where none can be had.

    The mean is the ratio of two totals, and its variance that of the linearised values (y - mean) / N.
    """
    cell, y, weight = model.sample.cell, model.sample.y, survey.weight
    estimate = sum_by(cell, weight * y, model.n_cells)
    magnitude = sum_by(cell, weight * np.abs(y), model.n_cells)
    values = y
    if target == "mean":
        count = np.where(model.sampled, sum_by(cell, weight, model.n_cells), 1)
        estimate, magnitude = estimate / count, magnitude / count
        values = (y - estimate[cell]) / count[cell]
    variance, landing = cell_variance(model, survey, values, magnitude)
    if target == "mean":
        variance[(survey.own_df == 0) & (variance == 0) & ~survey.census] = np.nan
    return np.where(model.sampled, estimate, np.nan), variance, landing


def cell_variance(
    model: UnitModel, survey: Survey, values: Floats, magnitude: Floats
) -> tuple[Floats, Floats]:
    """The variance of each cell's weighted total of `values`, and the landing phase's share."""
    scores = Scores(survey.weight * values, np.arange(len(values)), model.sample.cell, model.n_cells)
    variance, landing = survey.variance(scores)
    variance[np.sqrt(variance) <= ROUNDING * magnitude] = 0
    variance[survey.lonely | ~model.sampled] = np.nan
    return variance, landing


def interval(
    estimate: Floats, variance: Floats, survey: Survey, level: float, centred: Mask | bool
) -> tuple[Floats, Floats]:
    """Student's interval.

    Where the values were `centred` in the cell, it has the cell's own degrees of freedom, and makes up for
    the one that the centring used, unless the cell is a stratum and the variance has done so.
    """
    from scipy.special import stdtrit

    df = np.maximum(np.where(centred, survey.own_df, survey.design_df), 1)
    widening = np.where(centred & ~survey.planned, 1 + 1 / df, 1)
    distinct, position = np.unique(df, return_inverse=True)
    half = stdtrit(distinct, (1 + level) / 2)[position] * np.sqrt(variance * widening)
    return estimate - half, estimate + half


def warn_of_single_units(model: UnitModel, survey: Survey, variance: Floats, options: DirectOptions) -> None:
    """A total has a variance even from one unit, since the sample might have had none; but it is a guess."""
    if (single := (survey.own_df == 0) & (variance > 0)).any():
        warn(
            f"There is one sampled {'unit' if options.clusters is None else 'cluster'} in "
            f"{listing(model.cell_labels(single))}. The variance there rests on that one value, and may be "
            "far too low or too high."
        )


def warn_of_balance(model: UnitModel, survey: Survey, variance: Floats, landing: Floats) -> None:
    """Warn where the variance under balanced sampling falls short: by the landing, or by uneven leverage."""
    if survey.expanded is not None and excess_leverage(survey.stages[0], survey.expanded) > _EXCESS_LEVERAGE:
        warn(
            "The probabilities are so unequal that the variances under balanced sampling may be too low, by "
            "10% to 40%. For cautious ones, give fpc=True in place of balanced_on=."
        )
    if (rough := landing > 0.2 * variance).any():
        warn(
            f"The variance may be too low for {listing(model.cell_labels(rough))}: the small imbalance that "
            "a sample keeps is much of the error there, and cannot be measured well. Use family='greg' with "
            "the balancing variables as covariates."
        )


def sample_sizes(model: UnitModel) -> dict[str, Any]:
    """The result's variable `sample_size`."""
    if model.periods is None:
        return {"sample_size": (("area",), model.sample_size)}
    return {"sample_size": (("area", "time"), model.sample_size.reshape(len(model.areas), -1))}
