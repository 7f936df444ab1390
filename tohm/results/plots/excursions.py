"""The excursion set of the observed field: the grid points at which it reaches a threshold."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from tohm import inputs
from tohm.geometry.euler import euler_characteristic
from tohm.geometry.graph import excursion_graph
from tohm.geometry.grid import Grid
from tohm.results.plots import grid_axes
from tohm.results.plots.style import BLUE, GREY, ORANGE, canvas, finish, literal
from tohm.results.records import Outcome

#: The largest grid whose mesh is shown by default. On more points its edges run together.
_MAX_MESH_POINTS = 3000

#: The shade of points outside the set, and of those inside when a mesh is drawn over them.
_OUTSIDE_COLOUR = "#eeeeee"
_UNDER_MESH_COLOUR = "#cfe6f5"

#: In an oblique view, the axes after the first two point between these angles, in radians. Their
#: steps are short, and no simple fraction of the others, so that vertices seldom coincide.
_OBLIQUE_ANGLES = (0.5, 2.6)
_OBLIQUE_STEP = 0.37


def plot_excursion(outcome: Outcome, ax: Axes | None, c: float, show: str) -> Figure:
    """Draw the excursion set above `c`; for a two-sided test, those of both sides."""
    c = inputs.number(c, "c")
    inputs.choice(show, "show", ("auto", "set", "mesh", "graph"))
    grid = outcome.grid
    shown = grid_axes.searched_axes(grid)
    if len(shown) > 2 and show not in ("auto", "graph"):
        raise ValueError("beyond two dimensions an excursion set can only be shown as a graph")
    if show == "auto":
        show = "mesh" if grid.size <= _MAX_MESH_POINTS else "set"

    spec = outcome.analysis.spec
    sides = [sign * outcome.field for sign in spec.signs]
    euler = sum(euler_characteristic(side, c, grid) for side in sides)
    label = grid_axes.value_label(outcome)
    ax = canvas(ax)
    ax.set_title(literal(f"{label} ≥ {c:g}: Euler characteristic {euler}"))

    if len(shown) > 2:
        return _draw_oblique_graph(ax, sides, c, grid)

    values = grid_axes.project(spec.orient(outcome.field), grid, shown)
    if len(shown) == 1:
        x = grid.axes[shown[0]]
        ax.plot(x, values, color=GREY, label="field")
        ax.axhline(c, color="black", lw=0.8, ls="--", label="threshold")
        inside = np.where(values >= c, values, np.nan)
        ax.plot(x, inside, "-" if show == "set" else ".-", color=BLUE, lw=2, label="excursion set")
        return grid_axes.finish_lines(ax, grid, shown[0], label)

    x_name, y_name = shown
    shade = np.where(np.isnan(values), np.nan, values >= c)
    colours = ListedColormap([_OUTSIDE_COLOUR, BLUE if show == "set" else _UNDER_MESH_COLOUR])
    ax.pcolormesh(
        grid.axes[x_name], grid.axes[y_name], shade.T, cmap=colours, vmin=0, vmax=1, rasterized=True
    )
    if show != "set":
        periodic = [name for name in shown if name in grid.periodic]
        plane = Grid({name: grid.values[name] for name in shown}, periodic=periodic)
        for k, side in enumerate(sides):
            in_plane = grid_axes.project(side, grid, shown)
            _draw_mesh(ax, in_plane, c, plane, diagonals=show == "graph", in_legend=k == 0)
    if y_name in spec.discrete:
        ax.set_yticks(grid.values[y_name])
    return grid_axes.finish_map(ax, outcome, shown)


def _draw_mesh(
    ax: Axes, values: np.ndarray, c: float, grid: Grid, *, diagonals: bool, in_legend: bool
) -> None:
    """Draw the squares, edges and vertices of an excursion set in two dimensions."""
    # These floats serve for dates too, which matplotlib also counts in days since 1970.
    x, y = grid.values.values()
    inside = values >= c
    # matplotlib leaves a label that starts with an underscore out of the legend.
    prefix = "" if in_legend else "_"

    all_corners_inside = inside[:-1, :-1] & inside[1:, :-1] & inside[:-1, 1:] & inside[1:, 1:]
    squares = [
        [(x[i], y[j]), (x[i + 1], y[j]), (x[i + 1], y[j + 1]), (x[i], y[j + 1])]
        for i, j in np.argwhere(all_corners_inside)
    ]
    ax.add_collection(PolyCollection(squares, fc=ORANGE, alpha=0.5, label=prefix + "squares"))

    graph = excursion_graph(values, c, grid)

    def draw_links(axes_spanned: int, label: str, dashes: str) -> None:
        segments = []
        for (i, j), (k, m), axes in graph.edges(data="axes"):
            # A link across the seam of a periodic axis would run over the whole plot.
            crosses_seam = max(abs(i - k), abs(j - m)) > 1
            if len(axes) == axes_spanned and not crosses_seam:
                segments.append([(x[i], y[j]), (x[k], y[m])])
        links = LineCollection(segments, color=BLUE, lw=0.9, ls=dashes, label=prefix + label)
        ax.add_collection(links)

    draw_links(axes_spanned=1, label="edges", dashes="-")
    if diagonals:
        draw_links(axes_spanned=2, label="diagonals", dashes=":")

    rows, columns = np.nonzero(inside)
    ax.plot(x[rows], y[columns], ".", color="black", ms=3, label=prefix + "vertices")


def _draw_oblique_graph(ax: Axes, sides: list[np.ndarray], c: float, grid: Grid) -> Figure:
    """Draw the vertices and edges of a set in three or more dimensions, by their indices."""
    view = _oblique_view(grid.shape)
    for side in sides:
        graph = excursion_graph(side, c, grid)
        segments = [
            np.array([start, end]) @ view
            for start, end, axes in graph.edges(data="axes")
            if len(axes) == 1
        ]
        ax.add_collection(LineCollection(segments, color=BLUE, lw=0.8))
        vertices = np.reshape(list(graph), (-1, len(grid.shape)))
        x, y = (vertices @ view).T
        ax.plot(x, y, ".", color="black", ms=3)

    first, second, *others = grid_axes.searched_axes(grid)
    return finish(ax, f"{first} (index; {', '.join(others)} drawn obliquely)", f"{second} (index)")


def _oblique_view(shape: tuple[int, ...]) -> np.ndarray:
    """A row for each axis of a grid, with the step on the page that one step along it makes."""
    n_axes = len(shape)
    first_angle, last_angle = _OBLIQUE_ANGLES
    oblique = np.linspace(first_angle, last_angle, n_axes - 2)
    angles = np.array([0, np.pi / 2, *oblique])
    steps = np.column_stack([np.cos(angles), np.sin(angles)])
    steps[2:] *= _OBLIQUE_STEP

    # Axes of one value come last, so that two searched axes get the horizontal and the vertical.
    order = np.argsort(np.array(shape) == 1, kind="stable")
    view = np.empty((n_axes, 2))
    view[order] = steps
    return view
