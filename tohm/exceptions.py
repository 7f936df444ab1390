"""Warnings and errors.

Every warning that a fit raises is also a note in its summary. Saved results hold each warning by
the name of its class, so these names are part of the file format.
"""


class TOHMWarning(UserWarning):
    """Base class of every warning that tohm raises."""


class GridResolutionWarning(TOHMWarning):
    """Neighbouring grid points are too far apart to resolve the field."""


class MarginalLawWarning(TOHMWarning):
    """The null fields do not follow the law that the EC densities assume."""


class ECMisfitWarning(TOHMWarning):
    """The fitted EC curve misses the simulated Euler characteristics, or is unusable."""


class TailMismatchWarning(TOHMWarning):
    """The EC estimate disagrees with the simulated maxima."""


class GridEdgeWarning(TOHMWarning):
    """A significant maximum lies on the edge of the grid."""


class OptimizerWarning(TOHMWarning):
    """An optimiser failed at some grid points or in some null replicates."""


class ImportanceWarning(TOHMWarning):
    """The importance weights degenerate, or the sampler stopped short of its precision."""


class ApproximationWarning(TOHMWarning):
    """The null replicates cannot copy the data: they are too sparse, skewed or coarsely rounded."""


class SeparationWarning(TOHMWarning):
    """Some fits have no finite maximum, so the statistic there is a limit."""


class OverdispersionWarning(TOHMWarning):
    """The counts vary more than their family allows, so the p-value is too small."""


class MisspecificationWarning(TOHMWarning):
    """The data contradict the null model in a way that the searched effect does not explain."""


class WorkerLostWarning(TOHMWarning):
    """An executor broke, and the remaining replicates ran in the calling process."""


class SimulationError(RuntimeError):
    """Too many null replicates failed for any p-value to be trusted."""


class ModelRequiredError(ValueError, AttributeError):
    """The request needs the model, which a loaded or external result does not hold.

    It is also an AttributeError, so `hasattr` is false for a property that needs the model.
    """
