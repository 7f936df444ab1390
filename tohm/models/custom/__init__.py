"""Users' own likelihoods and statistics: what a subclass of `TOHMModel` runs on.

problem.py records what the subclass defines. A `local_statistic` needs only statistic.py. A
`loglike` is read by likelihood.py and hypothesis.py, maximised by solver.py from the starts of
starts.py and modes.py, and compared with its null in nullfit.py. That null is the highest mode that
survey.py finds, on the values of lattices.py. search.py puts it all on a grid.
"""
