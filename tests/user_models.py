"""Models as a user would write them."""

import numpy as np
from scipy import special

import tohm


class Wave(tohm.TOHMModel):
    """A sine of unknown frequency in unit noise."""

    start = {"amplitude": 0.0}
    null = {"amplitude": 0.0}
    t = np.arange(100.0)

    def default_grid(self):
        return tohm.Grid({"frequency": np.linspace(0.2, 0.4, 21)})

    def mean(self, params, theta):
        return params["amplitude"] * np.sin(theta["frequency"] * self.t)

    def loglike(self, params, theta, data):
        return -0.5 * (data - self.mean(params, theta)) ** 2

    def simulate(self, params, rng):
        return rng.normal(size=len(self.t))

    def simulate_alternative(self, params, theta, rng):
        return self.mean(params, theta) + rng.normal(size=len(self.t))


class Line(tohm.TOHMModel):
    """A line of width 4 on an exponential continuum, between 0 and 100."""

    start = {"eta": 0.01, "rate": 0.01}
    null = {"eta": 0.0}
    bounds = {"eta": (0, 1), "rate": (1e-6, None)}

    def loglike(self, params, theta, data):
        rate = params["rate"]
        centre = theta["location"]
        continuum = rate * np.exp(-rate * data) / -np.expm1(-100 * rate)
        inside = special.ndtr((100 - centre) / 4) - special.ndtr(-centre / 4)
        line = np.exp(-0.5 * ((data - centre) / 4) ** 2) / (4 * np.sqrt(2 * np.pi) * inside)
        return np.log((1 - params["eta"]) * continuum + params["eta"] * line)

    def simulate(self, params, rng):
        return (
            -np.log1p(rng.random(len(self.data)) * np.expm1(-100 * params["rate"])) / params["rate"]
        )
