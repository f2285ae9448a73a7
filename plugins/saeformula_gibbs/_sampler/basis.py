"""The coordinates in which the coefficients are sampled."""

from dataclasses import dataclass

import numpy as np

from .records import Floats


@dataclass(frozen=True)
class Basis:
    """The model's coefficients are `origin + matrix @ coef`, for the sampler's `coef`."""

    origin: Floats
    matrix: Floats
    prior_mean: Floats
    prior_precision: Floats


def choose_basis(X: Floats, mean: Floats, precision: Floats, residual: Floats, noise: Floats) -> Basis:
    """Make X's columns orthonormal and a normal prior's precision diagonal, both at once.

    The origin is a rough fit to `residual`, whose variances are `noise`. Sums of squares about it keep their
    digits when the response is far from zero.
    """
    if not X.shape[1]:
        return Basis(mean, precision, mean, mean)
    triangle = np.linalg.qr(X, mode="r")
    inverse = np.linalg.inv(triangle)
    values, vectors = np.linalg.eigh(inverse.T @ precision @ inverse)
    observed = np.isfinite(noise)
    typical = np.median(noise[observed]) or 1.0
    root_weight = np.sqrt(typical / (typical + noise[observed]))
    origin = np.linalg.lstsq(X[observed] * root_weight[:, None], residual[observed] * root_weight)[0]
    return Basis(origin, inverse @ vectors, vectors.T @ triangle @ (mean - origin), np.maximum(values, 0))
