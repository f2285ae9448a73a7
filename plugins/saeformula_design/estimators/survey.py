"""The design of a sample, read once from the options: weights, stages, and the variance that they imply."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from saeformula import DataError, SaeError
from saeformula.plugin import UnitModel, Units, listing, warn

from .arrays import Codes, Floats, Mask, cross, one_of_each, sum_by
from .options import DirectOptions
from .variance import Scores, Stage, balanced_variance, degrees_of_freedom, enumerated, stage_variance


@dataclass(frozen=True)
class Survey:
    """A sample's weights and design.

    Attributes:
        expanded: The balancing variables divided by the probabilities, or None.
        lonely: The cells that touch a stratum whose variance cannot be measured.
        certain: The cells whose sampled units were all taken for certain.
        census: The cells that were counted in full.
        own_df: Each cell's degrees of freedom, for values that are centred in the cell.
        design_df: The same for values that are not.
        planned: The cells that hold a whole stratum.
    """

    weight: Floats
    stages: tuple[Stage, ...]
    expanded: Floats | None
    stratified: bool
    lonely: Mask
    certain: Mask
    census: Mask
    own_df: Floats
    design_df: Floats
    planned: Mask

    def variance(self, scores: Scores) -> tuple[Floats, Floats]:
        """The variance of each total, and roughly what is due to a balanced sample's landing phase."""
        if self.expanded is not None:
            variance, landing = balanced_variance(scores, self.stages[0], self.expanded)
            # A stratum's last units are rounded for the whole sample's sake, so its imbalance is not small.
            return variance + landing * self.stratified, landing
        variance = np.sum([stage_variance(scores, stage) for stage in self.stages], axis=0)
        return variance, np.zeros(scores.n_totals)


def read_survey(model: UnitModel, options: DirectOptions, *, expands: bool) -> Survey:
    """Check the design's facts. `expands` says that the weights must expand the sample to the population."""
    sample = model.sample
    fpc = True if options.balanced_on is not None else options.fpc
    strata, clusters = (
        _by_stage(sample, options.strata, "strata"),
        _by_stage(sample, options.clusters, "clusters"),
    )
    sizes = [] if isinstance(fpc, bool) else _by_stage(sample, fpc, "fpc")
    _check_stages(len(strata), len(clusters), len(sizes), fpc is True)
    weight = read_weights(sample, options)
    if weight is None and not sizes:
        if expands or fpc:
            raise SaeError(
                "The estimate needs the design weights. Name the column of inclusion probabilities with "
                "prob=, or that of weights with weights=."
            )
        warn("Neither prob= nor weights= is given, so every unit is taken to have had the same probability.")
    if weight is not None and (expands or fpc is True) and (light := weight < 1 - 1e-9).any():
        problem = f"The weights are below 1 in {sample.name_rows(light)}, so they are not 1 / probability."
        if fpc is True:
            raise DataError(f"{problem} Give the design weights, or a column of population sizes as fpc=.")
        warn(f"{problem} The estimates are wrong if these are probabilities (use prob=) or rescaled weights.")

    stratum_codes = [sample.labels(name, "strata")[0] for name in strata]
    cluster_codes = [sample.labels(name, "clusters")[0] for name in clusters]
    stages: list[Stage] = []
    parent, reach = sample.period, np.ones(len(sample))  # each period is a sample of its own
    for depth in range(max(len(sizes), 1)):
        stratum = cross(parent, stratum_codes[depth])[0] if depth < len(strata) else parent
        if depth == 0:
            first_strata = stratum
        unit = cross(stratum, cluster_codes[depth])[0] if depth < len(clusters) else np.arange(len(sample))
        fraction = np.zeros(len(sample))
        if sizes:
            fraction = _fraction_from_sizes(sample, sizes[depth], stratum, unit)
        elif fpc and weight is not None:
            fraction = _fraction_from_weights(sample, weight, unit)
            stratum = cross(stratum, (fraction == 1).astype(np.intp))[0]  # certain units add no variance
        stages.append(Stage(unit, *(one_of_each(unit, values) for values in (stratum, fraction, reach))))
        parent, reach = unit, reach * fraction
    if weight is None:
        weight = 1 / reach if sizes else np.ones(len(sample))
        if sizes and len(sizes) < len(clusters):
            raise SaeError(
                "fpc= has no column for the last stage, so the weights are unknown. Give weights=."
            )

    expanded = None
    if options.balanced_on is not None:
        expanded = sample.matrix(options.balanced_on, "balanced_on") * weight[:, None]
    own_df, design_df, planned = degrees_of_freedom(stages[0], sample.cell, model.n_cells)
    certain = model.sampled & (sum_by(sample.cell, reach < 1, model.n_cells) == 0)
    if model.population_size is None:
        census = enumerated(tuple(stages), first_strata, sample.cell, model.n_cells)
    else:
        census = certain & (model.sample_size == model.population_size)
    return Survey(
        weight=weight,
        stages=tuple(stages),
        expanded=expanded,
        stratified=bool(strata),
        lonely=_lonely_cells(model, stages, strata),
        certain=certain,
        census=census,
        own_df=own_df,
        design_df=design_df,
        planned=planned,
    )


def read_weights(units: Units, options: DirectOptions) -> Floats | None:
    """The design weights from `prob` or `weights`, or None when neither is given."""
    role, given = ("prob", options.prob) if options.prob is not None else ("weights", options.weights)
    if given is None:
        return None
    values = units.column(given, role)
    name = f"{role} (column {given!r})" if isinstance(given, str) else role
    if role == "weights":
        if (bad := values <= 0).any():
            raise DataError(f"{name} is not above 0 in {units.name_rows(bad)}. Correct or remove those rows.")
        return values
    if (bad := (values <= 0) | (values > 1 + 1e-9)).any():
        raise DataError(
            f"{name} is outside (0, 1] in {units.name_rows(bad)}, but a sampled unit's probability lies "
            "there. If these are weights, use weights=."
        )
    return 1 / np.minimum(values, 1)


def _by_stage(sample: Units, given: Any, option: str) -> list[str]:
    if given is None:
        return []
    if isinstance(given, list | tuple) and given and all(isinstance(name, str) for name in given):
        return list(given)
    if not isinstance(given, str):
        raise SaeError(f"{option} must name a column, or a column for each stage. Add it to the table first.")
    return [given] if sample.has(given) else [name.strip() for name in given.lstrip("~").split("+")]


def _check_stages(strata: int, clusters: int, sizes: int, from_weights: bool) -> None:
    stages = max(clusters, sizes, 1)
    if sizes > clusters + 1:
        raise SaeError(
            f"fpc= names {sizes} columns, but the design has at most {clusters + 1} stage(s). Give a column "
            "of population sizes for each stage, and name the stages' sampling units with clusters=."
        )
    if strata > stages:
        raise SaeError(
            f"strata= names {strata} columns, one for each stage, but the design has {stages} stage(s). To "
            "cross columns, write strata='a:b'."
        )
    if from_weights and clusters > 1:
        raise SaeError(
            "fpc=True cannot tell the stages' sampling fractions apart. Give a column of population sizes "
            "for each stage, or leave out fpc=."
        )


def _fraction_from_sizes(sample: Units, name: str, stratum: Codes, unit: Codes) -> Floats:
    size = sample.column(name, "fpc")
    varies = sum_by(stratum, size != one_of_each(stratum, size)[stratum], len(stratum)) > 0
    if varies.any():
        raise DataError(
            f"fpc (column {name!r}) varies within a stratum, in {sample.name_rows(varies[stratum])}. It must "
            "be the number of sampling units in the stratum's population. Is strata= missing?"
        )
    drawn = np.bincount(one_of_each(unit, stratum))[stratum]
    if (short := size < drawn).any():
        raise DataError(
            f"fpc (column {name!r}) is less than the number of units drawn in {sample.name_rows(short)}. "
            "Give population sizes; for sampling fractions, use fpc=True."
        )
    return drawn / size


def _fraction_from_weights(sample: Units, weight: Floats, unit: Codes) -> Floats:
    if (varies := np.abs(weight / one_of_each(unit, weight)[unit] - 1) > 1e-9).any():
        raise DataError(
            "fpc=True needs one probability for each cluster, but it varies within the clusters of "
            f"{sample.name_rows(varies)}. Give a column of population sizes for each stage as fpc=."
        )
    return np.where(weight < 1 + 1e-9, 1.0, 1 / weight)


def _lonely_cells(model: UnitModel, stages: list[Stage], strata: list[str]) -> Mask:
    sample = model.sample
    lonely = [stage.lonely()[stage.unit] for stage in stages]
    rows = np.any(lonely, axis=0)
    cells = sum_by(sample.cell, rows, model.n_cells) > 0
    if not cells.any():
        return cells
    if lonely[0].any() and strata:
        codes, labels = sample.labels(strata[0], "strata")
        cause = (
            f"One unit alone was drawn at random in {listing(labels[np.unique(codes[lonely[0]])], 'stratum')}"
        )
        cure = "Merge each such stratum with a similar one."
    elif lonely[0].any():
        cause, cure = "One unit alone was drawn at random", "A variance needs two."
    else:
        cause = f"One unit alone was drawn from the cluster of {sample.name_rows(rows)}"
        cure = "Leave out fpc= to take the variance from the first stage."
    warn(f"{cause}, so the variance is NaN for {listing(model.cell_labels(cells))}. {cure}")
    return cells
