"""Families of continuous distributions, before any data are seen."""
