"""The fit at a place, its refinement, predictions, and checks of the null."""
