"""Run the benchmarks on one core, and print a Markdown table for each."""

import importlib
import os
import sys
import warnings
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"


def row(measure):
    value = "not run" if measure.value is None else f"{float(f'{measure.value:.3g}'):,g} {measure.unit}"
    bounds = [
        f"{sign} {bound:g}" for sign, bound in (("≥", measure.at_least), ("≤", measure.at_most)) if bound
    ]
    target = ", ".join(bounds) + (" **missed**" if measure.missed else "")
    return f"| {measure.what} | {value} | {target} | {measure.note} |"


if __name__ == "__main__":
    from saeformula import SaeWarning

    warnings.simplefilter("ignore", SaeWarning)
    found = [
        path.stem
        for path in sorted(Path(__file__).parent.glob("[a-z]*.py"))
        if "\ndef run(" in path.read_text()
    ]
    for name in sys.argv[1:] or found:
        print(f"\n### {name}\n\n| Measure | Result | Target | Note |\n|---|---|---|---|")
        for measure in importlib.import_module(f"tests.benchmarks.{name}").run():
            print(row(measure), flush=True)
