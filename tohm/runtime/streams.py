"""One seed gives each block of each stage a random stream of its own, whoever runs it."""

import numbers
from typing import TypeAlias

import numpy as np

from tohm import inputs

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

_STAGES = {"null": 1, "importance": 2, "grid": 3}


def seed_of(rng: Seed) -> str:
    """The root of all streams, as text, so that it can be stored and compared."""
    if isinstance(rng, numbers.Integral):
        return str(inputs.whole_number(rng, "rng", 0))
    return str(int.from_bytes(np.random.default_rng(rng).bytes(16), "little"))


def stream(seed: int, stage: str, block: int) -> np.random.Generator:
    """The generator of one block."""
    key = (0x746F686D, _STAGES[stage], block)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
