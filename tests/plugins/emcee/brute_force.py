"""The Bayesian models on dense grids, written from their definitions with scipy.stats."""

import numpy as np
from scipy import special, stats

MODELS = {
    "normal": {"backend": "emcee"},
    "matched_log": {"backend": "emcee", "sampling_link": "log"},
    "log": {"linking_link": "log"},
    "logit": {"linking_link": "logit"},
    "constant_cv": {"linking_link": "log", "variance_model": "constant_cv"},
    "estimated": {"linking_link": "log", "variance_model": "estimated", "df": 3},
    "normal_poisson": {"family": "normal_poisson"},
    "poisson_lognormal": {"family": "poisson_lognormal"},
}


def weights(grid):
    """The trapezoid rule's."""
    return np.convolve(np.diff(grid), [0.5, 0.5])


def given_eta(model, eta, y, se, expected=1.0):
    """p(y | η), and the first two moments of θ given η and y, along a grid of η."""
    theta = {"normal": eta, "logit": special.expit(eta)}.get(model, np.exp(np.clip(eta, -200, 200)))
    if model == "normal_poisson":
        counts = np.arange(max(0, int(y - 9 * se) - 3), max(y, 0) + 9 * se + 4)
        joint = stats.norm.pdf(y, counts, se) * stats.poisson.pmf(counts, theta[:, None])
        total = joint.sum(axis=1)
        return total, *(joint @ counts**power / np.maximum(total, 1e-300) for power in (1, 2))
    if model == "poisson_lognormal":
        error = np.linspace(-7, 7, 281)
        mean = theta[:, None] * np.exp(error * se / expected)
        density = np.exp(y * np.log(mean) - mean - special.gammaln(y + 1)) @ (
            stats.norm.pdf(error) * weights(error)
        )
    elif model == "matched_log":
        density = stats.lognorm.pdf(y, se / y, scale=theta)
    elif model == "constant_cv":
        density = stats.norm.pdf(y, theta, theta * se / abs(y))
    elif model == "estimated":
        density = stats.t.pdf(y, 3, theta, se)
    else:
        density = stats.norm.pdf(y, theta, se)
    return density, theta, theta**2


def posterior(model, y, se, eta, intercepts, sigmas, log_prior):
    """Each area's posterior mean and sd, and the posterior over intercepts × sigmas, for a model with no covariate."""
    with np.errstate(all="ignore"):
        parts = np.array([given_eta(model, eta, *area) for area in zip(y, se, strict=True)])
    density = parts[:, 0]
    integrands = np.concatenate([density, density * parts[:, 1], density * parts[:, 2]]).T
    integrals = []
    for sigma in sigmas:
        kernel = np.exp(-0.5 * np.minimum(((eta - intercepts[:, None]) / sigma) ** 2, 1200)) * weights(eta)
        integrals.append(kernel / kernel.sum(axis=1, keepdims=True) @ integrands)
    marginal, first, second = np.split(np.maximum(np.stack(integrals, axis=1), -np.inf), 3, axis=2)
    marginal = np.maximum(marginal, 1e-300)
    log_mass = np.log(marginal).sum(axis=2) + log_prior(intercepts[:, None], sigmas)
    mass = np.exp(log_mass - log_mass.max()) * np.outer(weights(intercepts), weights(sigmas))
    mass /= mass.sum()
    mean, square = (np.einsum("bs,bsi->i", mass, moment / marginal) for moment in (first, second))
    return mean, np.sqrt(square - mean**2), mass
