"""The base of the models that search for sources and for bumps."""

import copy
from dataclasses import replace
from typing import Self

from tohm.models.base import TOHMModel
from tohm.results.records import Refinement


class EffectModel(TOHMModel):
    """A model whose null can hold the effects that were found before, as `fit_sequential` needs."""

    #: The data and options, read and checked: a frozen dataclass with a field ``null``. A subclass
    #: declares its type.
    problem: object

    def _with_effects_in_null(self, refinement: Refinement) -> Self:
        model = copy.copy(self)
        # The refinement's state is the `FreeFit.next_null` of this kind of effect.
        model.problem = replace(self.problem, null=refinement.state)  # type: ignore[type-var]
        return model
