"""The limiting score field of a user's own log-likelihood.

The covariances of the scores are unknown, so they are estimated from some data sets drawn from the
fitted null. Each observation in them gives its score for the tested parameter at every grid point,
and for every nuisance parameter. A field is the sum of the efficient scores over all those
observations, each times a standard normal of its own: the Gaussian multiplier method.
`inference/limit.py` explains efficient scores and their loadings.
"""

import numpy as np

from tohm.geometry.limits import check_table
from tohm.inference.limit import FieldForm, StoredLimit, density_loadings, non_normality
from tohm.models.custom.nullfit import NullFit

#: The most data sets to draw. More would estimate the correlations better, and take longer.
_MAX_DATA_SETS = 200
#: Fewer are drawn if their scores would be more numbers than this, which is 80 MB.
_MAX_SCORES = 1e7
#: The step of a score, as a share of the solver's. The difference is one-sided, since the null may
#: be on a bound, so it needs a shorter step for the same accuracy.
_STEP_SHARE = 1e-2
#: The loadings are compressed if that makes them more than this many times smaller.
_LEAST_COMPRESSION = 4


def likelihood_limit(null: NullFit) -> StoredLimit:
    """The limiting field of a model with one tested parameter."""
    signs = null.hypothesis.effect_signs("simulate='gaussian'")
    n_terms = null.likelihood.terms(null.params, null.null_theta, null.data).size
    if n_terms <= len(null.params) + 1:
        raise ValueError("simulate='gaussian' needs loglike to return a term for each observation")

    n_points = len(null.thetas)
    check_table(grid_points=n_points, observations=n_terms)
    n_data_sets = int(np.clip(_MAX_SCORES / (n_terms * n_points), 1, _MAX_DATA_SETS))
    rng = np.random.default_rng(0)  # so that the limit is the same in every job and every process
    with np.errstate(all="ignore"):
        by_data_set = [_observation_scores(null, null.draw(rng)) for _ in range(n_data_sets)]
    scores, nuisance = np.split(np.hstack(by_data_set), [n_points])
    # The points at which the observed fit failed are left out of the search.
    scores[~np.isfinite(null.observed.alternative.value)] = 0
    _require_finite(null, scores, nuisance)
    n_observations = scores.shape[1]
    # A parameter without effect under the null has a score of zero. In its place QR puts a fixed
    # direction, one among thousands. That does no harm, and stored runs were drawn without it.
    with_constant = np.vstack([np.ones(n_observations), nuisance])
    nuisance = np.linalg.qr(with_constant.T).Q.T[1:]
    loadings = density_loadings(scores, nuisance, mass=np.ones(n_observations))
    sizes = [part.shape[1] for part in by_data_set]
    distance_from_normal = _non_normality(loadings, sizes, n_terms)

    if _LEAST_COMPRESSION * n_points < n_observations:
        # The triangular factor has the same inner products, with one multiplier for each point.
        loadings = np.transpose(np.linalg.qr(loadings.T, mode="r"))

    if null.hypothesis.law.symmetric:
        form = FieldForm.SIGNED
    elif len(signs) == 2:
        form = FieldForm.SQUARED
    else:
        form = FieldForm.BOUNDARY
    return StoredLimit(loadings[None], distance_from_normal, form)


def _observation_scores(null: NullFit, data: object) -> np.ndarray:
    """A row for the tested parameter at each grid point, then one for each nuisance parameter.

    They are differences that are not divided by their steps, as only their directions matter.
    """
    likelihood = null.likelihood
    inwards = np.where(null.params < likelihood.high, 1, -1)
    steps = np.diag(_STEP_SHARE * null.solver.steps * inwards)
    (tested_step,) = steps[likelihood.tested]
    moves = [(tested_step, theta) for theta in null.thetas]
    moves += [(step, null.null_theta) for step in steps[likelihood.nuisance]]

    at_null = likelihood.terms(null.params, null.null_theta, data).ravel()
    rows = []
    for step, theta in moves:
        rows.append(likelihood.terms(null.params + step, theta, data).ravel() - at_null)
    return np.array(rows)


def _require_finite(null: NullFit, scores: np.ndarray, nuisance: np.ndarray) -> None:
    """Refuse scores that are NaN or infinite, and name their parameters."""
    likelihood = null.likelihood
    broken = np.empty(len(likelihood.names), bool)
    broken[likelihood.tested] = not np.isfinite(scores).all()
    broken[likelihood.nuisance] = ~np.isfinite(nuisance).all(axis=1)
    if broken.any():
        names = [name for name, is_broken in zip(likelihood.names, broken) if is_broken]
        raise ValueError(
            f"simulate='gaussian' needs the derivatives of loglike in {names}, but they are NaN or "
            "infinite for some simulated observations. Check that simulate draws only what loglike "
            "allows, and that bounds keep the parameters valid; or use simulate='parametric'"
        )


def _non_normality(loadings: np.ndarray, sizes: list[int], n_terms: int) -> float:
    """How far the efficient score of one data set is from Gaussian.

    The `loadings` run over m data sets of these `sizes`, so u = sqrt(m) * loading is one
    observation's term in its own data set's standardised score. Summed over one data set,

        skewness = sum E[u**3],    excess kurtosis = sum E[u**4] - 3 sum E[u**2]**2.
    """
    n_points = len(loadings)
    m = len(sizes)
    if m > 1 and len(set(sizes)) == 1:
        # Observations need not be alike. Each one's squared variance is estimated without bias
        # from the products of its u**2 in two different data sets.
        squares = (loadings**2).reshape(n_points, m, -1)
        products = (squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1)).sum(axis=1)
        squared_variances = products * m / (m - 1)
    else:  # they cannot be paired, and are taken to be alike
        squared_variances = np.full(n_points, 1 / n_terms)
    skewness = m**0.5 * (loadings**3).sum(axis=1)
    excess_kurtosis = m * (loadings**4).sum(axis=1) - 3 * squared_variances
    return non_normality(skewness, excess_kurtosis)
