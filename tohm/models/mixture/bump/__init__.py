"""A bump in a spectrum.

model.py            the public class, which makes the record of problem.py
spectrum.py         what the rest needs of the data, whose kinds are events.py and counts.py
reading.py          reads the user's background, as a shape of shape.py
background.py       that shape as a density, which background_fit.py fits
degree.py           the degree of a LogPolynomial, if the data are to choose it
profile.py          the bump's shape and density
null.py             the background with the bumps that were found before
search.py           the field on a grid, with event_search.py and binned_search.py
condense.py         fewer values that stand for many events
template.py         the likelihood of counts whose template has errors
estimates.py        what is reported of a fit, with means.py and checks.py
"""
