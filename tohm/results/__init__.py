"""Results, summaries, plots and storage. Nothing here knows a model.

records.py                             what a search hands over; all the rest reads these
results.py, refined.py, sequential.py  the public classes, with the methods that they inherit
                                       in coefficients.py and plotting.py
location.py, peaks.py                  confidence sets and local maxima of the observed field
places.py, slopes.py                   the places and slopes of a refined fit
checks.py                              the EC estimate against simulation and other settings
summary.py, joint_summary.py           the summaries, written with formatting.py
storage.py, legacy.py                  files
plots/                                 figures
"""
