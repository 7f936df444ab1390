"""Break points in generalised linear models."""
