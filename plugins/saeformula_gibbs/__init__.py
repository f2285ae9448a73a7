"""Hierarchical Bayes by a compiled Gibbs and Metropolis sampler, with spatial (BYM2) effects."""

from functools import partial

from saeformula.plugin import AreaModel, Backend, Estimates

from ._options import Options, UnmatchedOptions, supports

__all__ = ["fay_herriot", "normal_poisson", "poisson_lognormal", "unmatched"]


def _fit(family: str, model: AreaModel, options: Options) -> Estimates:
    from ._fitting import fit

    return fit(family, model, options)


def _backend(family: str, options: type[Options] = Options) -> Backend:
    return Backend("gibbs", family, partial(_fit, family), options, partial(supports, family))


fay_herriot = _backend("fay_herriot")
unmatched = _backend("unmatched", UnmatchedOptions)
normal_poisson = _backend("normal_poisson")
poisson_lognormal = _backend("poisson_lognormal")
