import astropy.units as u
import numpy as np
import pytest
from matplotlib import pyplot as plt

import tohm


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_every_plot_draws_on_the_given_axes_with_labels(any_fit):
    plots = [any_fit.plot_field, lambda ax: any_fit.plot_excursion(1.5, ax), any_fit.plot_ec]
    plots.append(any_fit.plot_pvalue)
    if any_fit.model is not None:
        plots.append(any_fit.plot_fit)
    figure, axes = plt.subplots(len(plots), figsize=(4, 12), dpi=30)
    for plot, ax in zip(plots, axes):
        assert plot(ax) is figure and ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    figure.canvas.draw()


def lines(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_the_field_plot_shows_the_field_and_its_levels(down):
    drawn = lines(down.plot_field())
    np.testing.assert_array_equal(drawn["alpha = 1"][:, 1], np.abs(down.field[:, 1]))
    assert drawn[r"global 3$\sigma$"][0, 1] == pytest.approx(
        down.critical_value(0.0013499), rel=1e-5
    )
    profile = lines(down.plot_field(axes=("theta",)))["field"]
    np.testing.assert_array_equal(profile[:, 1], np.abs(down.field).max(axis=1))


def test_the_fit_plot_shows_the_predictions(down):
    age, drawn = lines(down.plot_fit())[r"fit at $\hat\theta$"].T
    assert drawn == pytest.approx(down.predict({"age": age}).to_numpy(), rel=1e-9, abs=0)


def test_the_mesh_adds_up_to_the_euler_characteristic(fits):
    res = fits["external"]
    ax = res.plot_excursion(2.3, show="graph").axes[0]
    parts = {c.get_label(): len(c.get_paths()) for c in ax.collections[1:]}
    euler = len(lines(ax.figure)["vertices"]) - parts["edges"] + parts["squares"]
    assert euler == tohm.euler_characteristic(res.field, 2.3)
    assert ax.get_title().endswith(f" {euler}") and parts["diagonals"] >= 2 * parts["squares"] > 0


def test_a_map_comes_with_its_radial_profile(fits):
    assert "distance" in fits["3-D sky"].plot_fit().axes[1].get_xlabel()


def test_a_spectrum_is_drawn_with_its_unit(rng):
    model = tohm.BumpHunt.from_counts(
        rng.poisson(50, 20), np.arange(21) * u.keV, "uniform", u.keV * 1
    )
    assert model.fit(n_sim=20, rng=0).plot_fit().axes[0].get_xlabel() == "location [keV]"
