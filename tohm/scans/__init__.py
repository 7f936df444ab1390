"""Global p-values for fields that were made elsewhere, and have no model."""
