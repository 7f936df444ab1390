"""Stationary Gaussian fields, whose curvatures are known in closed form."""

import itertools
import math

import numpy as np
from scipy import ndimage


def smooth_fields(count, shape, width, rng):
    """Unit-variance white noise smoothed by a Gaussian kernel of `width` grid steps."""
    pad = math.ceil(4 * width)
    crop = tuple(slice(pad, -pad) for _ in shape)
    for _ in range(count):
        noise = rng.standard_normal([length + 2 * pad for length in shape])
        yield ndimage.gaussian_filter(noise, width)[crop] * (4 * math.pi * width**2) ** (
            len(shape) / 4
        )


def box_curvatures(shape, width):
    """L_d sums the products of d side lengths, measured in units of width * sqrt(2)."""
    sides = [(length - 1) / (width * math.sqrt(2)) for length in shape]
    return np.array(
        [sum(map(math.prod, itertools.combinations(sides, d))) for d in range(len(shape) + 1)]
    )
