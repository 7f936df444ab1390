"""A search for a source, read and checked."""

from dataclasses import dataclass

import numpy as np

from tohm.models.mixture.source.null import Density


@dataclass(frozen=True, eq=False, kw_only=True)
class SourceProblem:
    """What is sought, and against which null. The data themselves are kept beside it."""

    #: The names of the two coordinates.
    axes: tuple[str, str]
    #: The null, fitted to the data, with any sources that were found before.
    null: Density
    #: The fit of the background alone.
    bare: Density
    #: The source's width, or the rising widths to scan.
    widths: np.ndarray
    #: The events in a replicate, if they are not as many as the data have.
    sim_size: int | None
