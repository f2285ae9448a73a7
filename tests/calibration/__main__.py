"""Run the calibration studies, keep each in build/calibration/, and print all that are there as one table.

With `--table`, nothing is run.
"""

import importlib
import os
import sys
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

HERE = Path(__file__).parent
FOLDER = HERE.parents[1] / "build" / "calibration"


def run(name):
    import pandas as pd

    from .harness import measure

    rows = []
    for case in importlib.import_module(f"tests.calibration.{name}").cases():
        rows.append(measure(case))
        print(
            *(f"{v:.3f}" if isinstance(v, float) else v for v in rows[-1].values()),
            file=sys.stderr,
            flush=True,
        )
        pd.DataFrame(rows).to_csv(FOLDER / f"{name}.csv", index=False)


def cell(row):
    coverage = f"{100 * row.coverage:.1f}"
    if not 93 <= float(coverage) <= 97:
        coverage = f"**{coverage}**"
    notes = f" w{100 * row.warned:.0f}" if row.warned >= 0.1 else ""
    notes += f" f{100 * row.failed / row.replicates:.0f}" if row.failed else ""
    return f"{coverage} ({100 * row.mse_bias:+.0f}){notes}"


def table(names):
    import pandas as pd

    rows = pd.concat([pd.read_csv(path) for name in names if (path := FOLDER / f"{name}.csv").exists()])
    columns = [(cv, variance) for variance in ("large", "small") for cv in ("small", "large")]
    yield "| Family | Method | Areas | " + " | ".join(f"{cv} CV, {v} σ²" for cv, v in columns) + " |"
    yield "|---" * 7 + "|"
    for (family, method), group in rows.groupby(["family", "method"], sort=False):
        for areas, same in group.groupby("areas"):
            cells = {(row.cv, row.model_variance): cell(row) for row in same.itertuples()}
            yield (
                f"| {family} | {method} | {areas} | "
                + " | ".join(cells.get(key, "") for key in columns)
                + " |"
            )


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    found = [path.stem for path in sorted(HERE.glob("[a-z]*.py")) if "\ndef cases(" in path.read_text()]
    chosen = [name for name in sys.argv[1:] if name != "--table"] or found
    for name in [] if "--table" in sys.argv else chosen:
        run(name)
    print("\n".join(table(chosen)))
