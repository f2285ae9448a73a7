# %% [markdown]
# # A first fit
#
# *The survey gives me household spending on milk in 43 areas. Our rule is to publish only when the coefficient of
# variation (CV) is under 15%, and many areas fail it. Can I do better without more interviews?*
#
# The data are those of Arora & Lahiri (1997): a direct estimate `y` with its standard error `se` for each area, and
# the major area that it lies in.

# %%
import saeformula as sae

milk = sae.datasets.load("milk")
print(milk.head())
print(f"{(milk['se'] / milk['y'] > 0.15).sum()} of {len(milk)} areas have a CV above 15%.")

# %% [markdown]
# The Fay-Herriot model says that areas in one major area are alike, up to an area effect with variance `sigma2`. Each
# estimate is then a blend of the area's own figure and its major area's.

# %%
fit = sae.fit("y ~ C(major_area) | area", milk, se="se")
print(fit.sae.summary())

# %% [markdown]
# `direct_weight` is the share of the area's own figure. The noisier that is, the more the area borrows.

# %%
table = fit.sae.to_frame()
columns = ["area", "direct", "synthetic", "direct_weight", "estimate", "cv"]
print(table.sort_values("direct_weight")[columns].iloc[[0, 1, -2, -1]].round(3))
print(f"{(table['cv'] > 0.15).sum()} areas now have a CV above 15%.")
fit.sae.plot("cv")

# %% [markdown]
# The gain is real only if the model is sound, so check it.

# %%
print(fit.sae.diagnostics())
fit.sae.plot("intervals")

# %% [markdown]
# Area 11 lies far below the rest of its major area, and it is what skews the residuals. Ask whether its figure is
# right. If it is, the model pulls it up too far, and heavier-tailed area effects would suit it better.
#
# Do the major areas earn their place? Compare maximum likelihood fits with and without them: a lower AIC is better.

# %%
formulas = {"one mean": "y ~ 1 | area", "major areas": "y ~ C(major_area) | area"}
fits = {name: sae.fit(formula, milk, se="se", method="ml") for name, formula in formulas.items()}
print(sae.compare(fits)[["mse_mean", "median_cv", "aic"]].round(3))

# %% [markdown]
# `table.to_csv("estimates.csv")` writes the estimates, and `fit.sae.report("milk.html")` a page for readers.
