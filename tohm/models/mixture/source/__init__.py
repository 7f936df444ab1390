"""A point source among events on a map."""
