"""How often each test of `fit.sae.diagnostics()` flags a sound model, and a faulty one, at the 5% level.

python -m tests.calibration.diagnostics [runs [areas ...]]

It prints a table, and keeps it in build/calibration/diagnostics.csv. With the default 200 runs, a rate of 5%
has a standard error of 1.5 points. Slow models get a quarter of the runs. In the spatial models' rows,
Moran's I tests the spatial pattern that is really there.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from tests.results import scenarios

FILE = Path(__file__).parents[2] / "build" / "calibration" / "diagnostics.csv"
SLOW = (
    "Fay-Herriot, 5 periods",
    "Fay-Herriot, BYM2",
    "Fay-Herriot, Bayesian",
    "unmatched",
    "unmatched, constant CV",
    "normal_poisson",
    "poisson_lognormal",
)


def textbook(count, runs):
    """The p-values of Brown's W against χ², and of the slope against 1 by the t test."""
    rows = []
    for rng in np.random.default_rng(count).spawn(runs):
        fit = scenarios.linear(rng, count).sae.to_frame()
        w = np.sum((fit["direct"] - fit["estimate"]) ** 2 / (fit["direct_var"] + fit["mse"]))
        line = stats.linregress(fit["estimate"], fit["direct"] - fit["estimate"])
        rows.append({"goodness_of_fit": stats.chi2.sf(w, count), "slope": line.pvalue})
    return pd.DataFrame(rows)


def studies(count, runs):
    yield "Fay-Herriot, by the textbook tests", textbook(count, runs)
    for name, scenario in {**scenarios.SOUND, **dict(scenarios.FAULTY.values())}.items():
        yield name, scenarios.p_values(scenario, count, runs // 4 if name in SLOW else runs, seed=count)


def main(runs=200, *counts):
    FILE.parent.mkdir(parents=True, exist_ok=True)
    columns, rows = ["data", "areas", "runs", *scenarios.FAULTY], []
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for count in counts or (50,):
        for name, p in studies(count, runs):
            rates = (p <= 0.05).where(p.notna()).astype(float).mean().reindex(scenarios.FAULTY)
            rows.append([name, count, len(p), *rates])
            shown = ("" if np.isnan(rate) else f"{100 * rate:.1f}" for rate in rates)
            print(f"| {name} | {count} | {len(p)} |", " | ".join(shown), "|", flush=True)
            pd.DataFrame(rows, columns=columns).to_csv(FILE, index=False)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
