"""The base class, and each model with its solver beside it."""
