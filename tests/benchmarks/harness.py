"""What the benchmarks share. Each module beside this one has `run()`, which yields `Measure`s.

python -m tests.benchmarks [module ...]

Python peers may live in another environment (svy-sae needs Python 3.12): name its interpreter in SAE_PEER_PYTHON.
"""

import os
import shutil
import statistics
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Measure:
    """One figure. `value` is None when it could not be taken, and `note` then says which peer is not installed."""

    what: str
    value: float | None
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None
    note: str = ""

    @property
    def missed(self):
        if self.value is None:
            return False
        return (self.at_least is not None and self.value < self.at_least) or (
            self.at_most is not None and self.value > self.at_most
        )


def absent(what, peer):
    return Measure(what, None, note=f"{peer} is not installed")


def seconds(work, repeats=5):
    """The median time of `work()`, after one call to warm it up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def python_output(code, python=sys.executable):
    """What `code` prints in a new process."""
    return _output([python, "-c", textwrap.dedent(code)])


def peak_gigabytes(code):
    """The peak resident memory of a new Python process that runs `code`, with its imports and data (Linux)."""
    report = "print(next(line for line in open('/proc/self/status') if line.startswith('VmHWM')).split()[1])"
    return int(python_output(f"{textwrap.dedent(code)}\n{report}").split()[-1]) * 1024 / 1e9


def peer_output(code):
    return python_output(code, os.environ.get("SAE_PEER_PYTHON", sys.executable))


def has_python(*modules):
    code = f"from importlib.util import find_spec; print(all(map(find_spec, {modules!r})))"
    return peer_output(code).strip() == "True"


def has_r(*packages):
    if shutil.which("Rscript") is None:
        return False
    code = ";".join(f"library({package})" for package in packages)
    return subprocess.run(["Rscript", "-e", code], capture_output=True).returncode == 0


def r_output(code):
    """What R prints for `code`. Time the peer inside R, so that its start-up is not counted."""
    return _output(["Rscript", "-"], textwrap.dedent(code))


def _output(command, text=None):
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    return done.stdout
