"""The figures behind the results' plotting methods. Importing this imports matplotlib."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tohm.results.drawing import calibration, fields, fits

if TYPE_CHECKING:
    from tohm.results.results import TOHMResults

_FIGURES: dict[str, Callable[..., Axes]] = {
    "fit": fits.fit,
    "field": fields.field,
    "excursion": fields.excursion,
    "ec": calibration.ec,
    "pvalue": calibration.pvalue,
}


def draw(name: str, res: "TOHMResults", ax: Axes | None, *arguments: Any) -> Figure:
    """Draw one kind of figure, and return the figure that holds it."""
    figure = _FIGURES[name](res, ax, *arguments).figure
    return figure.figure  # type: ignore[return-value]
