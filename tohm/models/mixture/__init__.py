"""What the models of a background plus a share of signal have in common, and those models."""
