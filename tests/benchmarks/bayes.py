"""The emcee backend beside JAGS and nutpie, on the unmatched log model with four coefficients.

The figure is the smallest bulk effective sample size, over the coefficients, σ and every area, per second on one core.
Ours counts the whole call to `fit`. The peers' counts warm-up and sampling, but not compilation. Each ratio
is the median of five rounds with new seeds, in which the samplers take turns, since one chain's figure is noisy.
"""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import saeformula as sae
from saeformula.plugin import bayes

from .harness import Measure, absent, has_python, has_r, peak_gigabytes, peer_output, r_output, seconds

PRIORS = {"coef": sae.priors.Normal(0, 100), "sigma2": sae.priors.InverseGamma(0.5, 0.0005)}

JAGS = """
    suppressMessages(library(rjags))
    d <- read.csv("{folder}/data.csv")
    code <- "model {{
      for (i in 1:m) {{
        eta[i] ~ dnorm(inprod(X[i, ], coef), tau)
        theta[i] <- exp(eta[i])
        y[i] ~ dnorm(theta[i], precision[i])
      }}
      for (j in 1:4) {{ coef[j] ~ dnorm(0, 1e-4) }}
      tau ~ dgamma(0.5, 0.0005)
      sigma <- 1 / sqrt(tau)
    }}"
    data <- list(m = nrow(d), X = cbind(1, d$a, d$b, d$c), y = d$y, precision = 1 / d$se^2)
    start <- list(eta = log(pmax(d$y, d$se)), tau = 10, .RNG.name = "base::Mersenne-Twister", .RNG.seed = {seed})
    model <- jags.model(textConnection(code), data, start, n.adapt = 0, quiet = TRUE)
    spent <- system.time({{
      adapt(model, {warm}, end.adaptation = TRUE, progress.bar = "none")
      draws <- jags.samples(model, c("coef", "sigma", "theta"), {draws}, progress.bar = "none")
    }})[["elapsed"]]
    writeBin(as.vector(do.call(rbind, lapply(draws, function(x) matrix(x, ncol = {draws})))), "{folder}/draws")
    cat(spent)
"""

NUTPIE = """
    import time
    import numpy as np, nutpie, pandas as pd, pymc as pm
    d = pd.read_csv("{folder}/data.csv")
    X = np.column_stack([np.ones(len(d)), d[["a", "b", "c"]]])
    with pm.Model() as model:
        coef = pm.Normal("coef", 0, 100, shape=4)
        sigma = pm.Deterministic("sigma", pm.Gamma("tau", 0.5, 0.0005) ** -0.5)
        theta = pm.Deterministic("theta", pm.math.exp(X @ coef + sigma * pm.Normal("z", shape=len(d))))
        pm.Normal("y", theta, d["se"].values, observed=d["y"].values)
    start = {{"coef": np.array([2.0, 0, 0, 0]), "tau": 10.0}}
    compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set())
    began = time.perf_counter()
    trace = nutpie.sample(compiled, tune={warm}, draws={draws}, chains=1, cores=1, seed={seed}, progress_bar=False)
    spent = time.perf_counter() - began
    np.column_stack([trace.posterior[name].values[0] for name in ("coef", "sigma", "theta")]).tofile("{folder}/draws")
    print(spent)
"""


def table(areas):
    """CVs from 10% to 40%, and σ = 0.25."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(areas, 3))
    mean = np.exp(2 + X @ [0.3, -0.2, 0.1])
    se = mean * rng.uniform(0.1, 0.4, areas)
    y = mean * np.exp(0.25 * rng.normal(size=areas)) + se * rng.normal(size=areas)
    return pd.DataFrame(X, columns=list("abc")).assign(area=range(areas), y=y, se=se)


def fit(data, seed=0, **options):
    return sae.fit(
        "y ~ a + b + c | area", data, se="se", linking_link="log", priors=PRIORS, seed=seed, **options
    )


def ours(data, seeds):
    fit(table(50))
    rates = []
    for seed in seeds:
        start = time.perf_counter()
        posterior = fit(data, seed)["posterior"]
        spent = time.perf_counter() - start
        draws = np.dstack([posterior[name].values for name in ("coef", "sigma", "theta")])
        rates.append(bayes.convergence(draws)[1].min() / spent)
    return statistics.median(rates)


def peer(output, code, data, draws, seed):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        spent = float(output(code.format(folder=folder, warm=400, draws=draws, seed=seed)).split()[-1])
        return bayes.convergence(np.fromfile(Path(folder) / "draws").reshape(1, draws, -1))[1].min() / spent


def run():
    peers = {"JAGS": (r_output, JAGS), "nutpie": (peer_output, NUTPIE)}
    installed = {"JAGS": has_r("rjags"), "nutpie": has_python("nutpie", "pymc")}
    for areas, repeats, over_jags, draws in ((50, 5, 10, 10_000), (3000, 1, 50, 2500)):
        data, where = table(areas), f"unmatched log model, {areas:,} areas"
        rates = pd.DataFrame(
            {"ours": ours(data, range(seed * repeats, (seed + 1) * repeats))}
            | {name: peer(*peers[name], data, draws, seed) for name in peers if installed[name]}
            for seed in range(1, 6)
        )
        yield Measure(f"{where}: effective draws a second", rates["ours"].median(), unit="/s")
        for name, target in (("JAGS", over_jags), ("nutpie", 3)):
            if not installed[name]:
                yield absent(f"{where}: against {name}", name)
                continue
            ratios = rates["ours"] / rates[name]
            note = (
                f"{name}: {rates[name].median():,.0f}/s; rounds from {ratios.min():.1f} to {ratios.max():.1f}"
            )
            yield Measure(f"{where}: against {name}", ratios.median(), at_least=target, note=note)

    small, large = (seconds(lambda data=data: fit(data), repeats=1) for data in (table(300), table(3000)))
    yield Measure("unmatched log model: time at 3,000 areas over time at 300", large / small, at_most=15)
    memory = peak_gigabytes(
        "from tests.benchmarks.bayes import fit, table; fit(table(85_000), keep_draws=False)"
    )
    yield Measure("unmatched log model, 85,000 areas, keep_draws=False: memory", memory, unit="GB", at_most=2)
