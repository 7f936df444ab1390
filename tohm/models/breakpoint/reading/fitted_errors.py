"""Translate what fitted statsmodels results say of their errors into arguments of the model.

The user's own account of the errors comes first. The results then supply only what it leaves open,
such as the groups of clusters, so a covariance that tohm lacks is no obstacle. Whatever is carried
over inexactly gets a note.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLMResults

from tohm.inference.protocol import Note
from tohm.models.breakpoint.reading.adapter import Arguments, FittedNull

#: A GLM's scale counts as estimated if it is within this share of one of statsmodels' estimates.
#: A number that a user chose would hardly come so close.
_ESTIMATED_SCALE_TOLERANCE = 1e-5

#: statsmodels' covariances, in lower case, by the `cov_type` that stands in for each.
_COUNTERPARTS = {
    "nonrobust": "nonrobust",
    "fixed scale": "nonrobust",
    "fixed_scale": "nonrobust",
    "hc0": "HC0",
    "hc1": "HC0",
    "hc2": "HC0",
    "hc3": "HC0",
    "hac": "HAC",
    "cluster": "cluster",
    "cluster-crv3": "cluster",
    "cluster-jk": "cluster",
}
_OVERRIDE = "Pass a cov_type of your own: 'HC0', 'HAC', or 'cluster' with groups"


class InheritedErrors(NamedTuple):
    """The `arguments` that come from the results, and `notes` on how they differ from them."""

    arguments: Arguments
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class _Covariance:
    """The `cov_type` of some results, as they spell it, and its keywords."""

    name: str
    keywords: Mapping[str, Any]

    @property
    def counterpart(self) -> str | None:
        return _COUNTERPARTS.get(self.name.lower())

    @property
    def has_bartlett_kernel(self) -> bool:
        kernel = self.keywords.get("weights_func")
        return kernel is None or getattr(kernel, "__name__", "") == "weights_bartlett"


def inherited_errors(fitted: FittedNull, given: Arguments, has_scale: bool) -> InheritedErrors:
    """What the results add to the arguments that were `given`. `has_scale` is of the family."""
    results = fitted.results_with_errors
    covariance = _Covariance(
        getattr(results, "cov_type", "nonrobust"), getattr(results, "cov_kwds", {})
    )
    if "cov_type" in given or given.get("ar"):
        return InheritedErrors(_left_open(fitted, covariance, given))

    if fitted.kind == "GLSAR" and "ar" not in given:
        if covariance.name != "nonrobust":
            raise ValueError(
                f"a GLSAR fit cannot also have cov_type={covariance.name!r}; choose one, by "
                "passing ar or cov_type"
            )
        return InheritedErrors({"ar": results.model.order, "time": _row_order(fitted)})

    _require_counterpart(covariance)
    if covariance.counterpart != "nonrobust":
        chosen = {"cov_type": covariance.counterpart}
        arguments = chosen | _left_open(fitted, covariance, given | chosen)
        return InheritedErrors(arguments, _notes_on_corrections(covariance))
    if "scale" in given:
        return InheritedErrors({})
    if covariance.name != "nonrobust":
        return InheritedErrors({"scale": covariance.keywords["scale"]})
    if fitted.kind == "GLM" and hasattr(results, "mu"):
        return _glm_scale(results, has_scale)
    return InheritedErrors({})


def _row_order(fitted: FittedNull) -> np.ndarray:
    """statsmodels takes the rows as consecutive periods, in the order in which they come."""
    return np.arange(len(fitted.labels))


def _left_open(fitted: FittedNull, covariance: _Covariance, given: Arguments) -> Arguments:
    """The groups, lags and order in time of the results, where the chosen errors need them."""
    cov_type = given.get("cov_type")
    arguments: Arguments = {}
    groups = covariance.keywords.get("groups")
    if cov_type == "cluster" and "groups" not in given and groups is not None:
        if np.squeeze(groups).ndim > 1:
            raise ValueError(
                "the results are clustered in two ways, and tohm takes only one. Pass groups, or "
                "another cov_type"
            )
        arguments["groups"] = fitted.column(np.squeeze(groups), "groups")

    results_are_serial = covariance.counterpart == "HAC" or fitted.kind == "GLSAR"
    if results_are_serial and (cov_type == "HAC" or given.get("ar")):
        arguments["time"] = _row_order(fitted)
    # The lags of another kernel would mean something else under Bartlett's.
    if cov_type == covariance.counterpart == "HAC" and covariance.has_bartlett_kernel:
        maxlags = covariance.keywords["maxlags"]
        arguments["maxlags"] = _default_lags(len(fitted.labels)) if maxlags is None else maxlags
    return arguments


def _default_lags(n_rows: int) -> int:
    """The lags that `statsmodels.stats.sandwich_covariance.S_hac_simple` takes for None."""
    return math.floor(4 * (n_rows / 100) ** (2 / 9))


def _require_counterpart(covariance: _Covariance) -> None:
    """Refuse a covariance in whose place tohm has nothing close."""
    if covariance.counterpart is None:
        raise ValueError(f"cov_type={covariance.name!r} has no counterpart. {_OVERRIDE}")
    if not covariance.has_bartlett_kernel:
        raise ValueError(
            f"the results' HAC kernel is not Bartlett's, the only one here. {_OVERRIDE}"
        )
    factor = covariance.keywords.get("scaling_factor")
    if factor not in (None, 1):
        raise ValueError(f"the results' scaling_factor={factor:g} has no counterpart. {_OVERRIDE}")


def _notes_on_corrections(covariance: _Covariance) -> tuple[Note, ...]:
    """Name the small-sample corrections in which the results differ from their counterpart."""
    counterpart = covariance.counterpart
    assert counterpart is not None
    differences = []
    if covariance.name.lower() != counterpart.lower():
        differences.append(f"cov_type={covariance.name!r}")
    # tohm has statsmodels' defaults: a correction for clusters and none for HAC, and no t law.
    defaults = {"use_correction": counterpart == "cluster", "use_t": False}
    for keyword, default in defaults.items():
        if bool(covariance.keywords.get(keyword, default)) != default:
            differences.append(f"{keyword}={not default}")
    if not differences:
        return ()
    text = (
        f"The results have {' and '.join(differences)}, and {counterpart!r} with tohm's own "
        "small-sample corrections is used instead. Standard errors and intervals may differ from "
        "those of statsmodels, most of all with few rows or clusters."
    )
    return (Note(text),)


def _glm_scale(results: GLMResults, has_scale: bool) -> InheritedErrors:
    """The results of a GLM do not say whether their scale was given, so its value must."""
    scale = float(getattr(results, "scale", 1.0))
    if scale == 1 and not has_scale:
        return InheritedErrors({})

    # An estimate is by Pearson's statistic, with or without the trials, or by the deviance.
    model = results.model
    squares = (model.endog - results.mu) ** 2 / results.family.variance(results.mu)
    pearson_without_trials = squares @ (model.var_weights * model.freq_weights)
    statistics = [results.pearson_chi2, results.deviance, pearson_without_trials]
    is_estimate = np.isclose(
        scale * results.df_resid, statistics, rtol=_ESTIMATED_SCALE_TOLERANCE, atol=0
    )
    if not is_estimate.any():
        return InheritedErrors({"scale": scale})
    if has_scale:
        return InheritedErrors({})
    text = (
        f"The results estimate the scale of the counts, as {scale:.3g}, so the family's variance "
        "is not trusted and cov_type='HC0' is used. Pass scale to take it as known."
    )
    return InheritedErrors({"cov_type": "HC0"}, (Note(text),))
