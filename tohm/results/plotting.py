"""The plotting methods of the results. matplotlib is imported only when one is called."""

from typing import TYPE_CHECKING

import pandas as pd

from tohm.results.records import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots:
    """The plots of a result. Each draws on `ax`, or on a new figure, and returns the figure."""

    _outcome: Outcome

    def plot_fit(self, ax: "Axes | None" = None, *, profile: bool = False) -> "Figure":
        """Plot the data with the fitted null and the fit at theta-hat.

        A regression also shows its refined fit, with a 95% band.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        profile : bool
            For events on a map, draw only their radial profile around the source, which is
            otherwise beside the map on a new figure.

        Returns
        -------
        Figure
        """
        from tohm.results.plots import fits

        return fits.plot_fit(self._outcome, ax, profile)

    def plot_field(
        self,
        ax: "Axes | None" = None,
        *,
        sigmas: tuple[float, ...] = (2, 3, 5),
        axes: tuple[str, ...] | None = None,
    ) -> "Figure":
        """Plot the field with theta-hat and global significance levels.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        sigmas : tuple of float
            The global significances to mark.
        axes : tuple of str, optional
            One or two grid axes to show; the field is maximised over the others. By default the
            first two. A discrete second axis gives one line for each of its values.

        Returns
        -------
        Figure
        """
        from tohm.results.plots import fields

        return fields.plot_field(self._outcome, ax, sigmas, axes)

    def plot_excursion(self, c: float, ax: "Axes | None" = None, *, show: str = "auto") -> "Figure":
        """Plot the excursion set above `c`, with its Euler characteristic.

        Parameters
        ----------
        c : float
            The threshold.
        ax : Axes, optional
            Where to draw.
        show : {"auto", "set", "mesh", "graph"}
            The set alone; its vertices, edges and squares; or the graph of the clique algorithm,
            which also has the diagonals. "auto" is the mesh for a small grid, the set for a large
            one, and the graph beyond two dimensions.

        Returns
        -------
        Figure
        """
        from tohm.results.plots import excursions

        return excursions.plot_excursion(self._outcome, ax, c, show)

    def plot_ec(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the mean Euler characteristic of the null fields against the fitted curve.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from tohm.results.plots import calibration

        return calibration.plot_ec(self._outcome, ax)

    def plot_pvalue(
        self, ax: "Axes | None" = None, *, assessment: pd.DataFrame | None = None
    ) -> "Figure":
        """Plot the EC estimate of the tail, with its error band, against simulation.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        assessment : DataFrame, optional
            A table from `assess`, such as importance-sampled tails, to add as points.

        Returns
        -------
        Figure
        """
        from tohm.results.plots import calibration

        return calibration.plot_pvalue(self._outcome, ax, assessment)
