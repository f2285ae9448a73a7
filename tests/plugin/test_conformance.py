from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import saeformula as sae
from saeformula.plugin import Backend, Estimates, Family, check_backend
from saeformula_statsmodels.fay_herriot import backend as fay_herriot


@dataclass(frozen=True)
class Options:
    table: pd.DataFrame | None = None


def sound(model, options):
    return Estimates(
        np.where(model.sampled, model.y, np.nanmean(model.y)), np.where(model.sampled, model.var, 900)
    )


def broken(**changes):
    def fit(model, options):
        good = sound(model, options)
        return replace(good, **{name: change(model, good) for name, change in changes.items()})

    return fit


def writes_into_the_model(model, options):
    model.y[:] = 0


def writes_into_an_option(model, options):
    options.table["seen"] = True
    return sound(model, options)


BROKEN = {
    "order of rows": broken(estimate=lambda m, e: e.estimate + np.arange(len(m.y))),
    "labels": broken(estimate=lambda m, e: e.estimate + m.areas.argsort().argsort()),
    "unsampled areas": broken(estimate=lambda m, e: m.y),
    "finite MSE": broken(mse=lambda m, e: np.where(m.sampled, np.inf, 1)),
    "response's scale": broken(estimate=lambda m, e: np.log(e.estimate)),
    "lower is above upper": broken(lower=lambda m, e: e.estimate + 1, upper=lambda m, e: e.estimate),
    "intervals: .* model.level": broken(lower=lambda m, e: e.estimate - 1, upper=lambda m, e: e.estimate),
    "seeds: the same seed": broken(estimate=lambda m, e: e.estimate + np.random.default_rng().random()),
    "seeds: .* global": broken(estimate=lambda m, e: e.estimate + 0 * np.random.random()),  # noqa: NPY002
    "must not write into": writes_into_the_model,
    "unchanged input: table": writes_into_an_option,
}


@pytest.mark.parametrize("duty", BROKEN)
def test_a_backend_broken_on_purpose_fails_its_duty(duty):
    backend = Backend("broken", "fay_herriot", BROKEN[duty], Options)
    with pytest.raises(sae.PluginError, match=duty):
        check_backend(backend, table=pd.DataFrame({"a": [1]}))


def test_sound_backends_pass_and_stay_unregistered(milk):
    before = sae.families()
    check_backend(Backend("sound", "plain", sound), family=Family("plain"))
    check_backend(fay_herriot)
    check_backend(fay_herriot, "y ~ n | area", milk, se="se", mse="bootstrap", replicates=50)
    assert sae.families().equals(before)
