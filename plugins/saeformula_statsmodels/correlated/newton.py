"""Newton's method for a smooth function of a few unbounded numbers, each costly to evaluate.

It takes a third of the evaluations of a quasi-Newton method, and it leaves saddle points, which every limit
of a parameter becomes once the limits are folded away.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .bands import Array

_STEP = 5e-4
_FLAT = 1e-3
"""A curvature below this cannot be told from rounding error."""
_MOST_ITERATIONS = 100


@dataclass(frozen=True)
class Minimum:
    point: Array
    value: float
    curvature: Array
    converged: bool


def minimize(function: Callable[[Array], float], start: Array, tolerance: float) -> Minimum:
    """A local minimum. The search ends with the first step that promises less than `tolerance`."""
    point, value = start, function(start)
    hessian = np.zeros((len(start), len(start)))
    for _ in range(_MOST_ITERATIONS):
        gradient, hessian = _derivatives(function, point, value)
        if not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(hessian)
        slopes = axes.T @ gradient
        lengths = np.abs(slopes) / np.maximum(np.abs(curvatures), _FLAT)
        lengths = np.where(curvatures < -_FLAT, np.maximum(lengths, 0.2), lengths)
        lengths = np.minimum(lengths, 1.0)
        promised = float(np.abs(slopes) @ lengths - curvatures @ lengths**2 / 2)
        step = axes @ np.where(slopes > 0, -lengths, lengths)
        for _ in range(12):
            trial = function(point + step)
            if trial < value or promised < tolerance:
                break
            step = step / 3
        if trial >= value:
            return Minimum(point, value, hessian, converged=bool(np.abs(slopes) @ lengths < 1e-3))
        point, value = point + step, trial
        if promised < tolerance:
            return Minimum(point, value, hessian, converged=True)
    return Minimum(point, value, hessian, converged=False)


def _derivatives(function: Callable[[Array], float], point: Array, value: float) -> tuple[Array, Array]:
    """The gradient and the Hessian by differences. The first numbers vary fastest, which suits a cache."""
    shifts = _STEP * np.eye(len(point))
    up, down = np.empty(len(point)), np.empty(len(point))
    hessian = np.zeros((len(point), len(point)))
    for j, shift in enumerate(shifts):
        down[j], up[j] = function(point - shift), function(point + shift)
        for i in range(j):
            hessian[i, j] = hessian[j, i] = (
                function(point + shift + shifts[i]) - float(up[i]) - float(up[j]) + value
            )
    with np.errstate(invalid="ignore"):
        np.fill_diagonal(hessian, up - 2 * value + down)
        return (up - down) / (2 * _STEP), hessian / _STEP**2
