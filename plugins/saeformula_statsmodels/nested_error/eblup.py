"""The EBLUP of finite-population area means (Battese, Harter & Fuller 1988), and its MSE."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .components import Fitted, Floats, Ints, Layout


@dataclass(frozen=True)
class Eblup:
    """Predicts area means from a sample's layout, and the areas' covariate means and sizes."""

    layout: Layout
    X_mean: Floats
    size: Floats

    def weight(self, fitted: Fitted) -> Floats:
        """The share of the mean residual that is kept: all for sampled units, and gamma for the others."""
        fraction = self.layout.n / self.size
        return fraction + (1 - fraction) * fitted.gamma(self.layout.n)

    def predict(self, fitted: Fitted) -> Floats:
        return fitted.coef @ self.X_mean.T + self.weight(fitted) * fitted.residual

    def analytic_mse(self, fitted: Fitted) -> Floats:
        """g1 + g2 + 2 g3 for the units outside the sample, plus their own errors (Prasad & Rao 1990).

        Where the variance estimates are biased, g1 is corrected for it (Datta & Lahiri 2000).
        """
        n, outside = self.layout.n, 1 - self.layout.n / self.size
        # In units of the unit variance, whose fourth power could overflow.
        ratio = float(fitted.sigma2 / fitted.sigma2_unit)
        coef_cov = self.layout.coef_cov(fitted) / fitted.sigma2_unit
        kept = 1 / (1 + n * ratio)
        cov = _variance_cov(n, kept)

        g1 = outside**2 * ratio * kept + outside / self.size
        lever = self.X_mean - self.weight(fitted)[:, None] * self.layout.X_mean
        g2 = ((lever @ coef_cov) * lever).sum(axis=1)
        g3 = outside**2 * n * kept**3 * (cov[0, 0] - 2 * ratio * cov[0, 1] + ratio**2 * cov[1, 1])
        bias = cov @ self._score_bias(ratio, kept, coef_cov)
        excess = (outside * kept) ** 2 * (bias[0] + n * ratio**2 * bias[1]) + outside / self.size * bias[1]
        return fitted.sigma2_unit * (np.maximum(g1 + g3 - excess, 0) + g2 + g3)

    def _score_bias(self, ratio: float, kept: Floats, coef_cov: Floats) -> Floats:
        """The expected score for (sigma2, sigma2_unit), which is 0 under REML."""
        layout = self.layout
        if layout.method == "adjusted_reml":
            return np.array([1 / ratio, -1])
        if layout.method == "reml":
            return np.zeros(2)
        leverage = layout.n * kept**2 * ((layout.X_mean @ coef_cov) * layout.X_mean).sum(axis=1)
        deviation = layout.X - layout.X_mean[layout.area]
        return (
            -np.array([layout.n @ leverage, leverage.sum() + ((deviation @ coef_cov) * deviation).sum()]) / 2
        )

    def bootstrap_errors(self, fitted: Fitted, count: int, rng: np.random.Generator) -> Floats:
        """Errors in `count` populations drawn from the fitted model (González-Manteiga et al. 2008).

        The errors do not depend on the coefficients, which are therefore 0 here. The units outside the sample
        matter only through the sum of their errors, which is drawn whole.
        """
        layout, spread = self.layout, np.sqrt(fitted.sigma2_unit)
        effects = np.sqrt(fitted.sigma2) * rng.standard_normal((count, len(layout.n)))
        errors = spread * rng.standard_normal((count, len(layout.X)))
        others = spread * np.sqrt(self.size - layout.n) * rng.standard_normal(effects.shape)
        truth = effects + (layout.n * layout.means(errors) + others) / self.size
        error = self.predict(layout.fit(errors + effects[:, layout.area])) - truth
        return np.where(self.size > layout.n, error, 0.0)


def _variance_cov(n: Ints, kept: Floats) -> Floats:
    """The inverse information of (sigma2, sigma2_unit), in units of the latter; kept is 1 - gamma."""
    between, mixed = (n**2 * kept**2).sum(), (n * kept**2).sum()
    within = (n - 1 + kept**2).sum()  # an unsampled area adds -1 + 1
    return 2 * np.linalg.inv([[between, mixed], [mixed, within]])


def inverse_df(n: Ints, size: Floats, fitted: Fitted) -> Floats:
    """One over Satterthwaite's degrees of freedom for the MSE of an area's mean, whose sigma2 is estimated.

    The coefficients' share of the MSE is taken as that of an intercept. The approximation overshoots as sigma2
    nears 0, where its estimate is cut off, so the degrees of freedom stop at 10.
    """
    ratio, outside = float(fitted.sigma2 / fitted.sigma2_unit), np.maximum(1 - n / size, 1e-9)
    kept = 1 / (1 + n * ratio)
    spread = _variance_cov(n, kept)[0, 0]
    mse = ratio * kept + kept**2 / (n @ kept) + n * kept**3 * spread + 1 / (outside * size)
    return np.minimum(kept**4 * spread / (2 * mse**2), 1 / 10)
