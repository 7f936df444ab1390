"""One family of distributions against another.

`NonNestedMixture` (model.py) reads the data (reading.py, censoring.py) and fits each family to
them (families/, truncated.py). It refuses a nested pair (nesting.py), bounds the null (bounds.py)
and lays a grid over the alternative (grid.py). search.py scans that grid, from the starts of
members.py and starts.py.

`compare` (compare.py) runs that test for every pair of some families, adds the tests of the plain
likelihood ratio (ratios.py), and returns a `Comparison` (results/comparison/).
"""
