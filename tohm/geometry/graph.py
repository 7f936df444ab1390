"""The graph algorithm of Algeri and van Dyk for the Euler characteristic, corrected.

The points of an excursion set are the vertices of a graph, and those that share a lattice cell are
joined, diagonals included. The 2**d corners of a d-dimensional cube then form a *clique*: a set of
vertices that are all joined to each other. With C_d the number of such cubes,

    EC = C_0 - C_1 + C_2 - ...

(Algeri and van Dyk, equations (21) and (22)).

The paper takes every clique of 2**d vertices for a d-cube. From three dimensions on that is
false: a corner and its three neighbours are a 4-clique but no square. Here a clique counts only
if it spans exactly d axes.
"""

import itertools
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.geometry.grid import Grid, GridLike, as_field, grid_of
from tohm.geometry.limits import limits

if TYPE_CHECKING:
    import networkx as nx

#: The array index of a grid point.
Vertex: TypeAlias = tuple[int, ...]
#: A cube, as the indices that it takes along each axis: two if it spans the axis, and else one.
Cube: TypeAlias = tuple[tuple[int, ...], ...]


def excursion_graph(field: ArrayLike, threshold: float, grid: GridLike | None = None) -> "nx.Graph":
    """The graph of the excursion set ``{field >= threshold}``.

    Parameters
    ----------
    field : array_like
        Values on a lattice of any dimension. NaN is outside.
    threshold : float
        The level of the excursion set.
    grid : Grid or dict, optional
        Supplies a mask and periodic axes.

    Returns
    -------
    networkx.Graph
        Vertices are index tuples, with the field as attribute ``value``. Two are joined when
        they share a lattice cell, diagonals included. The edge attribute ``axes`` holds the axes
        along which they differ, so the mesh is the edges with one axis.

    References
    ----------
    Algeri and van Dyk, equations (20) and (21).
    """
    import networkx as nx

    threshold = inputs.number(threshold, "threshold", inputs.unit_of(field))
    values = as_field(field)
    grid = grid_of(values, grid)
    if np.isnan(threshold):
        raise ValueError("the threshold must be one number, not NaN")
    inside = (values >= threshold) & grid.mask
    limits.check("graph_points", int(inside.sum()))

    graph = nx.Graph()
    vertices = [tuple(index) for index in np.argwhere(inside).tolist()]
    for vertex in vertices:
        graph.add_node(vertex, value=float(values[vertex]))
    wraps = grid.wraps
    for move in _forward_moves(grid.shape):
        axes = frozenset(axis for axis, step in enumerate(move) if step != 0)
        for vertex in vertices:
            neighbour = _moved(vertex, move, grid.shape, wraps)
            if neighbour in graph:
                graph.add_edge(vertex, neighbour, axes=axes)
    return graph


def _forward_moves(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The steps from a point to its neighbours, with only one of each two opposite directions."""
    steps = [(-1, 0, 1) if length > 1 else (0,) for length in shape]
    no_move = (0,) * len(shape)
    # Tuples compare by their first difference, so this keeps those whose first step is forward.
    return [move for move in itertools.product(*steps) if move > no_move]


def _moved(
    vertex: Vertex, move: tuple[int, ...], shape: tuple[int, ...], wraps: tuple[bool, ...]
) -> Vertex:
    """The index that a move leads to. It may be off the grid, unless the axis is periodic."""
    indices = []
    for index, step, length, periodic in zip(vertex, move, shape, wraps):
        index += step
        if periodic:
            index %= length
        indices.append(index)
    return tuple(indices)


def graph_euler(field: np.ndarray, threshold: float, grid: Grid) -> int:
    """The Euler characteristic at one threshold, from the cliques that are cubes."""
    graph = excursion_graph(field, threshold, grid)
    edges = list(graph.edges(data="axes"))
    searched_axes = [axis for axis, length in enumerate(grid.shape) if length > 1]

    euler = graph.number_of_nodes()
    for dimension in range(1, len(searched_axes) + 1):
        for spanned in itertools.combinations(searched_axes, dimension):
            euler += (-1) ** dimension * _count_cubes(edges, frozenset(spanned))
    return euler


def _count_cubes(
    edges: list[tuple[Vertex, Vertex, frozenset[int]]], spanned: frozenset[int]
) -> int:
    """The number of cubes that span exactly these axes. Each edge comes with its own axes."""
    import networkx as nx

    subgraph = nx.Graph([(start, end) for start, end, axes in edges if axes <= spanned])
    n_corners = 2 ** len(spanned)
    cubes: set[Cube] = set()
    for clique in nx.find_cliques(subgraph):
        if len(clique) >= n_corners:
            cubes |= _cubes_in(set(clique), spanned)
    return len(cubes)


def _cubes_in(clique: set[Vertex], spanned: frozenset[int]) -> set[Cube]:
    """The cubes along the `spanned` axes that have all their corners in a maximal clique.

    There is more than one only on a periodic axis of three points, which are all neighbours.
    """
    possible_sides = []
    for axis, indices in enumerate(zip(*clique)):
        n_indices = 2 if axis in spanned else 1
        possible_sides.append(itertools.combinations(sorted(set(indices)), n_indices))

    cubes = set()
    for cube in itertools.product(*possible_sides):
        corners = itertools.product(*cube)
        if clique.issuperset(corners):
            cubes.add(cube)
    return cubes
