"""Run emcee on (coef, log σ).

No move here looks at another walker, so each walker is a Markov chain of its own. Many short ones advance together,
which is what makes a step cheap, and each reported chain is its own set of walkers, end to end. The chains are thus
independent, as R-hat needs.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from saeformula.plugin import track

from .mixture import Student
from .target import Target
from .tuning import MOST_THINNING, Pilot, tune

_WALKERS = 200  # in a chain, at most
_SHORT_WALK, _LONG_WALK = 5, 20  # kept draws of a walker, when the proposal is good and when it is not
_AUTOCORRELATION = 0.3  # between kept draws; at 0.3 they are worth about half as many independent ones


def sample(
    target: Target, chains: int, draws: int, rng: np.random.Generator, progress: bool | None
) -> tuple[np.ndarray, int]:
    """chains × draws points, chain by chain, and the number of steps between them."""
    import emcee

    pilot = tune(target, rng)
    thin = pilot.thinning()
    walkers = min(math.ceil(draws / (_SHORT_WALK if thin <= 3 else _LONG_WALK)), _WALKERS)
    length = math.ceil(draws / walkers)
    start = pilot.resample(chains * walkers, rng)
    state = emcee.State(pilot.points[start], log_prob=pilot.log_density[start])
    while True:
        sampler = _sampler(target, pilot, state.coords, rng, local=thin > 8)
        burn = 2 if thin > 8 else 1
        steps = sampler.sample(
            state, iterations=burn + length, thin_by=thin, store=False, skip_initial_state_check=True
        )
        visited = []
        for state in track(steps, "Sampling", total=burn + length, show=progress):
            visited.append(state.coords.copy())
        walks = np.stack(visited[burn:], axis=1)
        if thin >= MOST_THINNING or not _sticky(walks):
            points = walks.reshape(chains, walkers * length, -1)[:, :draws]
            return points.reshape(chains * draws, -1), thin
        thin = min(3 * thin, MOST_THINNING)


def _sampler(
    target: Target, pilot: Pilot, coords: np.ndarray, rng: np.random.Generator, *, local: bool
) -> Any:
    """With `local`, a third of the moves are a random walk, which frees a walker that the proposal has left stuck."""
    import emcee

    def independent(current: np.ndarray, _: object) -> tuple[np.ndarray, np.ndarray]:
        proposed = pilot.proposal.draw(len(current), rng)
        there, here = np.split(pilot.proposal.log_density(np.concatenate([proposed, current])), 2)
        return proposed, here - there

    moves = [(emcee.moves.MHMove(independent), 2.0)]
    if local:
        spread = Student.around(np.concatenate([coords, pilot.points[np.argsort(pilot.weights)[-200:]]]))

        def nearby(current: np.ndarray, _: object) -> tuple[np.ndarray, np.ndarray]:
            scale = np.exp(rng.uniform(-2.5, 1, (len(current), 1))) / math.sqrt(current.shape[1])
            return current + scale * (spread.draw(len(current), rng) - spread.centre), np.zeros(len(current))

        moves.append((emcee.moves.MHMove(nearby), 1.0))
    # emcee copies numpy's global random state unless its store already holds one.
    store = emcee.backends.Backend()
    store.reset(*coords.shape)
    store.random_state = np.random.RandomState(rng.integers(2**32, size=4)).get_state()
    return emcee.EnsembleSampler(
        *coords.shape, target.log_density, moves=moves, backend=store, vectorize=True
    )


def _sticky(walks: np.ndarray) -> bool:
    """Whether any parameter, or its distance from the mean, is clearly more autocorrelated than planned."""
    centred = walks - walks.mean(axis=(0, 1))
    values = np.concatenate([centred, np.abs(centred) - np.abs(centred).mean(axis=(0, 1))], axis=2)
    lagged = (values[:, 1:] * values[:, :-1]).mean(axis=(0, 1))
    allowed = _AUTOCORRELATION + 1 / math.sqrt(walks[..., 0].size)
    return bool((lagged >= allowed * (values**2).mean(axis=(0, 1))).any())
