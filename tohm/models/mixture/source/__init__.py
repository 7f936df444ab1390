"""A point source on a background, in a region of the plane or the sky.

The files here describe the model, whatever form the data take:

    profile                          the source's radial shape
    background, varying, reading     the known shape of the background, and a user's forms of it
    surface                          the polynomial that multiplies it
    null                             the density: that background, plus sources
    moves, joint                     that density as a function of parameters, with derivatives
    candidates, neighbours           a source at each grid point, and the points that it lights
    limit                            the limiting field
    report, checks, picture          names and words, the check of the background, and the plot

`events` holds what is particular to a list of events: their likelihood, scans and alternatives.
"""
