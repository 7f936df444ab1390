"""Compiled loops, sums in logs, optimisers and quadrature. Nothing here knows statistics."""
