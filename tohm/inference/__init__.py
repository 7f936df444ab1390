"""Laws, curvatures, null simulation and p-values. Nothing here knows a model."""
