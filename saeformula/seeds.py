"""Each call's own random numbers. No global state is read or changed."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .errors import SaeError


def generator(seed: Any) -> np.random.Generator:
    whole = isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and int(seed) >= 0
    if not (whole or isinstance(seed, np.random.Generator | np.random.SeedSequence | None)):
        raise SaeError(f"seed must be a whole number from 0 up, not {seed!r}.")
    return np.random.default_rng(seed)


def position(rng: np.random.Generator) -> tuple[str, int]:
    """A mark that changes once the generator has been drawn from or has spawned another."""
    return str(rng.bit_generator.state), getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)
