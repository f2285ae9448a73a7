"""The sample in the form that the numerical code takes, checked for what the model needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeformula import DataError, FitError, FormulaError
from saeformula.plugin import UnitModel, Units, check_rank, listing

from .components import Floats, Ints, Layout

_WIDEST = 1_000


@dataclass(frozen=True)
class Survey:
    """Areas and units are put in an order that the data decide, so row order and names change no random draw."""

    layout: Layout
    y: Floats
    offset: Floats
    population: Units
    size: Floats
    place: Ints
    """Where each of the model's areas is in that order."""


def arrange(model: UnitModel, method: str) -> Survey:
    sample, population, size = model.sample, model.population, model.population_size
    assert population is not None and size is not None
    if sample.random:
        raise FormulaError(
            "nested_error already has a random intercept for each area, and takes no other random term. Leave "
            "them out of the formula, or use family='greg'."
        )
    if len(model.terms) > _WIDEST:
        raise FormulaError(
            f"The terms make {len(model.terms):,} columns, and nested_error takes {_WIDEST:,}. Merge categories."
        )
    for factor in model.factors:
        if absent := model.missing_levels(factor, sample):
            raise DataError(
                f"In {factor}, the population has {listing(absent, 'category')} that the sample lacks, so nothing "
                "can be predicted for those units. Merge them with other categories, or leave out the term."
            )
    if not size.all():
        raise DataError(
            f"The population has no units in {listing(model.areas[size == 0])}. Remove them from it."
        )
    X = sample.X if isinstance(sample.X, np.ndarray) else sample.X.toarray()
    check_rank(X, model.terms, "sampled unit")

    covariates = model.once("nested_error.sums", lambda: _covariate_sums(population))
    order = np.lexsort((covariates, np.bincount(sample.area, sample.y, len(size)), model.sample_size, size))
    place = np.argsort(order)
    rows = np.lexsort((X.sum(axis=1), sample.y, place[sample.area]))
    layout = Layout(X[rows], model.sample_size[order], method)
    _check_variances_can_be_told(layout)
    return Survey(layout, sample.y[rows], sample.offset[rows], population, size[order], place)


def _covariate_sums(population: Units) -> Floats:
    return np.bincount(population.area, population.X @ np.ones(population.X.shape[1])).astype(float)


def _check_variances_can_be_told(layout: Layout) -> None:
    areas = np.count_nonzero(layout.n)
    if layout.df_within < 1:
        raise DataError(
            f"{len(layout.X):,} units in {areas:,} areas leave no variation within areas to estimate the unit "
            "variance from. nested_error needs areas with several sampled units; for a table with a row for each "
            "area, use family='fay_herriot'."
        )
    least = 3 if layout.method == "adjusted_reml" else 1
    if layout.df_between < least:
        fixed = areas - layout.df_between
        raise FitError(
            f"The variance between areas cannot be estimated: {fixed:,} of the terms are constant within areas, "
            f"so method={layout.method!r} needs {fixed + least:,} sampled areas, and there are {areas:,}. Remove "
            "terms that describe the area, such as C(area): it has a random effect already."
        )


def population_means(model: UnitModel, survey: Survey) -> tuple[Floats, Floats]:
    """Each area's mean covariates and mean offset. An area that was sampled whole has its sample's."""
    population, layout = survey.population, survey.layout

    def compute() -> tuple[Floats, Floats]:
        from scipy.sparse import csr_array

        assert model.population_size is not None
        shares = (1.0 if population.size is None else population.size) / model.population_size[
            population.area
        ]
        averaging = csr_array((shares, (population.area, np.arange(len(population)))))
        X = averaging @ population.X
        return X if isinstance(X, np.ndarray) else X.toarray(), averaging @ population.offset

    X, offset = model.once("nested_error.means", compute)
    order, whole = np.argsort(survey.place), layout.n >= survey.size
    return (
        np.where(whole[:, None], layout.X_mean, X[order]),
        np.where(whole, layout.means(survey.offset), offset[order]),
    )
