"""Lifetimes in a ``scipy.stats.CensoredData``."""

import numpy as np

from tohm.inputs.columns import finite
from tohm.inputs.containers import UserInput


def right_censored(data: UserInput, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The times, with the uncensored ones first, and a flag for each that is censored."""
    # SciPy has no public way to the values, so they are read from its private attributes.
    attributes = vars(data)
    for kind in ("left", "interval"):
        count = len(attributes[f"_{kind}"])
        if count > 0:
            raise ValueError(
                f"{name!r} has {count} {kind}-censored values, and only right censoring is "
                "supported"
            )
    uncensored = attributes["_uncensored"]
    censored = attributes["_right"]
    times = finite(np.concatenate([uncensored, censored]), name)

    # The public counts would show if a later SciPy stored the values in another way.
    if len(times) != len(data) or len(censored) != data.num_censored():
        raise ValueError(f"{name!r} is a CensoredData whose contents cannot be read")
    flags = np.arange(len(times)) >= len(uncensored)
    return times, flags
