"""Read a regression from arrays, a formula or fitted statsmodels results."""
