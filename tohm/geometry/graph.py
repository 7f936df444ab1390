"""The graph algorithm of Algeri and van Dyk for the Euler characteristic, corrected.

The paper takes every clique of 2**d vertices for a d-cube. From three dimensions on that is
false: a corner and its three neighbours are a 4-clique but no square. Here a clique counts only
if it spans exactly d axes.
"""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid, GridLike, as_field, grid_of
from tohm.geometry.limits import limits

if TYPE_CHECKING:
    import networkx as nx


def excursion_graph(field: Any, threshold: float, grid: GridLike | None = None) -> "nx.Graph":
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
    """
    import networkx as nx

    threshold = inputs.number(threshold, "threshold", inputs.unit_of(field))
    field = as_field(field)
    grid = grid_of(field, grid)
    if np.isnan(threshold):
        raise ValueError("the threshold must be one number, not NaN")
    inside = (field >= threshold) & grid.mask
    limits.check("graph_points", int(inside.sum()))
    graph = nx.Graph()
    for vertex in map(tuple, np.argwhere(inside).tolist()):
        graph.add_node(vertex, value=float(field[vertex]))
    moves = itertools.product(*[(-1, 0, 1) if length > 1 else (0,) for length in grid.shape])
    for move in moves:
        if move <= (0,) * len(move):
            continue
        axes = frozenset(axis for axis, step in enumerate(move) if step)
        for vertex in list(graph):
            other = tuple(
                (i + step) % length if wraps else i + step
                for i, step, length, wraps in zip(vertex, move, grid.shape, grid.wraps)
            )
            if other in graph:
                graph.add_edge(vertex, other, axes=axes)
    return graph


def graph_euler(field: np.ndarray, threshold: float, grid: Grid) -> int:
    """The alternating sum of the numbers of cliques that are cubes."""
    import networkx as nx

    graph = excursion_graph(field, threshold, grid)
    edges = list(graph.edges(data="axes"))
    total = len(graph)
    moving = [axis for axis, length in enumerate(grid.shape) if length > 1]
    for d in range(1, len(moving) + 1):
        for span in map(frozenset, itertools.combinations(moving, d)):
            within = nx.Graph([(u, v) for u, v, axes in edges if axes <= span])
            cubes = set()
            for clique in nx.find_cliques(within):
                if len(clique) >= 2**d:
                    cubes |= _cubes_in(set(clique), span)
            total += (-1) ** d * len(cubes)
    return total


def _cubes_in(clique: set[tuple[int, ...]], span: frozenset[int]) -> set[tuple[Any, ...]]:
    """The cubes along `span` in a clique: more than one only on a periodic axis of 3 points."""
    sides = [
        itertools.combinations(sorted(set(coordinates)), 2 if axis in span else 1)
        for axis, coordinates in enumerate(zip(*clique))
    ]
    return {
        cube for cube in itertools.product(*sides) if clique.issuperset(itertools.product(*cube))
    }
