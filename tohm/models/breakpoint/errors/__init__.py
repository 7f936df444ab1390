"""A regression's errors: independent, autoregressive, robust or HAC, behind one interface."""
