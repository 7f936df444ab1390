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
from tohm.models.mixture.nonnested.compare import compare
from tohm.models.mixture.nonnested.model import NonNestedMixture
from tohm.models.mixture.profiles import King
from tohm.models.mixture.source.model import DarkMatterMixture
from tohm.results.comparison.comparison import Comparison
from tohm.results.refined import RefinedResults
from tohm.results.results import TOHMResults, summary_table
from tohm.results.sequential import SequentialResults, load
from tohm.scans.pvalue import global_pvalue

__version__ = "0.1.0"

__all__ = [
    # Searches
    "TOHMModel",
    "BreakpointGLM",
    "BreakpointLogit",
    "BumpHunt",
    "DarkMatterMixture",
    "NonNestedMixture",
    "compare",
    "global_pvalue",
    # Data
    "datasets",
    # Backgrounds and profiles
    "LogPolynomial",
    "Template",
    "King",
    # Results
    "TOHMResults",
    "Comparison",
    "TailProbability",
    "NullSimulation",
    "RefinedResults",
    "SequentialResults",
    "load",
    "merge",
    "summary_table",
    # Geometry
    "Grid",
    "Box",
    "Disc",
    "SkyDisc",
    "euler_characteristic",
    "excursion_graph",
    "limits",
    # Laws
    "Law",
    "Gaussian",
    "ChiSquare",
    "ChiBarSquare",
    "StudentT",
    "F",
    "ec_pvalue",
    # Warnings
    "TOHMWarning",
    "ApproximationWarning",
    "ECMisfitWarning",
    "GridEdgeWarning",
    "GridResolutionWarning",
    "ImportanceWarning",
    "MarginalLawWarning",
    "OptimizerWarning",
    "OverdispersionWarning",
    "SeparationWarning",
    "TailMismatchWarning",
    "MisspecificationWarning",
    "WorkerLostWarning",
    # Errors
    "ModelRequiredError",
    "SimulationError",
]
