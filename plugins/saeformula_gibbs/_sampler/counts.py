"""The latent counts of the normal-Poisson model, which the chain itself sums out."""

import math

from numpy.random import Generator

from .compiling import inner, kernel
from .likelihoods import peak_count
from .records import Floats


@kernel
def draw_counts(y: Floats, var: Floats, eta: Floats, rng: Generator) -> None:
    """Replace each eta (draws x areas) by a count from its distribution given eta and the direct estimate.

    That is Poisson(k | exp(eta)) N(y | k, var), from Trevisani & Torelli (4) and (5); `var` must be positive.
    """
    for draw in range(eta.shape[0]):
        for i in range(y.size):
            eta[draw, i] = _draw_count(y[i], var[i], eta[draw, i], rng)


@inner
def _draw_count(y: float, var: float, eta: float, rng: Generator) -> float:
    """Rejection from a flat top with geometric tails, which covers any log-concave distribution."""
    x = peak_count(y, var, eta)
    mode = x // 1.0
    if _log_step(y, var, eta, mode) > 0.0:
        mode += 1.0
    elif mode > 0.0 and _log_step(y, var, eta, mode - 1.0) < 0.0:
        mode -= 1.0
    reach = 1.0 + math.sqrt(x * var / (x + var)) // 1.0
    low, high = max(mode - reach, -1.0), mode + reach  # the tails start here
    base = math.lgamma(mode + 1.0)

    right_top = _log_ratio(y, var, eta, high, mode, base)
    right_decay = -_log_step(y, var, eta, high)
    right = math.exp(right_top) / -math.expm1(-right_decay)
    left_top, left_decay, left = 0.0, 0.0, 0.0
    if low >= 0.0:
        left_top = _log_ratio(y, var, eta, low, mode, base)
        left_decay = _log_step(y, var, eta, low - 1.0) if low > 0.0 else math.inf
        left = math.exp(left_top) / -math.expm1(-left_decay)
    flat = high - low - 1.0

    for _ in range(1000):  # most tries succeed, unless floats no longer tell neighbouring counts apart
        u = rng.random() * (flat + right + left)
        if u < flat:
            k, envelope = low + 1.0 + u // 1.0, 0.0
        else:
            decay = right_decay if u < flat + right else left_decay
            steps = (rng.standard_exponential() / decay) // 1.0
            k, envelope = (high + steps, right_top) if u < flat + right else (low - steps, left_top)
            envelope -= steps * decay if steps > 0.0 else 0.0
        if k >= 0.0 and _log_ratio(y, var, eta, k, mode, base) - envelope >= -rng.standard_exponential():
            return k
    return mode


@inner
def _log_step(y: float, var: float, eta: float, k: float) -> float:
    """log p(k + 1) - log p(k)."""
    return eta - math.log(k + 1.0) - (k - y + 0.5) / var


@inner
def _log_ratio(y: float, var: float, eta: float, k: float, mode: float, base: float) -> float:
    """log p(k) - log p(mode), where `base` is log mode!."""
    return (k - mode) * (eta - (0.5 * (k + mode) - y) / var) - (math.lgamma(k + 1.0) - base)
