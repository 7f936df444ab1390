"""Lifetimes in a ``scipy.stats.CensoredData``."""

from typing import Any

import numpy as np

from tohm.inputs.columns import finite


def right_censored(data: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The times, with the uncensored ones first, and a flag for each that is censored."""
    # SciPy has no public way to the values; its public counts check what is read.
    parts = {kind: vars(data)[f"_{kind}"] for kind in ("uncensored", "right", "left", "interval")}
    for kind in ("left", "interval"):
        if count := len(parts[kind]):
            raise ValueError(
                f"{name!r} has {count} {kind}-censored values, and only right censoring is "
                "supported"
            )
    times = finite(np.concatenate([parts["uncensored"], parts["right"]]), name)
    if (len(times), len(parts["right"])) != (len(data), data.num_censored()):
        raise ValueError(f"{name!r} is a CensoredData whose contents cannot be read")
    return times, np.arange(len(times)) >= len(parts["uncensored"])
