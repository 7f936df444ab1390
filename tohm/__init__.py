"""Global p-values for searches in which a parameter exists only under the alternative."""

from tohm import datasets
from tohm.exceptions import (
    ApproximationWarning,
    ECMisfitWarning,
    GridEdgeWarning,
    GridResolutionWarning,
    ImportanceWarning,
    MarginalLawWarning,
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
from tohm.models.mixture.bump import BumpHunt
from tohm.models.mixture.compare import Comparison, compare
from tohm.models.mixture.nonnested import NonNestedMixture
from tohm.models.source.model import DarkMatterMixture
from tohm.results.external import global_pvalue
from tohm.results.results import TOHMResults
from tohm.results.storage import load
from tohm.results.summary import summary_table

__version__ = "0.1.0"

__all__ = [
    "ApproximationWarning",
    "Box",
    "BreakpointGLM",
    "BreakpointLogit",
    "BumpHunt",
    "ChiBarSquare",
    "ChiSquare",
    "Comparison",
    "DarkMatterMixture",
    "Disc",
    "ECMisfitWarning",
    "F",
    "Gaussian",
    "Grid",
    "GridEdgeWarning",
    "GridResolutionWarning",
    "ImportanceWarning",
    "Law",
    "MarginalLawWarning",
    "ModelRequiredError",
    "NonNestedMixture",
    "NullSimulation",
    "OptimizerWarning",
    "OverdispersionWarning",
    "SeparationWarning",
    "SimulationError",
    "SkyDisc",
    "StudentT",
    "TOHMModel",
    "TOHMResults",
    "TOHMWarning",
    "TailMismatchWarning",
    "TailProbability",
    "WorkerLostWarning",
    "compare",
    "datasets",
    "ec_pvalue",
    "euler_characteristic",
    "excursion_graph",
    "global_pvalue",
    "limits",
    "load",
    "merge",
    "summary_table",
]
