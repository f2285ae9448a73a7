"""From the problem that the Bayesian backends share to the arrays that this sampler works on."""

from dataclasses import dataclass

import numpy as np

from saeformula.plugin import bayes
from saeformula.priors import Beta

from ._adjacency import symmetric_weights
from ._sampler import likelihoods
from ._sampler.basis import Basis, choose_basis
from ._sampler.graph import build_graph, no_graph
from ._sampler.records import Floats, Observations, Regression
from ._sampler.warm_up import Target

MIXING_PRIOR = Beta(1, 1)

_LINKS = {"log": likelihoods.LOG, "logit": likelihoods.LOGIT}
_KINDS = {
    bayes.NORMAL: likelihoods.KNOWN,
    bayes.CONSTANT_CV: likelihoods.CONSTANT_CV,
    bayes.STUDENT: likelihoods.STUDENT,
    bayes.POISSON: likelihoods.POISSON,
}


@dataclass(frozen=True)
class Posed:
    """The sampler's target, and the way back from its coefficients and its order of the areas."""

    target: Target
    basis: Basis
    position: np.ndarray


def pose(problem: bayes.Problem) -> Posed:
    model = problem.model
    if model.neighbors is None:
        graph, order = no_graph(), np.arange(len(problem.y))
    else:
        graph, order = build_graph(symmetric_weights(model))

    def ordered(values: np.ndarray) -> Floats:
        return np.array(values[order], dtype=float)

    kind, link = codes(problem)
    counts = kind in (likelihoods.POISSON, likelihoods.NORMAL_POISSON)
    extra = np.where(problem.observed & (kind == likelihoods.POISSON), problem.var, 0.0)
    noise = (
        problem.var if problem.on_link_scale else np.where(counts | (problem.var > 0), problem.width**2, 0)
    )
    noise = np.where(problem.observed, noise, np.inf)
    basis = choose_basis(
        problem.X, problem.coef_mean, problem.coef_precision, problem.start - problem.offset, noise + extra
    )
    mixing = (problem.options.priors or {}).get("mixing", MIXING_PRIOR)
    regression = Regression(
        offset=ordered(problem.offset + problem.X @ basis.origin),
        columns=np.array((problem.X @ basis.matrix)[order].T, order="C"),
        coef_mean=basis.prior_mean,
        coef_precision=basis.prior_precision,
        sigma_prior=np.array(problem.sigma_prior, dtype=float),
        mixing_prior=np.array([mixing.a, mixing.b]),
    )
    data = Observations(kind, link, *map(ordered, (problem.y, problem.var, problem.df, extra)))
    target = Target(data, regression, graph, ordered(problem.start), ordered(noise))
    return Posed(target, basis, np.argsort(order))


def codes(problem: bayes.Problem) -> tuple[int, int]:
    """The compiled likelihood's kind and link."""
    if problem.on_link_scale:
        return likelihoods.NORMAL, likelihoods.LOG
    kind = likelihoods.NORMAL_POISSON if problem.latent_count else _KINDS[problem.likelihood]
    return kind, _LINKS[problem.model.linking_link.name]
