"""Simulated photons with a faint source."""

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.limits import limits
from tohm.geometry.regions import Disc, Region
from tohm.models.mixture.source.background import Uniform
from tohm.runtime.streams import Seed


def simulate_dark_matter(
    n_background: int = 139_821,
    n_signal: int = 144,
    *,
    source: tuple[float, float] = (174.952, 37.986),
    psf: float = 0.5,
    region: Region | None = None,
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate a uniform background and a Gaussian source, by default as in the paper's Example 1.

    Parameters
    ----------
    n_background, n_signal : int
        The number of events of each kind.
    source : pair of float
        The source's position.
    psf : float
        Its standard deviation.
    region : Disc, Box or SkyDisc, optional
        Where the events lie; by default the flat disc of radius 30 around (195, 28).
    rng : int or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``ra`` and ``dec`` of each event, in random order.
    """
    if region is None:
        region = Disc((195, 28), 30)
    if not isinstance(region, Region):
        raise TypeError(f"region must be a Disc, Box or SkyDisc, not {region!r}")
    background = Uniform(region)
    generator = inputs.generator(rng)
    n_signal = inputs.whole_number(n_signal, "n_signal", minimum=0)
    n_background = inputs.whole_number(n_background, "n_background", minimum=0)
    limits.check("observations", n_background + n_signal)
    x, y = region.point(source, "source")
    psf = inputs.positive_number(psf, "psf", region.unit)
    if n_signal > 0 and not region.contains(x, y):
        raise ValueError(f"the source {(x, y)} lies outside the region {region!r}")

    # Each draw has a row for each coordinate, and a column for each event.
    background_events = background.draw(n_background, generator)
    signal_events = background.draw_source(x, y, psf, n_signal, generator)
    events = np.hstack([background_events, signal_events]).T
    return pd.DataFrame(generator.permutation(events), columns=["ra", "dec"])
