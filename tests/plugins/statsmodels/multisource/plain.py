"""The paper read literally, one refit at a time: the oracle of the tests, and the benchmark's baseline."""

import numpy as np


def structure(x, y, va, vb, c, *, intercept=True, method="fh", start=None):
    """Steps 1 to 4 of section 3. Returns the intercept, the slope and the model variance."""
    slope, sigma2 = start or (1.0, 0.0)
    df = len(x) - 1 - intercept
    for _ in range(1000):
        w = 1 / (sigma2 + vb - 2 * slope * c + slope**2 * va)
        xw, yw = (w @ x / w.sum(), w @ y / w.sum()) if intercept else (0.0, 0.0)
        new_slope = w @ ((x - xw) * (y - yw) - c) / (w @ ((x - xw) ** 2 - va))  # (3.5), (5.2)
        squares = (y - yw - new_slope * (x - xw)) ** 2
        q = vb - 2 * new_slope * c + new_slope**2 * va
        w = 1 / (sigma2 + q)
        if method == "fh":
            new_sigma2 = max(sigma2 + (w @ squares - df) / (w**2 @ squares), 0.0)  # (3.9)
        else:
            new_sigma2 = max(w @ (squares - q) / w.sum(), 0.0)  # (3.8)
        if abs(new_slope / slope - 1) < 1e-10 and abs(new_sigma2 - sigma2) * w.mean() < 1e-10:
            return yw - new_slope * xw, new_slope, new_sigma2
        slope, sigma2 = new_slope, new_sigma2
    raise AssertionError("the plain iteration did not converge")


def gls(values, cov, parameters):
    """(2.7) for areas that have every source: the estimates, their variances, and the weights."""
    intercepts, slopes, sigma2 = np.array([(0.0, 1.0, 0.0), *parameters]).T
    solved = np.linalg.solve(cov + np.diag(sigma2), np.broadcast_to(slopes[:, None], (*values.shape, 1)))[
        ..., 0
    ]
    variance = 1 / (solved @ slopes)
    estimate = variance * np.sum(solved * (values - intercepts), axis=1)
    return estimate, variance, solved * slopes * variance[:, None]


def arrays(table, names=("a", "b", "census")):
    cov = np.zeros((len(table), len(names), len(names)))
    cov[:, 0, 0], cov[:, 1, 1] = table["var_a"], table["var_b"]
    cov[:, 0, 1] = cov[:, 1, 0] = table["cov_ab"]
    return table[list(names)].to_numpy(), cov


def parameters(values, cov, starts=None, **options):
    return [
        structure(
            values[:, 0], values[:, j], cov[:, 0, 0], cov[:, j, j], cov[:, 0, j],
            start=starts and starts[j - 1][1:], **options,
        )
        for j in range(1, values.shape[1])
    ]  # fmt: skip


def jackknife(values, cov, group=None, warm=False, **options):
    """Steps 1 to 3 of section 4: the estimates, their MSEs, and the parameters' standard errors."""
    group = np.arange(len(values)) if group is None else group
    count = group.max() + 1
    full = parameters(values, cov, **options)
    estimate, _, weights = gls(values, cov, full)
    spread, bias, squares = 0.0, 0.0, 0.0
    for deleted in range(count):
        kept = group != deleted
        refitted = parameters(values[kept], cov[kept], full if warm else None, **options)
        again, _, weights_again = gls(values, cov, refitted)
        spread += (again - estimate) ** 2
        bias += weights_again - weights
        squares += (np.array(refitted) - full) ** 2
    factor = (count - 1) / count
    with_survey = cov[:, 0] / [1.0, *(slope for _, slope, _ in full)]
    leading = np.sum((weights - factor * bias) * with_survey, axis=1)  # (4.2)
    return estimate, leading + factor * spread, np.sqrt(factor * squares)
