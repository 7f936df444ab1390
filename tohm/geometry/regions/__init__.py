"""Regions of the plane and of the sphere in which events are observed."""

from tohm.geometry.regions.base import Pair, Region
from tohm.geometry.regions.box import Box
from tohm.geometry.regions.disc import Disc
from tohm.geometry.regions.sky_disc import SkyDisc

__all__ = ["Box", "Disc", "Pair", "Region", "SkyDisc"]
