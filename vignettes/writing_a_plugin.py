# %% [markdown]
# # Writing a plugin
#
# *My office has published James-Stein estimates for years. Can I run that estimator through saeformula, to get its
# checks and reports, and see whether the MSE that we quote is honest?*
#
# With equal sampling variances $\psi$, the estimator shrinks each direct estimate toward the least squares fit by
# $B = (m - p - 2) \psi / S$, where $S$ is the residual sum of squares. Morris (1983) gives its MSE. A backend is a
# function from the checked model to `Estimates`.

# %%
import os
from dataclasses import dataclass

import numpy as np
import pandas as pd

import saeformula as sae
from saeformula.plugin import AreaModel, Backend, Estimates, Family, check_backend


@dataclass(frozen=True)
class Options:
    naive: bool = False  # leave out the cost of estimating the parameters


def james_stein(model: AreaModel, options: Options) -> Estimates:
    sampled = model.sampled
    X, y, psi = model.X[sampled], (model.y - model.offset)[sampled], model.var[sampled][0]
    inverse = np.linalg.inv(X.T @ X)
    coef = inverse @ X.T @ y
    freedom = len(y) - len(coef) - 2
    shrinkage = min(freedom * psi / np.sum((y - X @ coef) ** 2), freedom / (freedom + 2))

    synthetic = model.offset + model.X @ coef
    residual = np.where(sampled, model.y - synthetic, 0)
    B = np.where(sampled, shrinkage, 1)
    sigma2 = psi / shrinkage - psi
    leverage = np.einsum("ij,jk,ik->i", model.X, inverse, model.X)
    extra = B**2 * ((psi + sigma2) * leverage + 2 / freedom * residual**2)
    return Estimates(
        estimate=synthetic + (1 - B) * residual,
        mse=B * sigma2 + (0 if options.naive else extra),
        synthetic=synthetic,
        direct_weight=1 - B,
        coef=coef,
        parameters={"sigma2": sigma2},
    )


# %% [markdown]
# The core has already refused missing values, repeated areas and collinear terms. `supports` refuses what is special
# to this estimator, so that it never gives a number that it cannot stand behind.


# %%
def supports(model: AreaModel, options: Options) -> str | None:
    if model.linking_link.name != "identity" or model.sampling_link.name != "identity":
        return "it has only the identity link"
    if np.ptp(model.var[model.sampled]) > 0:
        return "it needs equal sampling variances"
    return None if model.sampled.sum() > len(model.terms) + 2 else "it needs more sampled areas"


family = Family("james_stein", level="area", backends=("morris",))
backend = Backend("morris", "james_stein", james_stein, Options, supports)

milk = sae.datasets.load("milk")
check_backend(backend, "y ~ C(major_area) | area", milk, family=family, se=0.14)
sae.register(family)
sae.register(backend)
print(sae.fit("y ~ C(major_area) | area", milk, se=0.14, family="james_stein").sae.summary())

# %% [markdown]
# `check_backend` shows that the plumbing is right. Only a simulation with known truth shows whether the MSE is.

# %%
rng = np.random.default_rng(1)
x, rows = np.linspace(-1, 1, 20), []
for _ in range(50 if os.environ.get("SAE_QUICK") else 2000):
    truth = 10 + x + rng.normal(size=20)
    table = pd.DataFrame({"area": range(20), "x": x, "y": truth + rng.normal(size=20)})
    for name, naive in (("naive", True), ("Morris", False)):
        fit = sae.fit("y ~ x | area", table, var=1, family="james_stein", naive=naive)
        covered = (fit["lower"] < truth) & (truth < fit["upper"])
        rows.append(
            (
                name,
                fit["mse"].values.mean(),
                np.mean((fit["estimate"].values - truth) ** 2),
                covered.values.mean(),
            )
        )
print(pd.DataFrame(rows, columns=["mse", "stated", "true", "coverage"]).groupby("mse").mean().round(3))

# %% [markdown]
# The naive MSE is too small, and its 95% intervals cover too little; Morris's is close to the truth. To share the
# plugin, give it [two entry points](../plugins.md#ship-it). It then works from the command line too, with `--naive` as
# a flag.
