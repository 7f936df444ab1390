"""Positions on a map: two columns of a table, an array, or astropy's sky coordinates."""

from typing import Any, TypeAlias

from tohm.inputs import remarks
from tohm.inputs.columns import array, as_column, unit_of
from tohm.inputs.containers import Column, UserInput
from tohm.inputs.tables import Table, as_table

#: One of astropy's coordinate frames, or None. astropy is optional, so the class cannot be named.
SkyFrame: TypeAlias = Any

#: The usual names of a longitude and a latitude, with the frames that each pair may be in, the most
#: usual first. Names with no frames listed may be in any.
_FRAMES_BY_NAMES: dict[tuple[str, ...], tuple[str, ...]] = {
    ("ra", "dec"): ("icrs", "fk5", "fk4"),
    ("raj2000", "dej2000"): ("icrs", "fk5"),
    ("l", "b"): ("galactic",),
    ("glon", "glat"): ("galactic",),
    ("lon", "lat"): (),
    ("longitude", "latitude"): (),
}


def is_coordinate(values: object) -> bool:
    """Whether an object is a SkyCoord, or one of astropy's frames with positions in it."""
    return hasattr(type(values), "transform_to")


def frame_of(values: object) -> SkyFrame:
    """The frame of sky coordinates, or of those in a table, without its positions; else None."""
    coordinates = _sky_coordinates_in(values, as_table(values))
    if not coordinates:
        return None
    first = coordinates[0]
    frame = first.frame if hasattr(first, "frame") else first  # A SkyCoord wraps a frame.
    return frame.replicate_without_data()


def _sky_coordinates_in(values: object, table: Table | None) -> list[UserInput]:
    """The sky coordinates among the columns of a table, or among `values` if they are not one."""
    candidates = [values] if table is None else list(table.held.values())
    return [candidate for candidate in candidates if is_coordinate(candidate)]


def angles(coordinates: UserInput, frame: SkyFrame) -> dict[str, UserInput]:
    """The longitude and latitude of sky coordinates, by their names in `frame` or in their own."""
    if frame is not None:
        if coordinates.name != frame.name:
            remarks.add(remarks.Conversion("sky coordinates", coordinates.name, frame.name))
        if hasattr(coordinates, "frame"):
            # A SkyCoord would otherwise keep its own equinox where `frame` has the default one.
            coordinates = coordinates.transform_to(frame, merge_attributes=False)
        else:
            coordinates = coordinates.transform_to(frame)

    # astropy maps "ra" to "lon", and we need the reverse.
    names = {part: name for name, part in coordinates.representation_component_names.items()}
    spherical = coordinates.spherical
    return {names.get("lon", "lon"): spherical.lon, names.get("lat", "lat"): spherical.lat}


def positions(
    events: object, on_sky: bool, frame: SkyFrame, axes: tuple[str, ...] = ()
) -> list[Column]:
    """The two coordinates of events.

    `on_sky` and `frame` describe the region. For new events, `axes` are the names of a fitted
    model's coordinates, and a table that has those columns gives them.
    """
    table = as_table(events)
    coordinates = _sky_coordinates_in(events, table)
    if len(coordinates) > 1:
        raise ValueError("the table has several columns of sky coordinates; pass one")
    if coordinates:
        if not on_sky:
            raise ValueError("sky coordinates lie on a sphere, so the region must be a SkyDisc")
        by_name = angles(coordinates[0].ravel(), frame)
        return list(Table(list(by_name.items())).values())

    if table is not None:
        return [table[name] for name in _coordinate_names(table, on_sky, frame, axes)]

    unit = unit_of(events)
    points = array(events, "events", unit)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"events must have the shape (n, 2), not {points.shape}")
    x = as_column(points[:, 0], "x").series
    y = as_column(points[:, 1], "y").series
    return [Column("x", x, unit), Column("y", y, unit)]


def _coordinate_names(
    table: Table, on_sky: bool, frame: SkyFrame, axes: tuple[str, ...]
) -> list[str]:
    """The names of the two columns that hold the coordinates."""
    pair = _recognised_pair(table, frame, axes)

    # On the sky, the names tell which column is the longitude. In the plane, a table of just two
    # columns keeps its own order, unless they are the model's axes.
    is_whole_table = pair is not None and {table.find(name) for name in pair} == set(table)
    if pair is not None and (on_sky or not is_whole_table or pair == axes):
        if axes and _in_different_frames(pair, axes):
            raise ValueError(f"the events have {pair}, but the model has {axes}")
        return [str(table.find(name)) for name in pair]

    if len(table) != 2:
        raise ValueError(
            f"events must have exactly two columns, the coordinates, but it has {list(table)}; "
            "select them, as in events[['ra', 'dec']]"
        )
    return list(table)


def _recognised_pair(
    table: Table, frame: SkyFrame, axes: tuple[str, ...]
) -> tuple[str, ...] | None:
    """The first pair of names, of `axes` and the usual ones, that the table has in this frame."""
    candidates = list(_FRAMES_BY_NAMES)
    if axes:
        candidates.insert(0, axes)
    present = [pair for pair in candidates if all(table.find(name) for name in pair)]
    if not present:
        return None

    for pair in present:
        possible_frames = _FRAMES_BY_NAMES.get(pair)
        if frame is None or not possible_frames or frame.name in possible_frames:
            return pair
    raise ValueError(f"the events have {present[0]}, but the region is in the {frame.name} frame")


def _in_different_frames(pair: tuple[str, ...], axes: tuple[str, ...]) -> bool:
    """Whether a pair of names implies one frame, and a model's `axes`, in any case, another."""
    frames = _FRAMES_BY_NAMES.get(pair)
    model_frames = _FRAMES_BY_NAMES.get(_lower_case(axes))
    if not frames or not model_frames:
        return False
    return frames[0] != model_frames[0]


def _lower_case(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name.lower() for name in names)


def is_transposed(histogram: UserInput, axes: tuple[str, str], on_sky: bool) -> bool:
    """Whether the names of a map's axes put them in the other order than the events' `axes`."""
    names = _lower_case(tuple(str(getattr(axis, "name", None) or "") for axis in histogram.axes))

    # On the sky, the events have their longitude first, whatever they call it.
    if on_sky:
        for pair in (names, names[::-1]):
            if pair not in _FRAMES_BY_NAMES:
                continue
            if _in_different_frames(pair, axes):
                raise ValueError(f"the background has the axes {names}, but the events have {axes}")
            return pair != names

    first_axis, second_axis = _lower_case(axes)
    return names[0] == second_axis or names[1] == first_axis
