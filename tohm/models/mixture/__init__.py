"""Mixtures along one axis whose null has parameters: non-nested families and bump hunts."""
