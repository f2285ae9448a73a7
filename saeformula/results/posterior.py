"""From a sampler's draws to `Estimates`, a block of areas at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..models.bayes_marginal import Marginal
from ..models.bayes_problem import Problem
from ..plugin.contracts import Estimates, Variable
from ..progress import track
from . import posterior_checks as checks
from .posterior_convergence import convergence
from .posterior_deviance import Deviance

_CELLS = 200_000  # areas × draws in a block
_WATCHED = 2  # areas whose R-hat and effective sample size are computed: those most autocorrelated


@dataclass(frozen=True, eq=False)
class Draws:
    """A sampler's output. Every array starts with the axes chain and draw.

    Attributes:
        coef: The coefficients of `Problem.X`.
        sigma: The standard deviation of the area effects.
        theta: Gives the draws of a slice of the areas, on the response's scale. It is called once for each block, in
            order, so they need never be in memory together.
        structured: For correlated effects, gives their correlated part in the same way.
        independent_sd: The standard deviation of the part that is then left, which the log-likelihood integrates out.
        parameters: Further scalar parameters.
        attrs: Further attributes of the result.
    """

    coef: np.ndarray
    sigma: np.ndarray
    theta: Callable[[slice], np.ndarray]
    structured: Callable[[slice], np.ndarray] | None = None
    independent_sd: np.ndarray | None = None
    parameters: Mapping[str, np.ndarray] = field(default_factory=dict)
    attrs: Mapping[str, str | int | float] = field(default_factory=dict)


def summarize(problem: Problem, draws: Draws, marginal: Marginal | None = None) -> Estimates:
    """The posterior summaries, groups and checks of a fit. A sampler that has made a `Marginal` can pass it on."""
    model, shape = problem.model, draws.sigma.shape
    marginal = marginal or Marginal(problem)
    areas = _Areas(problem, draws, marginal)
    step = max(_CELLS // draws.sigma.size, 1)
    for first in track(range(0, len(model.y), step), "Areas", show=model.progress):
        areas.add(slice(first, min(first + step, len(model.y))))
    estimate, mse, lower, median, upper = areas.summaries

    coef = draws.coef @ problem.basis.T
    scalars = {"sigma": draws.sigma, **draws.parameters}
    names = [*(f"the coefficient of {term}" for term in model.terms), *scalars]
    names += [f"area {model.areas[row]}" for _, row, _ in areas.watched]
    watched = [theta.reshape(shape) for _, _, theta in areas.watched]
    rhat, ess = convergence(np.dstack([coef, *scalars.values(), *watched]))
    checks.warn_if_unconverged(names, rhat, ess, shape[1])
    checks.warn_if_heavy_tailed(model, areas.heavy)

    posterior: dict[str, Variable] = {"coef": (("chain", "draw", "term"), coef)}
    posterior |= {name: (("chain", "draw"), value) for name, value in scalars.items()}
    groups = {"posterior": posterior, "sample_stats": areas.deviance.statistics(shape)}
    if problem.options.keep_draws:
        posterior["theta"] = (("chain", "draw", "area"), areas.theta.T.reshape(*shape, -1))
        log_likelihood = areas.log_likelihood.T.reshape(*shape, -1)
        groups["log_likelihood"] = {"direct": (("chain", "draw", "sampled_area"), log_likelihood)}
    means = {name: float(value.mean()) for name, value in draws.parameters.items()}
    return Estimates(
        estimate,
        mse,
        lower=lower,
        upper=upper,
        synthetic=problem.inverse_link(problem.offset + problem.X @ draws.coef.mean(axis=(0, 1))),
        direct_weight=None if draws.structured else _direct_weight(problem, draws.sigma, estimate),
        coef=coef.mean(axis=(0, 1)),
        coef_se=coef.std(axis=(0, 1), ddof=1),
        parameters={"sigma2": float(np.mean(draws.sigma**2)), **means},
        variables={"posterior_median": (("area",), median)},
        coords={"sampled_area": model.areas[areas.scored]} if problem.options.keep_draws else {},
        groups=groups,
        converged=bool(rhat.max() <= checks.LARGEST_RHAT),
        attrs={
            "priors": problem.priors,
            "max_rhat": float(rhat.max()),
            "min_ess": float(ess.min()),
            "deviance": areas.deviance.kind,
            **draws.attrs,
        },
    )


def _direct_weight(problem: Problem, sigma: np.ndarray, estimate: np.ndarray) -> np.ndarray | None:
    """The posterior mean of A / (A + var), with A the model's variance of θ; for a count, linearised at its estimate."""
    if not (problem.on_link_scale or problem.latent_count):
        return None
    spread = np.quantile(sigma, (np.arange(32) + 0.5) / 32)[:, None] ** 2
    if problem.latent_count:
        spread = spread * estimate**2 + estimate
    weight = 1 - problem.var / np.maximum(spread + problem.var, 1e-300)
    return np.where(problem.model.sampled, weight.mean(axis=0), 0.0)


class _Areas:
    """What is kept of each block of areas. Arrays here are areas × draws, the chains end to end."""

    def __init__(self, problem: Problem, draws: Draws, marginal: Marginal) -> None:
        self._problem, self._draws, self._marginal = problem, draws, marginal
        count, size = len(problem.y), draws.sigma.size
        self.scored = problem.model.sampled & problem.observed
        self.summaries = np.empty((5, count))
        self.heavy = np.zeros(count, dtype=bool)
        self.watched: list[tuple[float, int, np.ndarray]] = []
        self.deviance = Deviance(problem, marginal, size)
        kept = problem.options.keep_draws
        self.theta = np.empty((count * kept, size))
        self.log_likelihood = np.empty((self.scored.sum() * kept, size))

    def add(self, block: slice) -> None:
        problem, model = self._problem, self._problem.model
        rows = np.arange(block.start, block.stop)
        theta = _by_area(self._draws.theta(block))
        exact = model.var[block] == 0
        if exact.any():
            theta = np.where(exact[:, None], model.y[block, None], theta)

        mean = np.where(exact, model.y[block], theta.mean(axis=1))
        centred = theta - mean[:, None]
        squares = np.vecdot(centred, centred)
        variance = squares / (theta.shape[1] - 1)
        ordered = np.sort(theta, axis=1)
        tail = (1 - model.level) / 2
        self.summaries[:, block] = (
            mean,
            variance,
            *(self._quantile(ordered, q) for q in (tail, 0.5, 1 - tail)),
        )
        if model.linking_link.name == "log":
            rare_count = problem.latent_count & (ordered[:, -1] < 20)
            self.heavy[block] = checks.heavy_tailed(ordered, mean, variance) & ~rare_count

        correlation = np.vecdot(centred[:, 1:], centred[:, :-1]) / np.where(squares > 0, squares, 1)
        slowest = [i for i in np.argsort(-correlation)[:_WATCHED] if squares[i] > 0]
        self.watched += [(correlation[i], rows[i], theta[i].copy()) for i in slowest]
        self.watched = sorted(self.watched, key=lambda entry: -entry[0])[:_WATCHED]

        self.deviance.add(rows, theta, mean)
        if problem.options.keep_draws:
            self.theta[block] = theta
            self._add_log_likelihood(block)

    def _quantile(self, ordered: np.ndarray, probability: float) -> np.ndarray:
        """Interpolated as by `np.quantile`; but the quantile of a count is a count."""
        place = probability * (ordered.shape[1] - 1)
        if self._problem.latent_count:
            return ordered[:, round(place)]
        below = min(int(place), ordered.shape[1] - 2)
        return ordered[:, below] + (place - below) * (ordered[:, below + 1] - ordered[:, below])

    def _add_log_likelihood(self, block: slice) -> None:
        problem, draws, scored = self._problem, self._draws, self.scored[block]
        rows = block.start + np.flatnonzero(scored)
        if not len(rows):
            return
        mean = problem.X[rows] @ _by_area(draws.coef) + problem.offset[rows, None]
        if draws.structured is not None:
            mean += _by_area(draws.structured(block))[scored]
        sigma = draws.sigma if draws.independent_sd is None else draws.independent_sd
        first = np.count_nonzero(self.scored[: block.start])
        self.log_likelihood[first : first + len(rows)] = self._marginal.log_density(rows, mean, sigma.ravel())


def _by_area(draws: np.ndarray) -> np.ndarray:
    chains, length, columns = draws.shape
    return np.ascontiguousarray(draws.reshape(chains * length, columns).T, dtype=float)
