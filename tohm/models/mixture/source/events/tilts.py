"""The alternatives from which the tail of a search is sampled, if the null has nothing to fit.

There is one for each candidate: the mixture (1 - eta) p + eta g of the null's density p and the
candidate's g. Its expected LRT is about 2 n times its Kullback-Leibler divergence from the null,

    2 n E_p[k(1 - eta + eta g / p)],    k(r) = r log r - r + 1,

and eta is chosen to make that the threshold c. The choice need not be exact: importance sampling is
unbiased with any alternatives, and good ones only make it precise.
"""

import numpy as np
from scipy import special

from tohm.geometry.regions import Pair
from tohm.inference.tilts import bisect_share
from tohm.models.mixture.source.candidates import Candidates
from tohm.models.mixture.source.events import solver
from tohm.models.mixture.source.profile import SignalShape

#: eta is solved at this many contrasts and interpolated, as it is smooth in their log. The last is
#: stretched by this factor, so that they rise even if all the candidates have the same.
_CONTRASTS = 32
_CONTRAST_STRETCH = 1.001
#: The rings over which the divergence is summed. A Gaussian's are this far apart in d**2 / 2, so
#: they end where it is exp(-30).
_RINGS = 300
_GAUSSIAN_RING_STEP = 0.1


def _rings(profile: SignalShape) -> Pair:
    """The profile in some rings, and their areas in the unit that makes its integral 1."""
    if profile.is_gaussian:
        values = np.exp(-(np.arange(_RINGS) + 0.5) * _GAUSSIAN_RING_STEP)
        return values, np.full(_RINGS, _GAUSSIAN_RING_STEP)
    edges = profile.reach * np.linspace(0, 1, _RINGS + 1) ** 2
    values = profile((edges[1:] + edges[:-1]) / 2)
    areas = np.pi * np.diff(edges**2)
    return values, areas / (values @ areas)


def _shares(candidates: Candidates, c: float) -> np.ndarray:
    """The eta of each candidate whose expected LRT is `c`, if the null is flat around it.

    In a ring, g / p is then the candidate's contrast times the profile, and the null's probability
    is the ring's area over the contrast. So eta depends on the contrast alone.
    """
    contrast = candidates.contrast()
    contrasts = np.geomspace(contrast.min(), contrast.max() * _CONTRAST_STRETCH, _CONTRASTS)
    profile, areas = _rings(candidates.null.profile.core)

    def excess_lrt(eta: np.ndarray) -> np.ndarray:
        far = special.kl_div(1 - eta, 1)
        in_rings = special.kl_div((1 - eta)[:, None] + np.outer(eta * contrasts, profile), 1)
        divergence = far + (in_rings - far[:, None]) @ areas / contrasts
        return 2 * candidates.n * divergence - c

    shares = bisect_share(excess_lrt, len(contrasts))
    return np.interp(np.log(contrast), np.log(contrasts), shares)


class SourceTilts:
    """A source at each grid point, bright enough for its expected LRT to be `c`."""

    def __init__(self, candidates: Candidates, c: float) -> None:
        self.candidates = candidates
        self.size = candidates.size
        eta = _shares(candidates, c)
        self.odds = eta / (1 - eta)

    def _draw_rest(self, which: int, n: int, rng: np.random.Generator) -> Pair:
        """Simulate the `n` events of an alternative that are not from its source."""
        return self.candidates.null.draw(n, rng)

    def draw(self, which: int, rng: np.random.Generator) -> Pair:
        """Simulate a data set from one alternative."""
        candidates = self.candidates
        odds = self.odds[which]
        n_signal = int(rng.binomial(candidates.n, odds / (1 + odds)))
        rest_x, rest_y = self._draw_rest(which, candidates.n - n_signal, rng)
        signal_x, signal_y = candidates.null.known.draw_source(
            x=candidates.x[which],
            y=candidates.y[which],
            width=candidates.sources.width[which],
            n=n_signal,
            rng=rng,
            profile=candidates.null.profile.core,
        )
        return np.append(rest_x, signal_x), np.append(rest_y, signal_y)

    def log_ratios(self, data: Pair) -> np.ndarray:
        """The log-likelihood ratio of every alternative to the null."""
        return solver.log_ratios(self.candidates, data, self.odds)
