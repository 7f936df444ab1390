"""Move the fitted null so that its expected data give a chosen statistic.

These are the alternatives, or *tilts*, that importance sampling draws from. The linear predictor of
observation i moves by

    u_i = delta * direction_i + beta . nuisance_i.

`beta` keeps the expected nuisance scores at zero, so that the null fits the expected data as
before. The likelihood ratio of those data is then r**2 = 2 K, with K the Kullback-Leibler
divergence of the tilt from the null, and `delta` sets the root r.

Both are found by Newton's method. With I the information for delta once the nuisances are profiled
out, K grows at the rate delta I, so

    dr / d delta = delta I / r,    which is sqrt(I) at delta = 0.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

#: Takes moves u; gives each observation's expected score, its slope in u, and its divergence.
Response: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

#: A tilt is close enough within both of these of the wanted root. Its data scatter around the root
#: by about 1, so more precision would not make the sampler any better.
_ROOT_TOLERANCE = 0.02
_RELATIVE_ROOT_TOLERANCE = 0.01
#: A step that changes the root by less than this share shows that the tilt can get no closer.
_LEAST_PROGRESS = 1e-4
#: A step that takes the root to this multiple of the wanted one has overshot, and is rejected.
_MAX_OVERSHOOT = 1.5
#: The length of the next step, after one that was accepted and after one that was rejected.
_STEP_GROWTH = 2
_STEP_SHRINKAGE = 0.25
#: Newton's method needs a few steps. The rest are for tilts whose steps are rejected.
_MAX_ITERATIONS = 40
#: Added to an information that may be zero.
_TINY = 1e-300

#: A share is bisected in its logit, from about 1e-11 to 0.98. The halvings leave it within 0.4%.
_LOGIT_RANGE = (-25.0, 4.0)
_BISECTIONS = 12


class TiltCoefficients(NamedTuple):
    """The `delta` of each tilt, and a row of `beta` for each."""

    delta: np.ndarray
    beta: np.ndarray


class _Iterates(NamedTuple):
    """Where each tilt stands: its coefficients, its root, and the `Response` of its rows there."""

    delta: np.ndarray
    beta: np.ndarray
    root: np.ndarray
    score: np.ndarray
    variance: np.ndarray


def solve_tilts(
    directions: np.ndarray, nuisance: np.ndarray, response: Response, root: float
) -> TiltCoefficients:
    """For each row of `directions`, find delta and beta such that the root of the LRT is `root`.

    Importance sampling is unbiased for any alternatives, so one that cannot reach the target stays
    where the iteration left it.
    """
    count = len(directions)
    null_score, null_variance, _ = response(np.zeros(directions.shape))
    tilts = _Iterates(
        delta=np.zeros(count),
        beta=np.zeros((count, len(nuisance))),
        root=np.zeros(count),
        score=np.array(null_score),  # copies, as they are updated in place
        variance=np.array(null_variance),
    )
    step_length = np.ones(count)
    tolerance = min(_ROOT_TOLERANCE, _RELATIVE_ROOT_TOLERANCE * root)

    active = np.arange(count)
    for _ in range(_MAX_ITERATIONS):
        direction = directions[active]
        step = _newton_step(tilts, active, direction, nuisance, root)
        delta = tilts.delta[active] + step_length[active] * step.delta
        beta = tilts.beta[active] + step_length[active, None] * step.beta
        moves = delta[:, None] * direction + beta @ nuisance

        # A step that is too long may overflow. It is then rejected, so there is nothing to warn of.
        with np.errstate(all="ignore"):
            score, variance, divergence = response(moves)
            new_root = np.sqrt(2 * np.maximum(divergence.sum(axis=1), 0))
            accepted = np.isfinite(variance).all(axis=1) & (new_root < _MAX_OVERSHOOT * root)
        stuck = accepted & (np.abs(new_root - tilts.root[active]) < _LEAST_PROGRESS * root)

        moved = active[accepted]
        tilts.delta[moved] = delta[accepted]
        tilts.beta[moved] = beta[accepted]
        tilts.root[moved] = new_root[accepted]
        tilts.score[moved] = score[accepted]
        tilts.variance[moved] = variance[accepted]
        step_length[moved] = np.minimum(_STEP_GROWTH * step_length[moved], 1)
        step_length[active[~accepted]] *= _STEP_SHRINKAGE

        off_target = np.abs(tilts.root[active] - root) > tolerance
        active = active[off_target & ~stuck]
        if not len(active):
            break
    return TiltCoefficients(tilts.delta, tilts.beta)


def _newton_step(
    tilts: _Iterates, active: np.ndarray, direction: np.ndarray, nuisance: np.ndarray, target: float
) -> TiltCoefficients:
    """The changes in delta and beta that would take the `active` tilts to the `target` root."""
    delta = tilts.delta[active]
    root = tilts.root[active]
    variance = tilts.variance[active]

    # Regress each direction on the nuisance columns, with the variances as weights. The axes are
    # the tilt j, the observation n, and the nuisances a and b.
    gram = np.einsum("jn,an,bn->jab", variance, nuisance, nuisance, optimize=True)
    inverse_gram = np.linalg.pinv(gram, hermitian=True)
    regression = np.einsum("jab,jb->ja", inverse_gram, (variance * direction) @ nuisance.T)
    information = (variance * (direction - regression @ nuisance) ** 2).sum(axis=1) + _TINY

    started = (delta > 0) & (root > 0)
    slope = np.where(started, delta * information / np.where(started, root, 1), information**0.5)
    delta_step = (target - root) / slope
    # After the first step delta is at most halved or doubled, as r may be far from straight.
    delta_step = np.where(started, np.clip(delta_step, -delta / 2, delta), delta_step)

    # beta cancels the nuisance scores that there are, and those that the step in delta would add.
    correction = np.einsum("jab,jb->ja", inverse_gram, tilts.score[active] @ nuisance.T)
    beta_step = -(correction + delta_step[:, None] * regression)
    return TiltCoefficients(delta_step, beta_step)


def bisect_share(excess: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """The mixing shares in (0, 1) at which `count` increasing functions cross zero."""
    low = np.full(count, _LOGIT_RANGE[0])
    high = np.full(count, _LOGIT_RANGE[1])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_high = excess(_inverse_logit(middle)) > 0
        low = np.where(too_high, low, middle)
        high = np.where(too_high, middle, high)
    return _inverse_logit((low + high) / 2)


def _inverse_logit(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))
