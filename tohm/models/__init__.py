"""The base class, what models share, and a folder for each kind of search."""
