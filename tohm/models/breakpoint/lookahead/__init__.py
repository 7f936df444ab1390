"""Look ahead: weigh the best sets of several breaks, which may each fail a test alone."""
