"""Sphinx settings."""

import tohm

project = "tohm"
author = copyright = "The tohm developers"
release = tohm.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "numpydoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
default_role = "py:obj"
exclude_patterns = ["_build"]
html_theme = "furo"
