# %% [markdown]
# # Is it safe to take logs of my direct estimates?
#
# A positive quantity is usually modelled on the log scale, and the easy way there is to take logs of the
# direct estimates. But an estimate that is unbiased is not unbiased after a logarithm. You & Rao proposed to
# leave the sampling model on the original scale and to take logs only in the regression: the *unmatched*
# model. How large must the CVs be before the choice matters? Their Table 1 answers that by simulation, and
# this page repeats it.

# %%
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import saeformula as sae

DATA_SETS = 2 if os.environ.get("SAE_QUICK") else 60
rng = np.random.default_rng(0)

# %% [markdown]
# ## Their twelve areas
#
# $\log\theta_i = -1.5 + x_{1i} + 0.5\,x_{2i} + v_i$ with $v_i \sim N(0, 1.5)$, and
# $y_i \sim N(\theta_i, \theta_i^2/n)$: every area has the CV $1/\sqrt n$. At $n = 5$ a direct estimate is
# sometimes negative and has no logarithm. The paper does not say what became of such data sets; here they are
# drawn again.

# %%
areas = pd.DataFrame({"area": range(1, 13), "x1": [1] * 6 + [0] * 6, "x2": [*range(-6, 0), *range(1, 7)]})


def survey(n):
    """A data set with positive estimates, and how many were thrown away on the way to it."""
    redrawn = 0
    while True:
        theta = np.exp(-1.5 + areas["x1"] + 0.5 * areas["x2"] + rng.normal(0, np.sqrt(1.5), 12))
        y = rng.normal(theta, theta / np.sqrt(n))
        if (y > 0).all():
            return areas.assign(y=y, cv=1 / np.sqrt(n)), redrawn
        redrawn += 1


# %% [markdown]
# ## The two approaches
#
# They differ in one argument. `sampling_link="log"` transforms the direct estimates; `linking_link="log"`
# does not. The priors are the paper's: flat on the coefficients, and on $\sigma^2$ an inverse gamma, whose
# parameters the paper leaves unstated.

# %%
priors = {"coef": sae.priors.Flat(), "sigma2": sae.priors.InverseGamma(0.001, 0.001)}


def both(data):
    common = {"cv": "cv", "priors": priors, "seed": int(rng.integers(2**32))}
    transformed = sae.fit("y ~ x1 + x2 | area", data, sampling_link="log", **common)
    complete = sae.fit("y ~ x1 + x2 | area", data, linking_link="log", variance_model="constant_cv", **common)
    return transformed, complete


# The warnings of large CVs and heavy tails are the very subject of this study.
warnings.simplefilter("ignore", sae.SaeWarning)

transformed, complete = both(survey(10)[0])
one = {"direct": complete["direct"], "transformed": transformed["estimate"], "complete": complete["estimate"]}
one |= {"se, transformed": transformed["se"], "se, complete": complete["se"]}
print(pd.DataFrame({name: values.to_series() for name, values in one.items()}).round(3))

# %% [markdown]
# ## Table 1
#
# For each area, RD is the difference between the two posterior means, relative to the complete one, and RV is
# the complete posterior variance over the transformed one. The paper averages them over 10 data sets.

# %%
records, redrawn = [], {}
for n in (5, 10, 20, 50, 100):
    for _ in range(DATA_SETS):
        data, thrown = survey(n)
        redrawn[n] = redrawn.get(n, 0) + thrown
        transformed, complete = both(data)
        difference = abs(transformed["estimate"] / complete["estimate"] - 1)
        ratio = complete["mse"] / transformed["mse"]
        records.append(pd.DataFrame({"n": n, "area": data["area"], "rd": 100 * difference, "rv": ratio}))
study = pd.concat(records).groupby("n")

table = pd.DataFrame(
    {
        "CV": [round(n**-0.5, 2) for n in redrawn],
        "mean RD %, paper": [18.39, 8.84, 3.16, 1.12, 0.68],
        "mean RD %, here": study["rd"].mean(),
        "mean RV, paper": [6.27, 3.12, 1.59, 1.15, 1.05],
        "mean RV, here": study["rv"].mean(),
        "median RV, here": study["rv"].median(),
        "redrawn": redrawn.values(),
    }
)
print(table.round(2).to_string())

# %% [markdown]
# The mean RV at the largest CVs is not a number to reproduce. With a constant CV the likelihood falls only as
# $1/\theta$, so under an inverse gamma prior the complete posterior variance is formally infinite, and its
# estimate depends on a few draws. The median is stable.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
cv = 100 * table["CV"]
left.plot(cv, table["mean RD %, paper"], "o--", color="grey", label="You & Rao")
left.plot(cv, table["mean RD %, here"], "o-", label="here")
left.set(xlabel="CV of the direct estimate (%)", ylabel="Difference between the estimates (%)", ylim=0)
right.plot(cv, table["mean RV, paper"], "o--", color="grey", label="You & Rao, mean")
right.plot(cv, table["median RV, here"], "o-", label="here, median")
right.set(xlabel="CV of the direct estimate (%)", ylabel="Variance, complete / transformed", ylim=1)
left.legend()
right.legend()

# %% [markdown]
# ## The answer
#
# At a CV of 10% the two approaches agree. At 22% the estimates differ by about 3%, and the transformed model
# reports only two thirds of the variance; beyond that it gets worse quickly. `fit` warns when a transformed
# model meets CVs above 15%. The cure is to write `linking_link` in place of `sampling_link`.
