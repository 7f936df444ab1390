"""Users' own likelihoods, statistics and scans."""
