"""Break columns, null fits, and the compiled loops that scan a regression."""
