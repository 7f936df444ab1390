"""The base of the models that search for sources and for bumps."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, Self, TypeVar

from tohm.models.base import TOHMModel
from tohm.results.records import Refinement

Null = TypeVar("Null")


class EffectModel(TOHMModel, Generic[Null]):
    """A model whose null can hold the effects that were found before, as `fit_sequential` needs."""

    #: The data and options, read and checked: a frozen dataclass with a field ``null``. A subclass
    #: declares its type.
    problem: object

    def _with_effects_in_null(
        self, refinement: Refinement, keep: Sequence[int] | None = None
    ) -> Self:
        # The refinement's state is the `FreeFit.next_null` of this kind of effect.
        null = refinement.state if keep is None else self._refitted_null(refinement.state, keep)
        model = copy.copy(self)
        model.problem = replace(self.problem, null=null)  # type: ignore[type-var]
        return model

    def _refitted_null(self, null: Null, keep: Sequence[int]) -> Null:
        """Fit to the data a null that holds only the effects numbered in `keep`."""
        raise NotImplementedError
