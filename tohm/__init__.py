"""Global p-values for searches in which a parameter exists only under the alternative."""

from tohm import datasets
from tohm.exceptions import (
    ApproximationWarning,
    ECMisfitWarning,
    GridEdgeWarning,
    GridResolutionWarning,
    ImportanceWarning,
    MarginalLawWarning,
    MisspecificationWarning,
    ModelRequiredError,
    OptimizerWarning,
    OverdispersionWarning,
    SeparationWarning,
    SimulationError,
    TailMismatchWarning,
    TOHMWarning,
    WorkerLostWarning,
)
from tohm.geometry.euler import euler_characteristic
from tohm.geometry.graph import excursion_graph
from tohm.geometry.grid import Grid
from tohm.geometry.limits import limits
from tohm.geometry.regions import Box, Disc, SkyDisc
from tohm.inference.curvatures import ec_pvalue
from tohm.inference.laws import ChiBarSquare, ChiSquare, F, Gaussian, Law, StudentT
from tohm.inference.null import NullSimulation, merge
from tohm.inference.tail import TailProbability
from tohm.models.base import TOHMModel
from tohm.models.breakpoint.model import BreakpointGLM, BreakpointLogit
from tohm.models.mixture.backgrounds import LogPolynomial, Template
from tohm.models.mixture.bump.model import BumpHunt
from tohm.models.mixture.nonnested.compare import Comparison, compare
from tohm.models.mixture.nonnested.model import NonNestedMixture
from tohm.models.mixture.profiles import King
from tohm.models.mixture.source.model import DarkMatterMixture
from tohm.results.refined import RefinedResults
from tohm.results.results import TOHMResults, summary_table
from tohm.results.sequential import SequentialResults, load
from tohm.scans.pvalue import global_pvalue

__version__ = "0.1.0"

__all__ = ["TOHMModel", "BreakpointGLM", "BreakpointLogit", "BumpHunt", "DarkMatterMixture"]
__all__ += ["NonNestedMixture", "compare", "global_pvalue", "datasets"]
__all__ += ["LogPolynomial", "Template", "King"]
# Results
__all__ += ["TOHMResults", "Comparison", "TailProbability", "NullSimulation"]
__all__ += ["RefinedResults", "SequentialResults", "load", "merge", "summary_table"]
# Geometry and laws
__all__ += ["Grid", "Box", "Disc", "SkyDisc", "euler_characteristic", "excursion_graph", "limits"]
__all__ += ["Law", "Gaussian", "ChiSquare", "ChiBarSquare", "StudentT", "F", "ec_pvalue"]
# Warnings and errors
__all__ += ["TOHMWarning", "ApproximationWarning", "ECMisfitWarning", "GridEdgeWarning"]
__all__ += ["GridResolutionWarning", "ImportanceWarning", "MarginalLawWarning", "OptimizerWarning"]
__all__ += ["OverdispersionWarning", "SeparationWarning", "TailMismatchWarning"]
__all__ += ["MisspecificationWarning"]
__all__ += ["WorkerLostWarning", "ModelRequiredError", "SimulationError"]
