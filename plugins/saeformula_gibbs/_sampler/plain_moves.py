"""Moves of the parameters that owe nothing to the stand-ins, and so still work where those fit badly."""

import math

from numpy.random import Generator

from .approximation import approximate, evaluate, log_prior, predict, split_variance, standardize
from .area_moves import accepts, draw_eta
from .cholesky import dense_backward
from .compiling import inner
from .joint_moves import copy
from .records import Chain, Graph, Observations, Regression, Tuning


@inner
def draw_given_areas(
    data: Observations, regression: Regression, graph: Graph, tuning: Tuning, chain: Chain, rng: Generator
) -> None:
    """You & Rao's steps (ii) and (iii): coef, then sigma^2, given the areas. Not for use with neighbours.

    Under a prior that is not an inverse gamma, their draw of sigma^2 serves as a proposal.
    """
    at, new, point, eta = chain.approximation, chain.proposed_approximation, chain.point, chain.work[2]
    p, m = regression.columns.shape
    variance = split_variance(at.hyper)[0]
    for i in range(m):
        eta[i] = draw_eta(data.extra[i], variance, point.mean[i], point.latent[i], rng)
    for j in range(p):
        total = 0.0
        for i in range(m):
            total += regression.columns[j, i] * (eta[i] - regression.offset[i])
        precision = 1.0 / variance + regression.coef_precision[j]
        total = total / variance + regression.coef_precision[j] * regression.coef_mean[j]
        point.coef[j] = total / precision + rng.standard_normal() / math.sqrt(precision)
    predict(regression, point)

    shape, rate = max(0.5 * (regression.sigma_prior[0] - 1.0), 0.0), regression.sigma_prior[1]
    squares = 0.0
    for i in range(m):
        squares += (eta[i] - point.mean[i]) * (eta[i] - point.mean[i])
    proposal = (rate + 0.5 * squares) / rng.standard_gamma(shape + 0.5 * m)
    new.hyper[0] = 0.5 * math.log(proposal)
    ratio = log_prior(regression, new.hyper) + 2.0 * shape * new.hyper[0] + rate / proposal
    ratio -= log_prior(regression, at.hyper) + 2.0 * shape * at.hyper[0] + rate / variance
    if accepts(ratio, rng):
        approximate(data, regression, graph, tuning, new, chain.work)
        if new.log_density[0] > -math.inf:
            copy(new.buffer, at.buffer)
    standardize(graph, tuning, at, point, chain.work)


@inner
def shift_coef(
    data: Observations, regression: Regression, graph: Graph, tuning: Tuning, chain: Chain, rng: Generator
) -> None:
    """A random walk of coef with the area effects held fixed, on scales up to far beyond the usual one.

    It crosses the flat stretch that the likelihood has where the data cannot tell a small value from zero.
    """
    at, point, proposed, change = chain.approximation, chain.point, chain.proposed, chain.work[0]
    p, m = regression.columns.shape
    scale = math.exp(4.0 * rng.random()) / math.sqrt(p)
    for j in range(p):
        change[j] = scale * rng.standard_normal()
    dense_backward(at.coef_root, change)

    copy(point.buffer, proposed.buffer)
    ratio = 0.0
    for j in range(p):
        proposed.coef[j] += change[j]
        midway = point.coef[j] + 0.5 * change[j] - regression.coef_mean[j]
        ratio -= regression.coef_precision[j] * change[j] * midway
    predict(regression, proposed)
    variance = split_variance(at.hyper)[0]
    for i in range(m):
        shift = proposed.mean[i] - point.mean[i]
        if tuning.psi[i] > 0.0:
            proposed.latent[i] += shift
        else:
            ratio += shift * (point.latent[i] - point.mean[i] - 0.5 * shift) / variance
    evaluate(data, tuning, proposed)
    for i in range(m):
        ratio += proposed.log_likelihood[i] - point.log_likelihood[i]
    if accepts(ratio, rng):
        standardize(graph, tuning, at, proposed, chain.work)
        copy(proposed.buffer, point.buffer)
