"""One seed gives each block of each stage a random stream of its own, whoever runs it.

Checkpoints resume from these streams, so everything here is part of the file format.
"""

import numbers
from typing import TypeAlias

import numpy as np

from tohm import inputs

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

#: "tohm" in ASCII. It keeps the streams apart from any that a user spawns from the same seed.
_PACKAGE_KEY = 0x746F686D
_STAGE_KEYS = {"null": 1, "importance": 2, "grid": 3, "sets": 4, "first revision": 5}
#: A seed that is drawn has 128 bits, the size of the pool of NumPy's SeedSequence.
_SEED_BYTES = 16


def seed_of(rng: Seed) -> str:
    """The root of all streams, as text, so that it can be stored and compared."""
    if isinstance(rng, numbers.Integral):
        return str(inputs.whole_number(rng, "rng", 0))
    entropy = inputs.generator(rng).bytes(_SEED_BYTES)
    return str(int.from_bytes(entropy, "little"))


def stream(seed: int, stage: str, block: int) -> np.random.Generator:
    """The generator of one block of replicates."""
    key = (_PACKAGE_KEY, _STAGE_KEYS[stage], block)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
