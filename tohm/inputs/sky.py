"""Positions on a map: two columns of a table, an array, or astropy's sky coordinates."""

from typing import Any

import numpy as np

from tohm.inputs.columns import array, as_column, unit_of
from tohm.inputs.containers import Column
from tohm.inputs.tables import Table, as_table

#: The usual names of a longitude and a latitude, with the frames that each pair may be in.
_PAIRS: dict[tuple[str, ...], tuple[str, ...]] = {
    ("ra", "dec"): ("icrs", "fk5", "fk4"),
    ("raj2000", "dej2000"): ("icrs", "fk5"),
    ("l", "b"): ("galactic",),
    ("glon", "glat"): ("galactic",),
    ("lon", "lat"): (),
    ("longitude", "latitude"): (),
}


def is_coordinate(values: Any) -> bool:
    """Whether an object is a SkyCoord, or one of astropy's frames with positions in it."""
    return hasattr(type(values), "transform_to")


def frame_of(values: Any) -> Any:
    """The frame of sky coordinates, or of those in a table, without its positions; else None."""
    table = as_table(values)
    for held in (values,) if table is None else table.held.values():
        if is_coordinate(held):
            return getattr(held, "frame", held).replicate_without_data()
    return None


def angles(coordinates: Any, frame: Any) -> dict[str, Any]:
    """The longitude and latitude of sky coordinates, by their names in `frame` or in their own."""
    if frame is not None:
        keep = {"merge_attributes": False} if hasattr(coordinates, "frame") else {}
        coordinates = coordinates.transform_to(frame, **keep)
    names = {part: name for name, part in coordinates.representation_component_names.items()}
    return {names.get(k, k): getattr(coordinates.spherical, k) for k in ("lon", "lat")}


def _pair(table: Table, on_sky: bool, frame: Any, axes: tuple[str, ...]) -> list[str]:
    """The columns that hold the coordinates. On the sky, names tell the longitude and the frame."""
    known = [pair for pair in ([axes] if axes else []) + [*_PAIRS] if all(map(table.find, pair))]
    fitting = [p for p in known if frame is None or frame.name in (_PAIRS.get(p) or [frame.name])]
    if known and not fitting:
        raise ValueError(f"the events have {known[0]}, but the region is in the {frame.name} frame")
    if fitting and (on_sky or len(table) > 2 or fitting[0] == axes):
        if axes and (found := _PAIRS.get(fitting[0])):
            own = _PAIRS.get((axes[0].lower(), axes[1].lower()))
            if own and own[0] != found[0]:
                raise ValueError(f"the events have {fitting[0]}, but the model has {axes}")
        return [str(table.find(name)) for name in fitting[0]]
    if len(table) != 2:
        raise ValueError(
            f"events must have exactly two columns, the coordinates, but it has {list(table)}; "
            "select them, as in events[['ra', 'dec']]"
        )
    return list(table)


def is_transposed(histogram: Any, axes: tuple[str, str], on_sky: bool) -> bool:
    """Whether the names of a map's axes put them in the other order than the events' `axes`."""
    names = tuple(str(getattr(axis, "name", None) or "").lower() for axis in histogram.axes)
    own = axes[0].lower(), axes[1].lower()
    for pair in (names, names[::-1]) if on_sky else ():
        if pair in _PAIRS:
            if _PAIRS[pair] and _PAIRS.get(own) and _PAIRS[pair][0] != _PAIRS[own][0]:
                raise ValueError(f"the background has the axes {names}, but the events have {axes}")
            return pair != names
    return names[0] == own[1] or names[1] == own[0]


def positions(events: Any, on_sky: bool, frame: Any, axes: tuple[str, ...] = ()) -> list[Column]:
    """The two coordinates of events. A table that has the columns `axes` gives those."""
    table = as_table(events)
    held = [events] if table is None else list(table.held.values())
    if coordinates := [values for values in held if is_coordinate(values)]:
        if len(coordinates) > 1:
            raise ValueError("the table has several columns of sky coordinates; pass one")
        if not on_sky:
            raise ValueError("sky coordinates lie on a sphere, so the region must be a SkyDisc")
        return list(Table(list(angles(coordinates[0].ravel(), frame).items())).values())
    if table is not None:
        return [table[name] for name in _pair(table, on_sky, frame, axes)]
    unit = unit_of(events)
    points = array(events, "events", unit)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"events must have the shape (n, 2), not {np.shape(points)}")
    return [Column(name, as_column(at, name).series, unit) for name, at in zip("xy", points.T)]
