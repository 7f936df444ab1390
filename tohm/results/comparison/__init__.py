"""The outcome of `compare`.

comparison.py has the public class, and summary.py its printed form. Both read the records of
records.py, among them each family's own fit, in family_fit.py.
"""
