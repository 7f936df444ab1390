"""A regression's errors: independent, autoregressive, robust or HAC, behind one interface.

Start with `interface.py`. `options.py` chooses the error model from the user's options.

    errors              model and field     their parts
    independent         independent.py      tilts.py, cumulants.py
    autoregressive      ar.py               ar_fit.py, ar_columns.py, ar_inflation.py, ar_tilts.py
    HC0, clustered      robust.py           sandwich.py
    HAC                 hac.py              sandwich.py, correlation.py, clear_breaks.py, sieve.py
    HAC with maxlags    newey_west.py

`limit.py` has limiting fields, and `misfit.py` the tests of what the errors are assumed to be. For
many rows, `pairs.py` gives the covariance of each point's scores and `pieces.py` that between the
points, without writing the columns out.
"""
