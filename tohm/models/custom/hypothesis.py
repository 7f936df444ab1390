"""The hypothesis of a user's likelihood: the law of its statistic, and the sides that count.

At one grid point, in a large sample, the likelihood ratio statistic (LRT) has

    the chi-square law with k degrees of freedom, for k parameters tested inside their bounds;
    the chi-bar-square law, half of it at zero, for one parameter tested on its bound.

For one parameter inside its bounds the signed root, sign(estimate - null value) sqrt(LRT), is
Gaussian: Algeri and van Dyk, equations (10) and (11).
"""

from tohm.inference.laws import ChiBarSquare, ChiSquare, F, Gaussian, Law, checked_law
from tohm.inference.protocol import signs_of
from tohm.models.custom.likelihood import Likelihood
from tohm.models.search import sides_of


class Hypothesis:
    """The `law` of the field, and the `alternative`: the direction in which it is large."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.n_tested = int(likelihood.tested.sum())
        self.law = _law_of(likelihood)
        asked = likelihood.problem.alternative
        self.alternative = sides_of(asked, self.law)
        # A field with no sign is one-sided only if a bound shuts out the other side.
        needs_bound = asked != "two-sided" and not self.law.symmetric
        if needs_bound and self.effect_signs("alternative") != signs_of(asked):
            raise ValueError(
                f"alternative={asked!r} needs the signed root: set law = Gaussian(), "
                "or bound the tested parameter at its null value"
            )

    @property
    def signed(self) -> bool:
        """Whether the field is the signed root of the LRT, and not the LRT itself."""
        return isinstance(self.law, Gaussian) and self.n_tested == 1

    def require_likelihood_ratio(self) -> None:
        """Refuse a law that neither the LRT nor its signed root can have."""
        if not self.signed and (self.law.symmetric or isinstance(self.law, F)):
            raise ValueError(
                f"this likelihood ratio is not a {self.law} field; define local_statistic"
            )

    def effect_signs(self, needed_by: str) -> tuple[int, ...]:
        """The directions in which the one tested parameter can leave the null.

        `needed_by` names the option to refuse if several parameters are tested.
        """
        if self.n_tested != 1:
            raise ValueError(
                f"{needed_by} needs a model with one tested parameter; use method='mc'"
            )
        if self.law.symmetric:
            return signs_of(self.alternative)
        likelihood = self.likelihood
        k = likelihood.tested.argmax()
        signs = []
        if likelihood.under_null[k] < likelihood.high[k]:
            signs.append(1)
        if likelihood.under_null[k] > likelihood.low[k]:
            signs.append(-1)
        return tuple(signs)


def _law_of(likelihood: Likelihood) -> Law:
    """The user's law, or else the one that follows from the tested parameters and their bounds."""
    problem = likelihood.problem
    if problem.law is not None:
        return checked_law(problem.law)
    null = likelihood.under_null
    on_bound = ((null == likelihood.low) | (null == likelihood.high))[likelihood.tested]
    n_tested = len(on_bound)
    if on_bound.any():
        if n_tested > 1:
            raise ValueError(
                "several parameters are tested, some on a bound, so the law depends on the "
                "problem; set law = ChiBarSquare(weights, dfs)"
            )
        return ChiBarSquare()
    if n_tested == 1 and problem.alternative != "two-sided":
        return Gaussian()
    return ChiSquare(n_tested)
