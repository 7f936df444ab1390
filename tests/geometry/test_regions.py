import numpy as np
import pytest
from scipy import special

import tohm
from tests.plain import great_circle

REGIONS = [
    tohm.Disc((3, -2), 4),
    tohm.Box((0, 5), (1, 3)),
    tohm.SkyDisc((1, 20), 6),
    tohm.SkyDisc((100, 88), 5),
    tohm.SkyDisc((0, -90), 5),
    tohm.SkyDisc((200, 10), 180),
]


@pytest.mark.parametrize("region", REGIONS, ids=repr)
def test_gaussian_mass_equals_the_integral_over_the_region(region):
    width = np.sqrt(region.area) / 8
    nodes, weights = special.roots_legendre(300)
    u, v = np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2, indexing="ij")
    x, y = region.from_unit(u**2, v)
    sources = region.from_unit(np.array([0, 0.5, 0.9, 0.999]), np.array([0.1, 0.3, 0.6, 0.99]))
    for (a, b), found in zip(np.transpose(sources), region.gaussian_mass(*sources, width)):
        distance = (
            great_circle(x, y, a, b) if np.isfinite(region.sphere) else np.hypot(x - a, y - b)
        )
        integral = weights @ (np.exp(-0.5 * (distance / width) ** 2) * u) @ weights / 2
        assert found == pytest.approx(integral * region.area, rel=1e-7)


@pytest.mark.parametrize("region", REGIONS, ids=repr)
def test_the_covering_grid_comes_near_every_point(region, rng):
    step = np.sqrt(region.area) / 15
    points = region.grid(step).to_frame()
    x, y = region.from_unit(rng.random(300), rng.random(300))
    assert region.contains(x, y).all() and region.contains(points.x, points.y).all()
    gaps = region.embed(x, y)[:, :, None] - region.embed(*points.to_numpy().T)[:, None]
    assert np.linalg.norm(gaps, axis=0).min(axis=1).max() < 1.2 * step


@pytest.mark.parametrize("region", REGIONS, ids=repr)
def test_ring_share_equals_the_share_of_points_on_the_circle_that_are_inside(region, rng):
    x, y = region.from_unit(rng.random(4), rng.random(4))
    radii = region.diameter * np.array([0.05, 0.3, 0.6, 0.95])
    bearings = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    circles = region.move(x[:, None, None], y[:, None, None], radii[:, None], bearings)
    counted = region.contains(*circles).mean(axis=-1)
    np.testing.assert_allclose(region.ring_share(x, y, radii), counted, atol=2e-3)


def test_the_papers_grid_has_2821_points():
    assert tohm.Disc((195, 28), 30).grid(1).size == 2821


@pytest.mark.parametrize(
    "make",
    [
        lambda: tohm.Disc((0, 0), -1),
        lambda: tohm.Disc((0, np.nan), 1),
        lambda: tohm.Box((1, 0), (0, 1)),
        lambda: tohm.SkyDisc((0, 91), 1),
    ],
)
def test_impossible_regions_are_refused(make):
    with pytest.raises(ValueError, match="radius|center|low < high|latitude"):
        make()
