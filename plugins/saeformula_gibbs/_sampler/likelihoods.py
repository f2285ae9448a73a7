"""One area's log-likelihood, up to a constant, and its slope: compiled forms of the families' own."""

import math

from .compiling import inner

NORMAL, KNOWN, CONSTANT_CV, STUDENT, NORMAL_POISSON, POISSON = range(6)
LOG, LOGIT = range(2)

# From this conditional variance of the latent count on, its sum is taken by Laplace's method.
_WIDE = 25.0


@inner
def log_likelihood(kind: int, link: int, y: float, var: float, df: float, eta: float) -> tuple[float, float]:
    """You & Rao (4) and (13), with `var` the squared CV in the latter; Trevisani & Torelli (4) and (5).

    NORMAL never comes here, since it is its own stand-in.
    """
    if link == LOG:
        theta = math.exp(eta)
        derivative = theta
    else:
        theta = 1.0 / (1.0 + math.exp(-eta))
        derivative = theta * (1.0 - theta)
    error = y - theta
    if kind == KNOWN:
        score = error / var
        return -0.5 * error * score, score * derivative
    if kind == CONSTANT_CV:
        relative = error / theta
        score = (relative * y / (theta * var) - 1.0) / theta
        return -0.5 * relative * relative / var - math.log(theta), score * derivative
    if kind == STUDENT:
        score = (df + 1.0) * error / (df * var + error * error)
        return -0.5 * (df + 1.0) * math.log1p(error * error / (df * var)), score * derivative
    if kind == POISSON or var == 0.0:
        return y * eta - theta, error
    if not theta < math.inf:
        return -math.inf, 0.0
    log_sum, count = _sum_over_counts(y, var, eta)
    return log_sum - theta, count - theta


@inner
def _sum_over_counts(y: float, var: float, eta: float) -> tuple[float, float]:
    """Log of the sum over k of exp(k eta - (y - k)^2 / (2 var)) / k!, and the mean of k under those terms."""
    x = peak_count(y, var, eta)
    width = x * var / (x + var)
    if width >= _WIDE:
        k, share = x - 0.5, width / x
        peak = k * eta - x * math.log(x) + x - 0.5 * (y - k) * (y - k) / var
        second_order = (1.0 + share * share * (5.0 * share - 6.0)) / (24.0 * x)
        return peak + 0.5 * math.log(width) + second_order, k + 0.5 * share * share

    mode = x // 1.0
    decay = math.exp(-1.0 / var)
    total, moment = 1.0, mode
    k, term, ratio = mode, 1.0, math.exp(eta - (mode - y + 0.5) / var)
    while 1e-10 < term < math.inf:
        k += 1.0
        term *= ratio / k
        ratio *= decay
        total += term
        moment += term * k
    k, term, ratio = mode, 1.0, math.exp((mode - y - 0.5) / var - eta)
    while k > 0.0 and 1e-10 < term < math.inf:
        term *= ratio * k
        k -= 1.0
        ratio *= decay
        total += term
        moment += term * k
    peak = mode * eta - math.lgamma(mode + 1.0) - 0.5 * (y - mode) * (y - mode) / var
    return peak + math.log(total), moment / total


@inner
def peak_count(y: float, var: float, eta: float) -> float:
    """Where those terms peak, plus 1/2: the x with log x + x / var = eta + (y + 1/2) / var."""
    t = eta + (y + 0.5) / var - math.log(var)  # Newton's method on w + log w = t, for w = x / var
    if t < -30.0:
        return var * math.exp(t)
    w = t - math.log(t) if t > 1.0 else 1.0 / (1.0 + math.exp(-t))
    for _ in range(8):
        change = (t - w - math.log(w)) / (1.0 + w)
        w += w * change
        if abs(change) < 1e-7:
            break
    return var * w
