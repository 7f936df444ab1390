"""One family of distributions against another."""
