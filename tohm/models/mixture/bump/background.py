"""The background of a spectrum: a shape with free parameters, normalised over the support."""

from functools import partial

import numpy as np

from tohm import inputs
from tohm.models.mixture.bump.reading import Shape
from tohm.models.mixture.solver import STEP, Component, Profile
from tohm.numerics.quadrature import Rule, adapted_rule, mesh

_ROUNDS = 60
_STRIDE = 2.0  # the furthest that one round may move, in working coordinates


class Background(Component):
    """A shape fitted to events, or to the counts in bins if `binned`.

    For bins a "value" is a bin's number. Where the shape is negative it counts as zero.
    The total is fitted anyway, so a parameter that only
    rescales the shape is held. The working coordinates whiten the others.
    """

    centre: np.ndarray
    axes: np.ndarray
    #: The parameters that are coefficients of a sum, and the one of them that is reported as held.
    terms: np.ndarray
    lead: int | None = None

    def __init__(
        self, shape: Shape, edges: np.ndarray, y: np.ndarray, weights: np.ndarray, binned: bool
    ) -> None:
        self.shape, self.edges, self.binned, self.n = shape, edges, binned, weights.sum()
        low, high, self.seeds = edges[0], edges[-1], edges
        if shape.steps is not None:
            self.seeds = np.union1d(edges, np.clip(shape.steps, low, high))
        elif not binned:  # the events show where the shape may have a narrow peak
            self.seeds = np.union1d(mesh(low, high, 4), np.quantile(y, np.arange(1, 16) / 16))
        if shape.degree:  # the rule must serve every polynomial near the fit, not the fit alone
            self.seeds = np.union1d(self.seeds, np.linspace(low, high, 4 * shape.degree + 4))
        start = np.array(list(shape.start.values()), dtype=float)
        self._move_to(start)
        with np.errstate(all="ignore"):
            possible = np.isfinite(self.table(y, self.fitted[None])[0]) | (weights == 0)
        advice = "Check the template, or the function and its starting values"
        if shape.steps is not None and binned:
            advice = "If the template is simulated, Template(values, variances) allows for that"
        inputs.require(possible, "background", "is not positive under the data", advice)
        self.free = self._identified()
        if not self.free.all():  # a start such as two equal rates hides parameters that matter
            nudge = np.diag(self._scales()) * 0.2 / np.arange(1, len(start) + 1)
            self._move_to(start + nudge, refine=False)
            if (free := self._identified()).sum() > self.free.sum():
                self.free = free
            else:
                self._move_to(start, refine=False)
        self._fit(y, weights)
        self.names = tuple(name for name, free in zip(shape.start, self.free) if free)
        self.held = [name for name in shape.start if name not in self.names]
        if shape.degree and self.held:
            raise ValueError(
                f"degree={shape.degree} is too high for the data: where the background is "
                f"positive, {', '.join(self.held)} cannot be told from the other coefficients"
            )

    def _fit(self, y: np.ndarray, weights: np.ndarray) -> None:
        """Each round starts from a better fit, metric, quadrature and choice of what to hold."""
        count = int(self.free.sum())
        self.low, self.high = np.full(count, -_STRIDE), np.full(count, _STRIDE)
        for _ in range(_ROUNDS):
            if (free := self._identified()).sum() == count:
                self.free = free
            self.axes = self.axes[:, self.free]
            for _ in range(2):
                sizes, directions = np.linalg.eigh((rows := self._weighted_scores()) @ rows.T)
                self.axes = self.axes @ directions / np.sqrt(np.maximum(sizes, 1e-10))
            profile = Profile(self, y, weights)
            if not profile.stalled and np.abs(profile.t).max(initial=0) < 0.01:
                self.fitted, self.low, self.high = profile.t, np.inf * self.low, np.inf * self.high
                return
            self._move_to(self.centre + self.axes @ profile.t)
        if self.shape.degree is not None:
            raise ValueError(
                f"degree={self.shape.degree} is too high for the data: the fit of the polynomial "
                "did not converge. The events may cover only a part of the support"
            )
        raise ValueError("the background fit did not converge; check its form and starting values")

    def _scales(self) -> np.ndarray:
        if self.shape.degree is not None:
            return np.eye(len(self.centre))
        return np.diag(np.where(self.centre == 0, 1 / np.abs(self.edges).max(), self.centre))

    def _move_to(self, params: np.ndarray, refine: bool = True) -> None:
        """Centre the working coordinates, one for each parameter, and adapt the quadrature."""
        self.centre, self.fitted = params, np.zeros(len(params))
        self.axes = self._scales()
        with np.errstate(all="ignore"):
            if refine:
                shape = partial(self._values, t=self.fitted[None])
                least = 4 if self.shape.degree else 2 if len(params) else 1
                self.rule = adapted_rule(shape, self.edges, self.seeds, least)
                self.first_piece = np.searchsorted(self.rule.pieces, self.edges[:-1])
            self._separate_terms()

    def _separate_terms(self) -> None:
        """If the shape is a sum of terms, each with a coefficient, give those orthonormal axes.

        The terms of a polynomial in a raw coordinate nearly cancel, and any coefficient may change
        its sign, so none can be held. One axis rescales them all, and the others keep the total.
        """
        x, size = self.rule.nodes, len(self.centre)

        def at(rows: np.ndarray) -> np.ndarray:
            return np.broadcast_to(self.shape.function(x, *rows.T[:, :, None]), (len(rows), len(x)))

        self.terms = np.empty(0, int)
        if size < 2 or self.shape.degree is not None:
            return
        own, (up, down) = (
            at(self.centre[None])[0],
            (at(self.centre + k * self.axes) for k in (1, -1)),
        )
        slopes = (up - down) / 2
        bend, sizes = np.abs(up + down - 2 * own).max(axis=1), np.abs(slopes).max(axis=1)
        linear = np.flatnonzero(bend < 1e-9 * (sizes + np.abs(own).max()))
        shares = self.centre[linear] / np.diag(self.axes)[linear]
        if len(linear) < 2 or not np.abs(shares @ slopes[linear] - own).max() < 1e-9 * sizes.max():
            return
        mass = np.maximum(own, 0) * self.rule.weights.ravel()
        rows = np.where(mass > 0, slopes[linear] / own, 0) * np.sqrt(mass / mass.sum())
        if self.lead is None or self.lead not in linear:
            self.lead = int(linear[np.argmax(np.abs(shares * (rows @ np.sqrt(mass))))])
        others = linear != self.lead
        triangle = np.linalg.qr(np.vstack([np.sqrt(mass / mass.sum()), rows[others]]).T, mode="r")
        if (np.abs(np.diag(triangle)) > 1e-11 * np.linalg.norm(triangle, axis=0)).all():
            order = [self.lead, *linear[others]]
            moves = np.column_stack([self.axes[:, linear] @ shares, self.axes[:, linear[others]]])
            self.axes[:, order], self.terms = moves @ np.linalg.inv(triangle), linear

    def natural(self, t: np.ndarray) -> np.ndarray:
        params = self.centre + t @ self.axes.T
        if len(self.terms) and (held := list(self.shape.start.values())[self.lead or 0]):
            params[..., self.terms] *= np.abs(held / params[..., [self.lead]])
        return params[..., self.free]

    def _values(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        params = self.centre + np.einsum("bk,pk->bp", t, self.axes)
        values = np.broadcast_to(self.shape.function(x, *params.T[:, :, None]), (len(t), len(x)))
        return np.maximum(values, 0)

    def _masses(self, t: np.ndarray, rule: Rule) -> np.ndarray:
        return rule.masses(self._values(rule.nodes, t))

    def table(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        masses = self._masses(t, self.rule)
        total = masses.sum(axis=1, keepdims=True)
        if self.binned:
            return np.log(np.add.reduceat(masses, self.first_piece, axis=1)[:, y] / total)
        return np.log(self._values(y, t) / total)

    def masses_between(self, edges: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The probability of each interval between edges inside the support."""
        pieces = np.union1d(edges, np.clip(self.rule.pieces, edges[0], edges[-1]))
        masses = np.append(self._masses(t[None], Rule(pieces, 8))[0], 0)
        sums = np.add.reduceat(masses, np.searchsorted(pieces, edges))[:-1]
        return np.where(np.diff(edges) > 0, sums, 0) / self._masses(t[None], self.rule).sum()

    def _weighted_scores(self) -> np.ndarray:
        """Rows whose inner products are one observation's information in working coordinates."""
        self.fitted = np.zeros(self.axes.shape[1])
        y = np.arange(len(self.edges) - 1) if self.binned else self.rule.nodes
        with np.errstate(all="ignore"):
            mass = np.nan_to_num(np.exp(self.table(y, self.fitted[None])[0]))
        mass *= 1 if self.binned else self.rule.weights.ravel()
        return self.scores(y) * np.sqrt(mass) if len(self.fitted) else np.empty((0, len(y)))

    def _identified(self) -> np.ndarray:
        """Flag a largest set of parameters that each change the shape in a way of their own.

        Of several that rescale it together, the one that carries most of the total is held: the
        others can then pass through zero.
        """
        free, rows = np.zeros(len(self.centre), bool), self._weighted_scores()
        if not len(free):
            return free
        steps = STEP * np.eye(len(free))
        with np.errstate(all="ignore"):
            carried = (self._masses(steps, self.rule) - self._masses(-steps, self.rule)).sum(axis=1)
        for k in np.argsort(np.abs(carried * (self.centre != 0)), kind="stable"):
            if len(self.terms) and k == self.lead:
                continue
            others = rows[free].T
            left = rows[k] - others @ np.linalg.lstsq(others, rows[k])[0]
            free[k] = np.linalg.norm(left) > 1e-9 + 1e-6 * np.linalg.norm(rows[k])
        return free
