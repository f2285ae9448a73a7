"""Regression on terms that are measured with error, solved for many subsets of the areas at once.

With residual r = y - x'b, whose variance is sigma2 + q(b), the estimating equations are

    sum w (x r + C b - c) = 0        and        sum w r^2 = areas - lost_df,

where w = 1 / (sigma2 + q(b)), C is the covariance of the terms' errors and c their covariance with the
response's. The first is Kim, Park & Kim's (3.4), (3.5) and (5.2), and Ybarra & Lohr's (2008) estimator. The
second is (3.9); with `lost_df=0` it is (3.8) or (3.12), multiplied through by the sum of the weights.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

MAX_STEPS = 300
TOLERANCE = 1e-9  # of the last step, in standard errors
FLOOR = 1e-10  # keeps a weight finite where both sampling and model variance are 0
SINGULAR = 1e-13
WEAK_SIGNAL = 3.0  # see Regression.signal


@dataclass(frozen=True)
class Parameters:
    """A solution for each subset of the areas: `coef` is subsets x terms.

    `solved` is False where the denominator of (3.5) is not positive, or so near 0 that no root is reached.
    """

    coef: Array
    sigma2: Array
    solved: Mask

    def __getitem__(self, rows: slice) -> Parameters:
        return Parameters(self.coef[rows], self.sigma2[rows], self.solved[rows])


@dataclass(frozen=True)
class Regression:
    """The data. `cov` is areas x k x k: the errors of `y`, then those of the columns `noisy` of `X`.

    `lost_df=None` asks for Ybarra & Lohr's unweighted moment estimator of sigma2. Where the model variance is
    sigma2 times a level, `level(coef, sigma2)` gives that level, as subsets x areas.
    """

    y: Array
    X: Array
    noisy: NDArray[np.intp]
    cov: Array
    lost_df: int | None
    level: Callable[[Array, Array], Array] | None = None

    def contrast(self, coef: Array) -> Array:
        """The multipliers (1, -b) that turn the sampling errors into the residual's."""
        return np.concatenate([np.ones((len(coef), 1)), -coef[:, self.noisy]], axis=1)

    def sampling_variance(self, coef: Array) -> Array:
        """q(b) of (3.2), as subsets x areas."""
        contrast = self.contrast(coef)
        pairs = (contrast[:, :, None] * contrast[:, None, :]).reshape(len(coef), -1)
        return pairs @ self.cov.reshape(len(self.y), -1).T

    def sigma2_noise(self, solution: Parameters) -> float:
        """The large-sample standard error of sigma2 (Datta, Rao & Smith 2005), positive even at 0."""
        level, variance = self._variance(solution)
        if self.lost_df is None:
            return float(np.sqrt(2 * np.mean(variance**2) / len(self.y)))
        return float(np.sqrt(2 * len(self.y)) / np.sum(level / variance))

    def signal(self, solution: Parameters) -> Array:
        """For each noisy term, given the others: the denominator of (3.5) over its standard error.

        Near 0, the term varies no more than its errors explain, and its coefficient is a ratio to noise.
        """
        weight = 1 / self._variance(solution)[1]
        basis = self._basis
        back = basis.inverse[self.noisy]
        duals = np.linalg.solve((basis.Z.T * weight) @ basis.Z, back.T)
        information = 1 / np.sum(back.T * duals, axis=0)
        contrasts = (
            back @ duals
        ) * information  # the noisy terms' shares in each one's residual on the others
        noise = weight[:, None] * np.einsum("ik,hij,jk->hk", contrasts, self.cov[:, 1:, 1:], contrasts)
        return (information - noise.sum(axis=0)) / (
            np.sqrt(2 * np.sum(noise**2, axis=0)) + 1e-12 * information
        )

    def _variance(self, solution: Parameters) -> tuple[Array | float, Array]:
        level = 1.0 if self.level is None else self.level(solution.coef, solution.sigma2)[0]
        variance = self.sampling_variance(solution.coef)[0] + solution.sigma2[0] * level
        return level, np.maximum(variance, self._basis.floor)

    def solve(self, keep: Mask | None = None, start: Parameters | None = None) -> Parameters:
        """Solve on each row of `keep` (subsets x areas; by default all areas), starting from `start`."""
        if keep is None:
            keep = np.ones((1, len(self.y)), dtype=bool)
        basis = self._basis
        state = np.zeros((len(keep), self.X.shape[1] + 1))  # coefficients in the basis, and sigma2
        if start is not None:
            state[:, :-1] = (start.coef - basis.origin) @ basis.triangle.T
            state[:, -1] = start.sigma2
        else:
            size = 1.0 if self.level is None else self.level(basis.origin[None], np.zeros(1)).mean()
            state[:, -1] = np.mean(basis.residual**2) / size

        solved = np.zeros(len(keep), dtype=bool)
        rows, kept = np.arange(len(keep)), keep.astype(float)
        damping, before = np.ones(len(keep)), np.zeros_like(state)
        for count in range(MAX_STEPS):
            step, scaled, identified = self._step(state[rows], kept)
            # Aitken's relaxation: it stops the plain iteration from cycling, and hastens a slow one.
            change = scaled - before
            pull = -np.sum(before * change, axis=1) / (np.sum(change**2, axis=1) + 1e-300)
            longest = min(1.5, 30 / (count + 1))
            damping = np.clip(np.where(pull > 0, damping * pull, 1.0), 0.02, longest)
            done = np.abs(scaled).max(axis=1) < TOLERANCE
            solved[rows] = done & identified
            state[rows] += np.where(done, 1.0, damping)[:, None] * step
            state[:, -1] = np.maximum(state[:, -1], 0.0)
            going = ~done & (np.abs(state[rows, :-1]).max(axis=1) < basis.runaway)
            before = scaled
            if not going.any():
                break
            if not going.all():
                rows, kept, damping, before = rows[going], kept[going], damping[going], before[going]
        return Parameters(basis.coef(state[:, :-1]), state[:, -1], solved)

    def _step(self, state: Array, kept: Array) -> tuple[Array, Array, Mask]:
        """One pass of steps 2 and 3: the step, that step in standard errors, and whether (3.5) is defined."""
        basis, subsets = self._basis, len(state)
        coef, sigma2 = basis.coef(state[:, :-1]), state[:, -1]
        level = None if self.level is None else self.level(coef, sigma2)
        variance = self.sampling_variance(coef)
        sampling_total = _dot(kept, variance) if self.lost_df is None else 0.0
        variance += sigma2[:, None] if level is None else sigma2[:, None] * level
        weight = np.divide(kept, np.maximum(variance, basis.floor, out=variance), out=variance)
        residual = state[:, :-1] @ -basis.Z.T
        residual += basis.residual
        weighted = weight * residual

        cov = (weight @ self.cov.reshape(len(self.y), -1)).reshape(subsets, *self.cov.shape[1:])
        back = basis.inverse[self.noisy]
        score = weighted @ basis.Z - np.einsum("rij,rj->ri", cov[:, 1:], self.contrast(coef)) @ back
        naive = np.stack([weight @ (basis.Z * z[:, None]) for z in basis.Z.T], axis=1)
        corrected = naive - back.T @ cov[:, 1:, 1:] @ back
        scale = np.trace(naive, axis1=1, axis2=2)
        identified = np.linalg.eigvalsh(corrected)[:, 0] > SINGULAR * scale
        if not identified.all():  # move on all the same: other weights may identify the coefficients
            ridge = SINGULAR * scale[:, None, None] * np.eye(len(basis.origin))
            corrected = np.where(identified[:, None, None], corrected, naive + ridge)
        coef_step = np.linalg.solve(corrected, score[:, :, None])[:, :, 0]

        areas = kept.sum(axis=1)
        if self.lost_df is None:
            target = (_dot(kept * residual, residual) - sampling_total) / (areas - len(basis.origin))
        else:  # Newton's step on the reciprocal of (3.9), which is nearly linear
            total, df = _dot(weighted, residual), areas - self.lost_df
            slope = _dot(weighted, weighted if level is None else weighted * level)
            target = sigma2 + (total - df) * total / (df * slope + 1e-300)
        sigma2_step = np.maximum(target, 0.0) - sigma2
        precision = weight.sum(axis=1) if level is None else _dot(weight, level)
        scaled = np.column_stack(
            [
                coef_step * np.sqrt(np.diagonal(naive, axis1=1, axis2=2)),
                sigma2_step * precision / np.sqrt(2 * areas),
            ]
        )
        return np.column_stack([coef_step, sigma2_step]), scaled, identified

    @cached_property
    def _basis(self) -> _Basis:
        Z, triangle = np.linalg.qr(self.X)
        inverse = np.linalg.inv(triangle)
        origin = inverse @ (Z.T @ self.y)
        residual = self.y - self.X @ origin
        own = np.diagonal(self.cov, axis1=1, axis2=2) @ self.contrast(origin[None])[0] ** 2
        typical = np.median(own[own > 0]) if own.any() else np.var(self.y)
        floor = FLOOR * np.where(own > 0, own, typical or 1.0)
        runaway = 1e6 * float(np.linalg.norm(residual) + np.sqrt(floor.sum()))
        return _Basis(Z, triangle, inverse, origin, residual, floor, runaway)


@dataclass(frozen=True)
class _Basis:
    """Orthonormal terms, with least squares as the origin, so that units and collinearity cost no digits."""

    Z: Array
    triangle: Array
    inverse: Array
    origin: Array
    residual: Array
    floor: Array
    runaway: float

    def coef(self, position: Array) -> Array:
        return self.origin + position @ self.inverse.T


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("rh,rh->r", left, right)
