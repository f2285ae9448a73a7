"""When a run is long enough."""

import numpy as np

from saeformula.plugin import bayes

from ._sampler.storage import AreaDraws, Samples

EFFECTIVE = 1100  # a tenth above the 1,000 that is promised, since the estimate of it is noisy
_RHAT = 1.008
_FEWEST_TO_JUDGE = 400  # draws in all
_BATCH = 20
_WATCHED = 3
_CELLS = 500_000


def long_enough(samples: Samples, coef: np.ndarray, free: np.ndarray) -> bool:
    """Whether the parameters and the slowest areas all have a large effective sample size and a small R-hat.

    `free` marks the areas whose value is not known. A run that keeps fewer draws than the default is
    held to the same share of them.
    """
    chains, draws = samples.hyper.shape[:2]
    if chains * draws < _FEWEST_TO_JUDGE or draws < 2 * _BATCH:
        return True
    share = min(chains * draws / (4 * bayes.DRAWS), 1)
    slack = max(bayes.DRAWS / draws, 1)
    areas = samples.eta.read(_slowest(samples.eta, free))
    rhat, ess = bayes.convergence(np.dstack([samples.hyper, coef, areas]))
    return bool(ess.min() >= share * EFFECTIVE and rhat.max() - 1 <= (_RHAT - 1) * slack)


def _slowest(eta: AreaDraws, free: np.ndarray) -> np.ndarray:
    """The areas whose draws are most alike from one to the next, and within batches."""
    chains, draws, areas = eta.shape
    scores, step = np.zeros((2, areas)), max(_CELLS // (chains * draws), 1)
    for first in range(0, areas, step):
        block = slice(first, first + step)
        x = eta.read(block)
        x -= x.mean(axis=(0, 1))
        squares = np.einsum("cda,cda->a", x, x)
        batches = x[:, : draws - draws % _BATCH].reshape(chains, -1, _BATCH, x.shape[2]).sum(axis=2)
        scores[:, block] = np.einsum("cda,cda->a", x[:, 1:], x[:, :-1]), (batches**2).sum(axis=(0, 1))
        scores[:, block] /= np.where(free[block] & (squares > 0), squares, np.inf)
    worst = np.unique(np.argsort(-scores, axis=1)[:, :_WATCHED])
    return worst[scores[1, worst] > 0]
