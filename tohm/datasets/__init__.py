"""The data of the three case studies in Algeri and van Dyk."""

from tohm.datasets.dark_matter import simulate_dark_matter
from tohm.datasets.down import load_down
from tohm.datasets.maize import load_maize

__all__ = ["load_down", "load_maize", "simulate_dark_matter"]
