"""A bump in a spectrum."""
