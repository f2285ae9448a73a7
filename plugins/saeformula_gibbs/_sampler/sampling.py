"""A whole run: warm up, draw, and thin further until the draws are good enough."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from .storage import AreaDraws, Samples
from .warm_up import STAGES, Target, pieces, start, warm_up

MOST_THINNING = 128
# Past a thinning of 4, a run is not doubled beyond this many sweeps times `Target.cost`: some minutes.
_BUDGET = 1e9


@dataclass(frozen=True)
class Plan:
    """How much to draw, and how to tell that it is enough."""

    chains: int
    draws: int
    compact: bool
    enough: Callable[[Samples], bool]
    track: Callable[[Sequence[Any], str], Iterable[Any]]


def sample(target: Target, plan: Plan, rng: Generator) -> tuple[Samples, int]:
    """Returns the draws, and the number of sweeps from one to the next.

    The proposals are fixed once warm-up ends. From then on the chains share nothing.
    """
    rngs = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=(plan.chains, 2))]
    tuning, chains = start(target, rngs)
    for sweeps in plan.track(STAGES, "Warm-up"):
        tuning, pilot = warm_up(target, tuning, chains, rngs, sweeps)

    shape = plan.chains, plan.draws
    samples = Samples(
        hyper=np.empty((*shape, pilot[0].hyper.shape[1])),
        coef=np.empty((*shape, pilot[0].coef.shape[1])),
        eta=AreaDraws(*shape, np.concatenate([block.eta for block in pilot]), plan.compact),
        field=AreaDraws(*shape, np.concatenate([block.field for block in pilot]), plan.compact),
    )
    thin, first, cost = 1, 0, plan.chains * plan.draws * target.cost
    while True:
        calls = [
            (c, piece) for c in range(plan.chains) for piece in pieces(range(first, plan.draws), target, thin)
        ]
        for c, piece in plan.track(calls, "Sampling" if thin == 1 else f"Sampling, 1 in {thin}"):
            block, _ = target.run(tuning, chains[c], len(piece), thin, rngs[c])
            samples.hyper[c, piece.start : piece.stop] = block.hyper
            samples.coef[c, piece.start : piece.stop] = block.coef
            samples.eta.write(c, piece, block.eta)
            samples.field.write(c, piece, block.field)
        if thin >= MOST_THINNING or (thin >= 4 and 2 * thin * cost > _BUDGET) or plan.enough(samples):
            return samples, thin
        samples.halve()
        thin, first = 2 * thin, plan.draws // 2
