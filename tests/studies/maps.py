import numpy as np
def falling(rng, n):
    """Events on a disc of radius 2, whose rate halves towards the edge."""
    r, angle = np.sqrt(-6 * np.log1p(rng.random(n) * np.expm1(-4 / 6))), rng.uniform(0, 2 * np.pi, n)
    return np.c_[r * np.cos(angle), r * np.sin(angle)]


def with_sources(events, region, width, sources, rng, gamma=None):
    """Add Gaussian or King sources (x, y, events), less what falls outside a flat region."""
    for x, y, count in sources:
        offsets = width * rng.normal(size=(count, 2))
        if gamma is not None:
            offsets *= np.sqrt(gamma / rng.gamma(gamma - 1, size=(count, 1)))
        new = offsets + (x, y)
        events = np.vstack([events, new[region.contains(*new.T)]])
    return events
