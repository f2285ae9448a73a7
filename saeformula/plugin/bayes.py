"""What Bayesian backends share, so that each holds only its sampler.

A backend calls `prepare`, samples the `Problem` that it returns, and hands its `Draws` to `summarize`.
"""

from ..models.bayes_marginal import Marginal
from ..models.bayes_options import DRAWS, Options, UnmatchedOptions
from ..models.bayes_problem import Problem, prepare
from ..models.likelihoods import CONSTANT_CV, NORMAL, POISSON, STUDENT
from ..models.priors import sigma_log_prior
from ..results.posterior import summarize
from ..results.posterior_areas import Draws
from ..results.posterior_convergence import convergence

__all__ = [
    "CONSTANT_CV",
    "DRAWS",
    "NORMAL",
    "POISSON",
    "STUDENT",
    "Draws",
    "Marginal",
    "Options",
    "Problem",
    "UnmatchedOptions",
    "convergence",
    "prepare",
    "sigma_log_prior",
    "summarize",
]
