"""Write the files of the current format that later releases must still open.

python -m tests.results.saved.write

Run it once for each new format. It never replaces a file. Beside each result goes its table as CSV, written
without the storage code, to hold the loaded result against.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import saeformula as sae
from saeformula.results.storage import FORMAT
from tests.results import scenarios
from tests.results.specimens import AWKWARD, labelled


def results():
    yield "bayes", labelled([*AWKWARD, *"abcde"], backend="emcee", draws=20, chains=2).sae.benchmark(250)

    rng = np.random.default_rng(0)
    data = scenarios.table(rng, 48).assign(area=np.repeat(range(12), 4))
    data["quarter"] = pd.period_range("2024Q1", periods=4, freq="Q")[np.tile(range(4), 12)]
    data = scenarios.observe(
        rng, data, 20 + data.x + 2 * rng.normal(size=12)[data.area] + rng.normal(size=48)
    )
    yield "panel", scenarios.fit(rng, data, time="quarter", neighbors=scenarios.lattice(12), replicates=20)

    yield "sources", scenarios.two_surveys(rng, 24, by="half")
    yield "milk", sae.fit("y ~ C(major_area) | area", sae.datasets.load("milk"), se="se")


if __name__ == "__main__":
    for name, result in results():
        if not (path := Path(__file__).with_name(f"format{FORMAT}-{name}.nc")).exists():
            result.sae.save(path)
            result.sae.to_frame().to_csv(path.with_suffix(".csv"), index=False)
