"""Regression on terms that are measured with error, solved for many subsets of the areas at once.

With residual r = y - x'b, whose variance is sigma2 + q(b), the estimating equations are

    sum w (x r + C b - c) = 0        and        sum w r^2 = areas - lost_df,

where w = 1 / (sigma2 + q(b)), C is the covariance of the terms' errors and c their covariance with the
response's. The first is Kim, Park & Kim's (3.4), (3.5) and (5.2), and Ybarra & Lohr's (2008) estimator. The
second is (3.9); with `lost_df=0` it is (3.8) or (3.12), multiplied through by the sum of the weights.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

MAX_STEPS = 300
NEWTON_STEPS = 6
MOST_PRODUCTS = 2**22  # of pairs of terms, kept in memory
TOLERANCE = 1e-9  # of the last step, in standard errors
NEWTON_TOLERANCE = 1e-5  # what such a step leaves is about a hundredth of it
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

    def sampling_variance(self, coef: Array, out: Array | None = None) -> Array:
        """q(b) of (3.2), as subsets x areas."""
        contrast = self.contrast(coef)
        pairs = (contrast[:, :, None] * contrast[:, None, :]).reshape(len(coef), -1)
        return np.matmul(pairs, self.cov.reshape(len(self.y), -1).T, out=out)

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
        duals = np.linalg.solve(basis.gram(weight[None])[0], back.T)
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

    def solve(self) -> Parameters:
        """Steps 1 to 4 on all the areas."""
        basis = self._basis
        state = np.zeros((1, self.X.shape[1] + 1))
        size = 1.0 if self.level is None else self.level(basis.origin[None], np.zeros(1)).mean()
        state[:, -1] = np.mean(basis.residual**2) / size
        return self._iterate(state, np.ones((1, len(self.y))), None)

    def solve_subsets(self, subsets: Iterable[Mask], full: Parameters) -> Parameters:
        """The same on each row of each block of `subsets`, starting from the `full` solution."""
        start = np.append((full.coef - self._basis.origin) @ self._basis.triangle.T, full.sigma2)
        newton = self._newton(start)
        parts = [
            self._iterate(np.tile(start, (len(keep), 1)), keep.astype(float), newton) for keep in subsets
        ]
        return Parameters(*(np.concatenate(field) for field in zip(*map(astuple, parts), strict=True)))

    def _newton(self, root: Array) -> Array | None:
        """The matrix that turns the plain step into Newton's near `root`, if the two are alike."""
        size = len(root)
        kept, work = np.ones((size, len(self.y))), np.empty((3, size, len(self.y)))
        step, unit, _ = self._step(root[None], kept[:1], work)
        nudge = 1e-4 / unit[0]
        jacobian = (step - self._step(root + np.diag(nudge), kept, work)[0]) / nudge[:, None]
        scaled = jacobian * unit / unit.T
        if np.linalg.norm(scaled - np.eye(size)) > 0.7:
            return None
        return np.linalg.inv(scaled) * unit.T / unit

    def _iterate(self, state: Array, kept: Array, newton: Array | None) -> Parameters:
        """A row of `state` holds the coefficients in the basis, then sigma2."""
        solved, rows = np.zeros(len(kept), dtype=bool), np.arange(len(kept))
        damping, before, work = np.ones(len(kept)), np.zeros_like(state), np.empty((3, *kept.shape))
        for count in range(MAX_STEPS):
            step, unit, identified = self._step(state[rows], kept, work)
            scaled = step * unit
            done = np.abs(scaled).max(axis=1) < TOLERANCE
            if newton is not None and count < NEWTON_STEPS:
                inside = state[rows, -1] + step[:, -1] > 0
                step = np.where(inside[:, None], step @ newton, step)
                done |= np.abs(scaled).max(axis=1) < NEWTON_TOLERANCE
            else:  # Aitken's relaxation: it stops the plain iteration from cycling, and hastens a slow one
                change = scaled - before
                pull = -_dot(before, change) / (_dot(change, change) + 1e-300)
                damping = np.clip(np.where(pull > 0, damping * pull, 1.0), 0.02, min(1.5, 30 / (count + 1)))
                step, before = step * np.where(done, 1.0, damping)[:, None], scaled
            solved[rows] = done & identified
            state[rows] += step
            state[:, -1] = np.maximum(state[:, -1], 0.0)
            going = ~done & (np.abs(state[rows, :-1]).max(axis=1) < self._basis.runaway)
            if not going.any():
                break
            if not going.all():
                rows, kept, damping, before = rows[going], kept[going], damping[going], before[going]
        return Parameters(self._basis.coef(state[:, :-1]), state[:, -1], solved)

    def _step(self, state: Array, kept: Array, work: Array) -> tuple[Array, Array, Mask]:
        """One pass of steps 2 and 3: the step, 1 / its standard errors, and where (3.5) is defined."""
        basis, subsets = self._basis, len(state)
        coef, sigma2 = basis.coef(state[:, :-1]), state[:, -1]
        level = None if self.level is None else self.level(coef, sigma2)
        weight, residual, weighted = work[:, :subsets]
        variance = self.sampling_variance(coef, out=weight)
        sampling_total = _dot(kept, variance) if self.lost_df is None else 0.0
        variance += sigma2[:, None] if level is None else sigma2[:, None] * level
        np.divide(kept, np.maximum(variance, basis.floor, out=variance), out=weight)
        np.matmul(np.column_stack([-state[:, :-1], np.ones(subsets)]), basis.stacked, out=residual)
        np.multiply(weight, residual, out=weighted)

        cov = (weight @ self.cov.reshape(len(self.y), -1)).reshape(subsets, *self.cov.shape[1:])
        back = basis.inverse[self.noisy]
        score = weighted @ basis.Z - np.einsum("rij,rj->ri", cov[:, 1:], self.contrast(coef)) @ back
        naive = basis.gram(weight)
        corrected = naive - np.einsum("ip,rij->rpj", back, cov[:, 1:, 1:]) @ back
        diagonal = np.diagonal(naive, axis1=1, axis2=2)
        ridge = SINGULAR * diagonal.sum(axis=1)[:, None, None] * np.eye(len(basis.origin))
        identified = _positive_definite(corrected - ridge)
        if not identified.all():  # move on all the same: other weights may identify the coefficients
            corrected = np.where(identified[:, None, None], corrected, naive + ridge)
        coef_step = np.linalg.solve(corrected, score[:, :, None])[:, :, 0]

        ones = np.ones(len(self.y))
        areas = kept @ ones
        if self.lost_df is None:
            target = (_dot(kept * residual, residual) - sampling_total) / (areas - len(basis.origin))
        else:  # Newton's step on the reciprocal of (3.9), which is nearly linear
            total, df = _dot(weighted, residual), areas - self.lost_df
            slope = _dot(weighted, weighted if level is None else weighted * level)
            target = sigma2 + (total - df) * total / (df * slope + 1e-300)
        precision = weight @ ones if level is None else _dot(weight, level)
        step = np.column_stack([coef_step, np.maximum(target, 0.0) - sigma2])
        return step, np.column_stack([np.sqrt(diagonal), precision / np.sqrt(2 * areas)]), identified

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

    @cached_property
    def stacked(self) -> Array:
        return np.vstack([self.Z.T, self.residual])

    def gram(self, weights: Array) -> Array:
        """Z'WZ for each row of `weights`."""
        areas, terms = self.Z.shape
        if areas * terms**2 > MOST_PRODUCTS:
            return np.stack([(self.stacked[:-1] * row) @ self.Z for row in weights])
        return (weights @ self._products).reshape(-1, terms, terms)

    @cached_property
    def _products(self) -> Array:
        return (self.Z[:, :, None] * self.Z[:, None, :]).reshape(len(self.Z), -1)


def _positive_definite(matrices: Array) -> Mask:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(matrices)[:, 0] > 0
    return np.ones(len(matrices), dtype=bool)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("rh,rh->r", left, right)
