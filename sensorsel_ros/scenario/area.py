"""The `area` section (a box, a polygon, or the free space of a ROS map), and `mask` regions."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.scenario.ros_map import read_ros_map

# Grid cells along the longer side of a rasterised polygon.
_POLYGON_CELLS = 1024  # This places a wall to a thousandth of the site's size.
_MASK_CELLS = 128  # A mask is small, and every sensor may have some.


def read_area(entry: Entry, motion: Motion) -> tuple[Array | None, Floor | None]:
    """Return the area's bounds, and the grid of its free space unless it is a plain box.

    The bounds are (axes, 2): the minimum and maximum of x, y and perhaps z, in metres. Both results
    are None if the section is absent.
    """
    if not entry:
        return None, None
    if not isinstance(entry.value, dict):
        return _read_box(entry, motion), None
    entry.allow("polygon", "map", "z")
    if bool(entry["polygon"]) == bool(entry["map"]):
        raise entry.error("give either polygon or map")
    if motion.dims == 1:
        raise entry.error("has no shape on a line; give [[x min, x max]]")
    free = _read_polygon(entry["polygon"]) if entry["polygon"] else read_ros_map(entry["map"])
    if not entry["z"]:
        return free.box, free
    heights = entry["z"].vector(2)
    if motion.dims < 3 or heights[0] >= heights[1]:
        raise entry["z"].error("give [z min, z max], and only if motion.dims is 3")
    return np.vstack([free.box, heights]), free


def read_mask(entry: Entry, motion: Motion) -> tuple[Floor, ...]:
    """Return the regions of a `mask` as grids. Each is written as a box or a polygon in x and y."""
    if entry and motion.dims == 1:
        raise entry.error("has no shape on a line; use area")
    regions = []
    for item in entry.items():
        if isinstance(item.value, dict):
            corners = item.allow("polygon")["polygon"]
        elif item.is_list and len(item.value) == 2 and all(row.is_list for row in item.items()):
            (left, right), (bottom, top) = _read_box(item, motion).tolist()
            rectangle = [[left, bottom], [right, bottom], [right, top], [left, top]]
            corners = replace(item, value=rectangle)
        else:
            raise item.error(
                "is not a region; list [[x min, x max], [y min, y max]] or {polygon: ...}"
            )
        regions.append(_read_polygon(corners, _MASK_CELLS))
    return tuple(regions)


def _read_box(entry: Entry, motion: Motion) -> Array:
    bounds = entry.matrix(columns=2)
    has_right_axes = min(2, motion.dims) <= len(bounds) <= motion.dims
    if not has_right_axes or (bounds[:, 0] >= bounds[:, 1]).any():
        pairs = ", ".join(f"[{axis} min, {axis} max]" for axis in "xyz"[: motion.dims])
        hint = "; for corners, write {polygon: [[x, y], ...]}" if len(bounds) > 2 else ""
        raise entry.error(f"give [{pairs}], each min below its max{hint}")
    return bounds


def _read_polygon(entry: Entry, cells: int = _POLYGON_CELLS) -> Floor:
    """Rasterise a list of corners [x, y] on a grid with `cells` along its longer side."""
    from PIL import Image, ImageDraw

    corners = entry.matrix(columns=2)
    origin = corners.min(axis=0)
    widths = np.ptp(corners, axis=0)
    if np.linalg.matrix_rank(corners - corners[0]) < 2:
        raise entry.error("encloses nothing; give three or more corners [x, y], in their order")
    cell_size = float(widths.max()) / cells
    shape = np.ceil(widths / cell_size - 1e-6).clip(1).astype(int)  # Rounding must not add a cell.
    image = Image.new("1", tuple(shape.tolist()))
    corners_in_cells = (corners - origin) / cell_size
    ImageDraw.Draw(image).polygon(corners_in_cells.ravel().tolist(), fill=1)
    is_inside = np.asarray(image, dtype=np.uint8).T > 0  # (nx, ny)
    return Floor(origin, cell_size, is_inside)
