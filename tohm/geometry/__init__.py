"""Grids, regions and Euler characteristics. Nothing here knows statistics."""
