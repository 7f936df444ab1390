"""The field and its excursion sets."""

import contextlib

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure
from scipy import special

from tohm import inputs
from tohm.geometry.euler import euler_characteristic
from tohm.geometry.graph import excursion_graph
from tohm.geometry.grid import Grid
from tohm.results.formatting import format_value
from tohm.results.plots import style
from tohm.results.plots.style import BLUE, GREY, ORANGE, RED, canvas, finish, literal
from tohm.results.records import Outcome

_MOST_LINES = 6


def _moving(grid: Grid) -> list[str]:
    return [name for name, length in zip(grid.names, grid.shape) if length > 1] or [grid.names[0]]


def _project(values: np.ndarray, grid: Grid, shown: list[str]) -> np.ndarray:
    """Maximise over the axes that are not shown, and order the rest as shown."""
    moved = np.moveaxis(values, [grid.names.index(name) for name in shown], range(len(shown)))
    return np.fmax.reduce(moved.reshape(*moved.shape[: len(shown)], -1), axis=-1)


def _value_label(res: Outcome) -> str:
    form = {"two-sided": "|{}|", "greater": "{}", "less": "-({})"}[res.analysis.spec.alternative]
    return form.format(res.description.statistic)


def field(
    res: Outcome, ax: Axes | None, sigmas: tuple[float, ...], axes: tuple[str, ...] | None
) -> Figure:
    """Draw lines for one axis, or for two if the second is discrete, and else a map."""
    grid, spec = res.grid, res.analysis.spec
    if axes is None:
        shown = sorted(_moving(grid), key=lambda name: name in spec.discrete)[:2]
    else:
        shown = [axes] if isinstance(axes, str) else list(axes)
    if not 1 <= len(set(shown)) == len(shown) <= 2 or not set(shown) <= set(grid.names):
        raise ValueError(f"axes must be one or two of {grid.names}, not {axes!r}")
    values = _project(spec.orient(res.field), grid, shown)
    peak = {name: axis[i] for (name, axis), i in zip(grid.axes.items(), res.analysis.observed.peak)}
    label = _value_label(res)
    height = spec.orient(res.field)[res.analysis.observed.peak]
    if hidden := [name for name in _moving(grid) if name not in shown]:
        label += f", maximised over {', '.join(hidden)}"
    levels = {}
    for sigma in np.sort(inputs.array(sigmas, "sigmas").ravel()):
        with contextlib.suppress(ValueError):  # past the reach of direct simulation
            levels[rf"global {sigma:g}$\sigma$"] = res.analysis.critical_value(special.ndtr(-sigma))
    ax, x = canvas(ax), grid.axes[shown[0]]
    if len(shown) == 1 or shown[1] in spec.discrete or values.shape[1] <= _MOST_LINES:
        for k, line in enumerate(values.reshape(len(x), -1).T):
            name = f"{shown[1]} = {format_value(grid.axes[shown[1]][k])}" if shown[1:] else "field"
            ax.plot(x, line, color=style.CYCLE[k % len(style.CYCLE)], label=literal(name))
        for k, (name, level) in enumerate(levels.items()):
            if k == 0 or level < 1.5 * res.analysis.statistic:
                ax.axhline(level, color=GREY, lw=1, ls=style.DASHES[k % 4], label=name)
        ax.plot([peak[shown[0]]], [height], "v", color=RED, label=r"$\hat\theta$")
        return _finish(ax, res, shown[:1], label)
    y, norm = grid.axes[shown[1]], None if res.analysis.spec.law.symmetric else PowerNorm(0.5)
    image = ax.pcolormesh(x, y, values.T, cmap="cividis", norm=norm, rasterized=True)
    bar = ax.figure.colorbar(image, ax=ax, label=literal(label))
    for k, (name, level) in enumerate(levels.items()):
        if level < res.analysis.statistic:
            dash = style.DASHES[k % 4]
            for colour, width, kind in (
                ("white", 3, "-"),
                ("black", 1.3, dash),
            ):  # seen on any colour
                ax.contour(
                    x, y, values.T, [level], colors=colour, linewidths=width, linestyles=kind
                )
                bar.ax.axhline(level, color=colour, lw=width, ls=kind)
            ax.plot([], [], color="black", ls=dash, label=name)
    marker = {"ms": 14, "mfc": "none", "mec": RED, "mew": 2}
    ax.plot([peak[shown[0]]], [peak[shown[1]]], "o", label=r"$\hat\theta$", **marker)  # type: ignore[arg-type]
    return _finish(ax, res, shown)


def _finish(ax: Axes, res: Outcome, shown: list[str], *value: str) -> Figure:
    """Name the pieces along an axis that has them, and give a map its true shape."""
    grid, labels = res.grid, [res.grid.label(name) for name in shown]
    if (pieces := grid.pieces) is not None and pieces.axis in shown:
        k, along = shown.index(pieces.axis), grid.values[pieces.axis]
        middles = [along[pieces.span(n)[[0, -1]]].mean() for n in range(len(pieces.labels))]
        (ax.xaxis, ax.yaxis)[k].set_ticks(middles, [literal(str(name)) for name in pieces.labels])
        labels[k] = f"{labels[k]}, by {pieces.name}"
    elif (plane := res.description.plane) is not None and set(shown) == set(plane[:2]):
        ax.set_aspect(plane[2] if shown[0] == plane[0] else 1 / plane[2])
    elif len(shown) == 2 and not value and _square(grid, shown):
        ax.set_aspect(1)
    return finish(ax, *labels, *value, below=True)


def _square(grid: Grid, shown: list[str]) -> bool:
    """Whether two axes are in one unit with the same step, as those of an image are."""
    x, y = (np.abs(np.diff(grid.values[name])) for name in shown)
    alike = len({str(grid.units.get(name)) for name in shown}) == 1 and not grid.zones
    return (
        alike
        and 0.25 <= len(x) / max(len(y), 1) <= 4
        and np.allclose(np.append(x, y), x[0], 1e-3, 0)
    )


def excursion(res: Outcome, ax: Axes | None, c: float, show: str) -> Figure:
    """Draw the excursion set; for a two-sided test, both of them."""
    c = inputs.number(c, "c")
    inputs.choice(show, "show", ("auto", "set", "mesh", "graph"))
    grid, spec, shown = res.grid, res.analysis.spec, _moving(res.grid)
    if len(shown) > 2 and show not in ("auto", "graph"):
        raise ValueError("beyond two dimensions an excursion set can only be shown as a graph")
    if show == "auto":
        show = "mesh" if grid.size <= 3000 else "set"
    sides = [sign * res.field for sign in spec.signs]
    euler = sum(euler_characteristic(side, c, grid) for side in sides)
    ax = canvas(ax)
    ax.set_title(literal(f"{_value_label(res)} ≥ {c:g}: Euler characteristic {euler}"))
    if len(shown) > 2:
        return _abstract_graph(sides, c, grid, ax)
    x, values = grid.axes[shown[0]], _project(spec.orient(res.field), grid, shown)
    if len(shown) == 1:
        ax.plot(x, values, color=GREY, label="field")
        ax.axhline(c, color="black", lw=0.8, ls="--", label="threshold")
        inside = np.where(values >= c, values, np.nan)
        ax.plot(x, inside, ".-" if show != "set" else "-", color=BLUE, lw=2, label="excursion set")
        return _finish(ax, res, shown, _value_label(res))
    shade = np.where(np.isnan(values), np.nan, values >= c).T
    colours = ListedColormap(["#eeeeee", BLUE if show == "set" else "#cfe6f5"])
    ax.pcolormesh(x, grid.axes[shown[1]], shade, cmap=colours, vmin=0, vmax=1, rasterized=True)
    if show != "set":
        flat = Grid({k: grid.values[k] for k in shown}, periodic=set(grid.periodic) & set(shown))
        for k, side in enumerate(sides):
            _mesh(_project(side, grid, shown), c, flat, ax, show == "graph", labelled=k == 0)
    if shown[1] in spec.discrete:
        ax.set_yticks(grid.values[shown[1]])
    return _finish(ax, res, shown)


def _mesh(
    values: np.ndarray, c: float, grid: Grid, ax: Axes, diagonals: bool, labelled: bool
) -> None:
    x, y = grid.values.values()  # matplotlib also counts dates in days since 1970
    inside, prefix = values >= c, "" if labelled else "_"
    corners = np.argwhere(inside[:-1, :-1] & inside[1:, :-1] & inside[:-1, 1:] & inside[1:, 1:])
    around = ((0, 0), (1, 0), (1, 1), (0, 1))
    squares = [[(x[i + a], y[j + b]) for a, b in around] for i, j in corners]
    ax.add_collection(PolyCollection(squares, fc=ORANGE, alpha=0.5, label=prefix + "squares"))
    edges = excursion_graph(values, c, grid).edges(data="axes")
    for span, name, dash in ((1, "edges", "-"), (2, "diagonals", ":"))[: 1 + diagonals]:
        lines = [
            [(x[u[0]], y[u[1]]), (x[v[0]], y[v[1]])]
            for u, v, axes in edges
            if len(axes) == span and np.abs(np.subtract(u, v)).max() == 1
        ]
        ax.add_collection(LineCollection(lines, color=BLUE, lw=0.9, ls=dash, label=prefix + name))
    i, j = np.nonzero(inside)
    ax.plot(x[i], y[j], ".", color="black", ms=3, label=prefix + "vertices")


def _abstract_graph(sides: list[np.ndarray], c: float, grid: Grid, ax: Axes) -> Figure:
    """Lay the mesh out by an oblique projection of its indices."""
    angles = np.array([0, np.pi / 2, *np.linspace(0.5, 2.6, max(len(grid.shape) - 2, 2))])
    order = np.argsort(np.array(grid.shape) == 1, kind="stable")
    view = np.zeros((len(grid.shape), 2))
    view[order] = np.column_stack([np.cos(angles), np.sin(angles)])[: len(order)]
    view[order[2:]] *= 0.37
    for side in sides:
        graph = excursion_graph(side, c, grid)
        lines = [
            np.array([u, v]) @ view for u, v, axes in graph.edges(data="axes") if len(axes) == 1
        ]
        ax.add_collection(LineCollection(lines, color=BLUE, lw=0.8))
        ax.plot(*(np.reshape(list(graph), (-1, len(view))) @ view).T, ".", color="black", ms=3)
    first, second, *rest = _moving(grid)
    return finish(ax, f"{first} (index; {', '.join(rest)} drawn obliquely)", f"{second} (index)")
