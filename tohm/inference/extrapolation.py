"""The capped estimate: the paper's formula, kept within what the grid allows.

The formula (Algeri and van Dyk, equation (19)) is for a smooth field on a continuum, at a high
threshold. At a low one it may be negative or rise with c, and on a coarse grid it is too large. So
the estimate at c is the first of these that applies, as in docs/method.md:

    a. the cap, if the formula is above it or means nothing at c. The cap is the expected EC of the
       grid itself where that was sampled, and the Bonferroni bound otherwise;
    b. a share of the limiting field's true tail, if the formula is under that;
    c. the formula.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from tohm.inference.conditional import GridShares
from tohm.inference.curvatures import Curvatures
from tohm.inference.ladder import CACHED_LAWS
from tohm.inference.laws import Law, log_densities
from tohm.inference.protocol import FieldSpec
from tohm.inference.tail import Case, Curve, PValues, expected_ec_from, first_of
from tohm.numerics.logmath import Signed

#: The share of case b. The sampled tail has an error of its own, so a formula that is only a little
#: under it stands.
_SHARE_OF_TRUE_TAIL = 0.9

#: The local significances at which a curve is examined: closely where it may turn, and then out to
#: where p-values underflow.
_MESH_SIGMAS = np.concatenate([np.arange(0.02, 6, 0.02), np.geomspace(6, 40, 50)])
#: A law with a very heavy tail puts some of those past any statistic. They are left out.
_MAX_THRESHOLD = 1e30

#: On a grid of one point, the curve, the local p-value and the cap are equal but for rounding. So
#: the curve's log must be this far under the second, or over the third, for that to count.
_UNDER_LOCAL_TOLERANCE = 1e-9
_OVER_CAP_TOLERANCE = 1e-12
#: The log of the largest relative error, which keeps it from overflowing.
_MAX_LOG_ERROR = 50


class _Mesh(NamedTuple):
    """Thresholds from the bulk to the far tail, to examine a curve on, and their EC densities."""

    thresholds: np.ndarray
    densities: Signed


@functools.lru_cache(maxsize=CACHED_LAWS)
def _mesh(law: Law, ndim: int) -> _Mesh:
    thresholds = law.at_sigma(_MESH_SIGMAS)
    thresholds = np.unique(thresholds[thresholds < _MAX_THRESHOLD])
    return _Mesh(thresholds, log_densities(law, ndim, thresholds))


class Extrapolation:
    """The capped estimate at any threshold. `grid` gives the expected EC of the grid itself.

    The fitted curve is `usable` if its top curvature is positive and it is above the local p-value
    from the threshold `start` on.
    """

    def __init__(
        self, spec: FieldSpec, curvatures: Curvatures, grid: GridShares | None, start: float
    ) -> None:
        self.spec = spec
        self.grid = grid
        self.lkc = curvatures.lkc
        self.cov = curvatures.cov

        mesh = _mesh(spec.law, spec.ndim)
        curve = self._formula(mesh.densities)
        dips_in_tail = self._is_under_local(curve, mesh)[mesh.thresholds >= start].any()
        self.usable = bool(curvatures.determined and self.lkc[-1] > 0 and not dips_in_tail)

        #: Below this threshold the formula means nothing, and the cap stands in for it.
        self.valid_from = np.inf
        if self.usable:
            self.valid_from = self._start_of_tail(curve, mesh)
        elif grid is None and curvatures.determined:
            # Bonferroni alone could be far too large, so a curve that errs upwards is tried.
            self.lkc = np.maximum(self.lkc, np.sqrt(np.diag(self.cov)))
            self.lkc[0] = max(self.lkc[0], 1)
            if self.lkc[-1] > 0:
                self.valid_from = self._start_of_tail(self._formula(mesh.densities), mesh)

    def _formula(self, densities: Signed) -> Curve:
        return expected_ec_from(densities, self.spec.sides, self.lkc, self.cov)

    def _is_under_local(self, curve: Curve, mesh: _Mesh) -> np.ndarray:
        """Where a curve on the mesh is under the local p-value, as no global p-value can be."""
        logs, _ = mesh.densities
        log_local = np.minimum(logs[0] + math.log(self.spec.sides), 0)
        return (curve.sign <= 0) | (curve.log < log_local - _UNDER_LOCAL_TOLERANCE)

    def _start_of_tail(self, curve: Curve, mesh: _Mesh) -> float:
        """The threshold from which on a curve falls steadily, and stays above the local p-value."""
        rises_to_next = np.append(np.diff(curve.log) > 0, False)
        faults = np.flatnonzero(rises_to_next | self._is_under_local(curve, mesh))
        if not len(faults):
            return mesh.thresholds[0]
        # The curve may still peak just past the point that it last rises to, so go one further.
        first_sound = faults[-1] + 2
        return mesh.thresholds[first_sound] if first_sound < len(mesh.thresholds) else np.inf

    def __call__(self, c: np.ndarray) -> PValues:
        spec = self.spec
        logs, signs = log_densities(spec.law, spec.ndim, c)
        log_one_point = logs[0]
        log_local = np.minimum(log_one_point + math.log(spec.sides), 0)
        log_bonferroni = np.minimum(log_one_point + math.log(spec.sides * spec.size), 0)

        # Where the formula means nothing it is taken as infinite, so that the cap applies.
        curve = self._formula((logs, signs))
        meaningful = (c >= self.valid_from) & (curve.sign > 0)
        log_formula = np.where(meaningful, np.maximum(curve.log, log_local), np.inf)
        formula_error = np.exp(np.minimum(curve.log_error - log_formula, _MAX_LOG_ERROR))
        formula = Case(True, log_formula, formula_error, "ec" if self.usable else "ec-bound")

        if self.grid is None:
            over_cap = log_formula > log_bonferroni + _OVER_CAP_TOLERANCE
            return first_of(Case(over_cap, log_bonferroni, 0.0, "bonferroni"), formula)

        sampled = self.grid.at(spec, log_one_point)
        log_cap = np.clip(sampled.log_ec, log_local, log_bonferroni)
        log_floor = sampled.log_tail + math.log(_SHARE_OF_TRUE_TAIL)
        log_floor = np.clip(log_floor, log_local, log_bonferroni)
        return first_of(
            Case(log_formula > log_cap + _OVER_CAP_TOLERANCE, log_cap, sampled.error, "ec-grid"),
            Case(log_formula < log_floor, log_floor, sampled.error, "ec-grid"),
            formula,
        )
