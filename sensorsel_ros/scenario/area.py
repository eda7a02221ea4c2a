"""The `area` section: a box, a polygon, or the free space of a ROS map."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.scenario.ros_map import read_ros_map

_POLYGON_CELLS = 1024  # along its longer side, so a wall is placed to a thousandth of the site
_MASK_CELLS = 128  # A mask is small, and every sensor may have some.


def read_area(entry: Entry, motion: Motion) -> tuple[Array | None, Floor | None]:
    """Return the least and most of x, y and perhaps z, (axes, 2), and the free part of that."""
    if not entry:
        return None, None
    if not isinstance(entry.value, dict):
        return _box(entry, motion), None
    entry.allow("polygon", "map", "z")
    if bool(entry["polygon"]) == bool(entry["map"]):
        raise entry.error("give either polygon or map")
    if motion.dims == 1:
        raise entry.error("has no shape on a line; give [[x min, x max]]")
    free = _polygon(entry["polygon"]) if entry["polygon"] else read_ros_map(entry["map"])
    if not entry["z"]:
        return free.box, free
    heights = entry["z"].vector(2)
    if motion.dims < 3 or heights[0] >= heights[1]:
        raise entry["z"].error("give [z min, z max], and only if motion.dims is 3")
    return np.vstack([free.box, heights]), free


def read_mask(entry: Entry, motion: Motion) -> tuple[Floor, ...]:
    """Return the places of a `mask`: each a box or a polygon in the plane."""
    if entry and motion.dims == 1:
        raise entry.error("has no shape on a line; use area")
    places = []
    for item in entry.items():
        if isinstance(item.value, dict):
            corners = item.allow("polygon")["polygon"]
        elif not (item.is_list and [one.is_list for one in item.items()] == [True, True]):
            raise item.error("is no place; list [[x min, x max], [y min, y max]] or {polygon: ...}")
        else:
            (left, right), (low, high) = _box(item, motion).tolist()
            corners = replace(item, value=[[left, low], [right, low], [right, high], [left, high]])
        places.append(_polygon(corners, _MASK_CELLS))
    return tuple(places)


def _box(entry: Entry, motion: Motion) -> Array:
    area = entry.matrix(columns=2)
    if not min(2, motion.dims) <= len(area) <= motion.dims or (area[:, 0] >= area[:, 1]).any():
        pairs = ", ".join(f"[{axis} min, {axis} max]" for axis in "xyz"[: motion.dims])
        corners = "; for corners, write {polygon: [[x, y], ...]}" * (len(area) > 2)
        raise entry.error(f"give [{pairs}], each min below its max{corners}")
    return area


def _polygon(entry: Entry, cells: int = _POLYGON_CELLS) -> Floor:
    from PIL import Image, ImageDraw

    corners = entry.matrix(columns=2)
    low, widths = corners.min(axis=0), np.ptp(corners, axis=0)
    if np.linalg.matrix_rank(corners - corners[0]) < 2:
        raise entry.error("encloses nothing; give three or more corners [x, y], in their order")
    side = float(widths.max()) / cells
    image = Image.new("1", tuple(np.ceil(widths / side - 1e-6).clip(1).astype(int).tolist()))
    ImageDraw.Draw(image).polygon(((corners - low) / side).ravel().tolist(), fill=1)
    return Floor(low, side, np.asarray(image, dtype=np.uint8).T > 0)
