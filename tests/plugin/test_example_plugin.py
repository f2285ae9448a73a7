"""The example plugin's numbers. That it installs and is found is tried by .ci/try_install.py."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import saeformula as sae
from saeformula.plugin import check_backend

FORMULA = "y ~ C(major_area) | area"


@pytest.fixture
def plugin(scratch_registry):
    names = runpy.run_path(str(Path(__file__).parents[2] / "plugins/example/saeformula_student_t.py"))
    sae.register(names["family"])
    sae.register(names["backend"])
    return names["backend"]


def test_it_passes_the_conformance_kit(plugin):
    check_backend(plugin)


def test_its_estimate_is_the_conditional_mean_by_brute_force(plugin, milk):
    milk.loc[0, "y"] = 2.5
    fit = sae.fit(FORMULA, milk, se="se", family="student_t", df=3)
    prior = stats.t(3, float(fit["coef"][0]), float(fit["scale"]))
    theta = np.linspace(-3, 6, 90_001)
    for area in range(3):
        density = prior.pdf(theta) * stats.norm.pdf(milk["y"][area], theta, milk["se"][area])
        mean = integrate.trapezoid(theta * density, theta) / integrate.trapezoid(density, theta)
        assert float(fit["estimate"][area]) == pytest.approx(mean, rel=1e-6)
