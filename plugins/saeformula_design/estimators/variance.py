"""Design variances of many estimated totals at once.

A `Scores` holds the weighted values whose sums are the totals. Work and memory grow with the number of
sampled rows, never with rows times totals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Codes, Floats, Mask, cross, one_of_each, sum_by

# A stratum is taken to be balanced on its own when it has this many units for each balancing equation.
_UNITS_PER_EQUATION = 3


@dataclass(frozen=True)
class Scores:
    """Sampled row `row[i]` adds `value[i]` to total number `total[i]`, of `n_totals`, once at most."""

    value: Floats
    row: Codes
    total: Codes
    n_totals: int


@dataclass(frozen=True)
class Stage:
    """One stage of sampling: each row's sampling unit, and each such unit's stratum and sampling fraction.

    `reach` is the product of the sampling fractions of the stages above, for each sampling unit.
    """

    unit: Codes
    stratum: Codes
    fraction: Floats
    reach: Floats

    def gather(self, row: Codes, total: Codes) -> tuple[Codes, Codes, Codes]:
        """Number the pairs of a sampling unit and a total: each row's pair, and each pair's two members."""
        if len(self.stratum) == len(self.unit):  # no clusters
            return np.arange(len(row)), self.unit[row], total
        return cross(self.unit[row], total)

    def lonely(self) -> Mask:
        """The sampling units that add variance which can't be measured: each is alone in its stratum."""
        alone = np.bincount(self.stratum)[self.stratum] == 1
        return np.asarray(alone & (self.fraction < 1) & (self.reach > 0))


def stage_variance(scores: Scores, stage: Stage) -> Floats:
    """One stage's share of the variance: reach (1 - f) n_h / (n_h - 1) times the squares about stratum means.

    Särndal, Swensson & Wretman (1992), section 4.3; with unequal fractions, Brewer's approximation.
    """
    n = np.bincount(stage.stratum)[stage.stratum]
    factor = stage.reach * (1 - stage.fraction) * n / np.maximum(n - 1, 1)
    return _squares(scores, stage, factor, np.ones(len(n)))


def balanced_variance(scores: Scores, stage: Stage, expanded: Floats) -> tuple[Floats, Floats]:
    """The variance under balanced sampling (Deville & Tillé 2005), and a rough size of what it leaves out.

    It is the sum of c_k e_k², where c_k = (1 - π_k) n / (n - q), and e is the residual of the scores from
    their c-weighted regression on the q balancing variables: the strata and `expanded`, which is x / π.
    A large stratum has a regression of its own; the small ones share their slopes.

    The formula takes the balance to be exact. In truth the landing phase rounds one unit for each equation,
    with a variance of about 1/6 each. The units left to the end are extreme ones, so that even one variable
    keeps an imbalance of about one unit's variance. The second result is the variance that this adds.
    """
    stratum, slack = stage.stratum, 1 - stage.fraction
    sizes = np.bincount(stratum)
    block_of_stratum = _blocks(sizes, expanded)
    block = block_of_stratum[stratum]
    basis, rank = _orthonormal_within_strata(expanded, slack, stratum, block)

    random = sum_by(stratum, slack, len(sizes)) > 0
    n = sum_by(block_of_stratum, sizes * random, len(rank))
    df = n - sum_by(block_of_stratum, random, len(rank))
    exact = df - rank < 1  # too few units to measure a residual: count the strata alone
    basis[exact[block]] = 0
    factor = n / np.maximum(df - np.where(exact, 0, rank), 1)

    pair, pair_block, pair_total = cross(block[scores.row], scores.total)
    rooted = scores.value * np.sqrt(slack[scores.row])
    explained = np.zeros(len(pair_total))
    for column in basis.T:
        explained += sum_by(pair, rooted * column[scores.row], len(pair_total)) ** 2
    variance = _squares(scores, stage, slack * factor[block], slack)
    variance -= sum_by(pair_total, explained * factor[pair_block], scores.n_totals)
    rounding = np.maximum((rank + 1) / 6, 1) / np.maximum(sum_by(block, slack, len(rank)), 1)
    return np.maximum(variance, 0), sum_by(pair_total, explained * rounding[pair_block], scores.n_totals)


def excess_leverage(stage: Stage, expanded: Floats) -> float:
    """How far the mean leverage of the heavily weighted units passes that of the sample at large.

    The factor n / (n - q) of `balanced_variance` makes up for equal leverages. Units of small probability
    carry most of the variance and also stand out in x / π, so the regression takes more from their residuals.
    """
    stratum, slack = stage.stratum, 1 - stage.fraction
    if (stage.fraction == one_of_each(stratum, stage.fraction)[stratum]).all():
        return 0.0
    block = _blocks(np.bincount(stratum), expanded)[stratum]
    leverage = (_orthonormal_within_strata(expanded, slack, stratum, block)[0] ** 2).sum(axis=1)
    heavy = np.average(leverage, weights=slack / stage.fraction**2)
    return float(heavy - np.average(leverage, weights=slack))


def _blocks(sizes: Codes, expanded: Floats) -> Codes:
    """The regression that each stratum belongs to: one of its own if it is large, and else number 0."""
    large = sizes >= _UNITS_PER_EQUATION * (expanded.shape[1] + 1)
    return np.where(large, np.cumsum(large), 0)


def _squares(scores: Scores, stage: Stage, factor: Floats, centring: Floats) -> Floats:
    """For each total, the sum over all sampling units of factor * (unit's sum - stratum's weighted mean)²."""
    entry, unit, total = stage.gather(scores.row, scores.total)
    sums = sum_by(entry, scores.value, len(unit))
    pair, pair_stratum, pair_total = cross(stage.stratum[unit], total)
    pairs, strata = len(pair_total), int(stage.stratum.max()) + 1

    mass = sum_by(stage.stratum, centring, strata)[pair_stratum]
    mean = sum_by(pair, centring[unit] * sums, pairs) / np.where(mass > 0, mass, 1)
    inside = sum_by(pair, factor[unit] * (sums - mean[pair]) ** 2, pairs)
    # The stratum's other units add 0 to this total, so each lies `mean` away from the mean.
    others = sum_by(stage.stratum, factor, strata)[pair_stratum] - sum_by(pair, factor[unit], pairs)
    others[np.bincount(pair) == np.bincount(stage.stratum)[pair_stratum]] = 0
    return sum_by(pair_total, inside + np.maximum(others, 0) * mean**2, scores.n_totals)


def _orthonormal_within_strata(
    x: Floats, weight: Floats, stratum: Codes, block: Codes
) -> tuple[Floats, Codes]:
    """Centre x in each stratum, and make sqrt(weight) x orthonormal in each block; also each block's rank."""
    strata, blocks, q = int(stratum.max()) + 1, int(block.max()) + 1, x.shape[1]
    mass = sum_by(stratum, weight, strata)
    centred = np.empty_like(x)
    for j, column in enumerate(x.T):
        mean = sum_by(stratum, weight * column, strata) / np.where(mass > 0, mass, 1)
        norm = np.sqrt(sum_by(block, weight * column**2, blocks))
        centred[:, j] = np.sqrt(weight) * (column - mean[stratum]) / np.where(norm > 0, norm, 1)[block]

    products = np.empty((blocks, q, q))
    for j in range(q):
        for k in range(j + 1):
            products[:, j, k] = products[:, k, j] = sum_by(block, centred[:, j] * centred[:, k], blocks)
    values, vectors = np.linalg.eigh(products)
    kept = values > 1e-12
    rotation = vectors * np.where(kept, 1 / np.sqrt(np.where(kept, values, 1)), 0)[:, None, :]
    basis = np.zeros_like(x)
    for j in range(q):
        basis += centred[:, [j]] * rotation[block, j]
    return basis, kept.sum(axis=1)


def degrees_of_freedom(stage: Stage, cell: Codes, n_cells: int) -> tuple[Floats, Floats, Mask]:
    """Each cell's degrees of freedom, for values centred in the cell and for values that are not.

    The first is the cell's first-stage units, less the strata that lie wholly in it, or less one. The second
    is the first-stage units of the strata that the cell touches, less those strata, and at most twice the cell's
    own: the variance then varies with their random number n, so its relative variance is at least 1/n, and
    Satterthwaite's degrees of freedom at most 2n. The mask tells the cells that hold a whole stratum.
    """
    _, unit, unit_cell = stage.gather(np.arange(len(cell)), cell)
    pair, pair_stratum, pair_cell = cross(stage.stratum[unit], unit_cell)
    drawn = np.bincount(stage.stratum)[pair_stratum]
    whole = sum_by(pair_cell, np.bincount(pair) == drawn, n_cells)
    units = np.bincount(unit_cell, minlength=n_cells)
    own = np.maximum(units - np.maximum(whole, 1), 0)
    return own, np.minimum(sum_by(pair_cell, drawn - 1, n_cells), 2 * units), whole > 0


def enumerated(stages: tuple[Stage, ...], strata: Codes, cell: Codes, n_cells: int) -> Mask:
    """The cells known to be counted in full: every stratum that they touch was taken whole."""
    certain = np.all([stage.fraction[stage.unit] == 1 for stage in stages], axis=0)
    whole = sum_by(strata, ~certain, int(strata.max()) + 1) == 0
    if not whole.any():
        return np.zeros(n_cells, dtype=bool)
    _, pair_stratum, pair_cell = cross(strata, cell)
    # A take-all stratum that reaches into other cells leaves room for unsampled units of this one.
    own = whole[pair_stratum] & (np.bincount(pair_stratum)[pair_stratum] == 1)
    proven = own | bool(certain.all())
    return (sum_by(pair_cell, ~proven, n_cells) == 0) & (np.bincount(cell, minlength=n_cells) > 0)
