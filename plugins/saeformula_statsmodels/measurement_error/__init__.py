"""The Fay-Herriot model with covariates that are measured with error (Ybarra & Lohr 2008)."""

from saeformula.plugin import Backend, Family, matched_links

from .fitting import Options, fit

__all__ = ["backend", "family"]

family = Family("measurement_error", "area", ("statsmodels",), links=matched_links, noisy_terms=True)
backend = Backend("statsmodels", "measurement_error", fit, Options)
