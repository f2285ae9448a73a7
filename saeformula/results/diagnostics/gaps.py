"""The gaps between direct and model estimates on the sampling scale, and how large they should be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeformula.results.cells import Cells
from saeformula.variance_function import gamma_regression

_RELIABLE_SHRINKAGE = 0.3
_FEWEST_UNITS = 5


@dataclass(frozen=True)
class Gaps:
    """The cells that have a direct estimate with a positive variance.

    Attributes:
        cells: Their positions in the result.
        gap, psi, centre, mse: Direct less estimate, the sampling variance, the estimate and its MSE.
        linked: The estimate on the linking scale.
        stretch: The slope of the sampling scale against the linking scale, at the estimate.
        df: The degrees of freedom of ψ, where the result gives the sample's size; otherwise NaN.
    """

    cells: np.ndarray
    gap: np.ndarray
    psi: np.ndarray
    centre: np.ndarray
    mse: np.ndarray
    linked: np.ndarray
    stretch: np.ndarray
    df: np.ndarray

    def from_regression(self, predictor: np.ndarray) -> np.ndarray:
        """The direct estimate less the regression, with the link taken as straight near the estimate."""
        return self.gap + self.stretch * (self.linked - predictor)


def read_gaps(cells: Cells) -> Gaps:
    direct, estimate, mse = (
        cells["direct"],
        cells[cells.model_stage + "estimate"],
        cells[cells.model_stage + "mse"],
    )
    sampling, linking = cells.link("sampling_link"), cells.link("linking_link")
    with np.errstate(all="ignore"):
        y, psi = sampling.forward(direct), cells["direct_var"] * sampling.derivative(direct) ** 2
        # g(estimate) + g″ MSE / 2 undoes the bias correction of the way back from the sampling scale.
        se, slope = np.sqrt(mse), sampling.derivative(estimate)
        bend = (sampling.derivative(estimate + se / 100) - slope) * 100
        centre = sampling.forward(estimate) + np.nan_to_num(bend * se / 2)
        linked = centre if linking == sampling else linking.forward(estimate)
        stretch, mse, size = slope / linking.derivative(estimate), mse * slope**2, cells["sample_size"]
        usable = np.isfinite(y + psi + centre + mse) & (psi > 0) & ~(size < _FEWEST_UNITS)
        columns = (y - centre, psi, centre, mse, linked, stretch, size - 1)
    rows = np.flatnonzero(usable & (not cells.is_direct()))
    rows = rows[np.lexsort((psi[rows], y[rows]))]  # so that the order of the table changes no p-value
    return Gaps(rows, *(column[rows] for column in columns))


def shrinkage_from_mse(gaps: Gaps) -> np.ndarray:
    """B from Var(direct − estimate) = ψ B = ψ − MSE, which holds for every best predictor.

    Where the MSE is close to ψ its own error swamps the difference, and B = ψ / (ψ + τ) is used, with τ such
    that the squared residuals average 1. Sampling variances that were estimated from the units are smoothed
    first.
    """
    count, psi = len(gaps.gap), gaps.psi
    if count > 6 and np.isfinite(gaps.df).all() and np.all(gaps.mse > 0):
        X = orthonormal(np.column_stack([np.ones(count), np.log(gaps.df + 1), np.log(gaps.mse)]))
        psi = np.exp(X @ gamma_regression(X, psi, np.zeros(count), gaps.df))
    raw, squares = 1 - gaps.mse / psi, gaps.gap**2 / gaps.psi
    tau = max(count - squares.sum(), 0) / np.sum(squares / psi) if squares.any() else 0.0
    smooth = np.clip(psi / (psi + tau), 1e-12, _RELIABLE_SHRINKAGE)
    return np.maximum(raw, smooth)


def to_normal(ratio: np.ndarray, df: np.ndarray) -> np.ndarray:
    """A ratio to an estimated standard error is Student's t; give the normal value of equal tail area."""
    if not np.isfinite(df).all():
        return ratio
    from scipy.special import ndtri, stdtr

    return -np.sign(ratio) * ndtri(np.maximum(stdtr(df, -np.abs(ratio)), 1e-300))


def orthonormal(matrix: np.ndarray) -> np.ndarray:
    """A basis of the columns' span."""
    lengths = np.linalg.norm(matrix, axis=0)
    if not lengths.any():
        return matrix[:, :0]
    basis, sizes, _ = np.linalg.svd(matrix[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    return basis[:, sizes > 1e-9]
