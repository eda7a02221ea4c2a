"""The free space of a map as the ROS map server stores it: a YAML file and an image."""

import logging
import warnings
from functools import lru_cache
from itertools import product
from math import remainder, tau
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.floor import MAX_GRID_CELLS, Floor
from sensorsel_ros.scenario.paths import named_path
from sensorsel_ros.scenario.yaml_file import read_yaml

# Pillow's PPM covers PGM too. Some of its other formats, such as EPS, start external programs.
_FORMATS = ("PPM", "PNG", "BMP", "JPEG", "TIFF")
_UNKNOWN_GREY = 205  # what map savers write for unknown cells; `free_thresh` may count it as free
_NEGLIGIBLE_YAW = 1e-4  # radians; it moves a wall by a centimetre at 100 m


class _PixelRule(NamedTuple):
    """The map server's keys that say which grey levels are free."""

    mode: str
    negate: bool
    free_threshold: float  # A pixel of lower occupancy is free.


class _Placement(NamedTuple):
    """The size of a pixel, and the pose of the image's lower left corner."""

    resolution: float  # metres
    x: float
    y: float
    yaw: float  # radians


def read_ros_map(entry: Entry) -> Floor:
    """Return the free space of the map whose YAML file an entry names."""
    path = named_path(entry)
    root = Entry(read_yaml(path), str(path))
    if not isinstance(root.value, dict):
        raise entry.error(f"{path} is no map; give the YAML file that names the image")
    image = named_path(root["image"])
    mode = root["mode"].choice(("trinary", "scale", "raw"), "trinary")
    negate = root["negate"].choice(("0", "1", "false", "true"), "0") in ("1", "true")
    rule = _PixelRule(mode, negate, root["free_thresh"].number(least=0, most=1))
    resolution = root["resolution"].number(least=1e-6, most=1e6)
    x, y, yaw = root["origin"].vector(3).tolist()
    if abs(remainder(yaw, tau)) > _NEGLIGIBLE_YAW:
        _warn_of_yaw(path, yaw)
    try:
        return _free_space(image, image.stat().st_mtime_ns, rule, _Placement(resolution, x, y, yaw))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise root["image"].error(f"{image} cannot be used ({reason})") from None


@lru_cache(maxsize=2)  # So it warns once, however often the scenario is read.
def _warn_of_yaw(path: Path, yaw: float) -> None:
    logging.getLogger(__name__).warning(
        "%s: origin has a yaw of %g rad. The area is turned by it, but Nav2's costmaps and AMCL "
        "ignore it. If your positions come from those, set it to 0",
        path,
        yaw,
    )


@lru_cache(maxsize=2)  # Calibration reads one scenario some hundred times.
def _free_space(image: Path, _modified: int, rule: _PixelRule, placement: _Placement) -> Floor:
    """Return an image's free space. The file's modification time only keys the cache."""
    greys, is_opaque = _read_pixels(image)
    if rule.mode == "raw":
        occupancy = greys / 100
    elif rule.negate:
        occupancy = greys / 255
    else:
        occupancy = 1 - greys / 255
    is_free = is_opaque & (occupancy < rule.free_threshold)
    if rule.mode == "trinary":
        is_free &= greys != _UNKNOWN_GREY
    if not is_free.any():
        raise ValueError("no cell of it is free; check negate and free_thresh")
    return _axis_aligned(is_free[::-1].T, placement)  # The image's last row is at the origin.


def _read_pixels(path: Path) -> tuple[Array, Array]:
    """Return each pixel's grey, from 0 to 255, and whether it is opaque."""
    from PIL import Image

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            with Image.open(path, formats=_FORMATS) as image:
                if image.mode.startswith("I"):  # 16 bits, which a conversion would clip
                    return np.asarray(image, dtype=np.float32) / 257, np.array(True)
                colours = np.asarray(image.convert("RGBA"))
    except (Image.DecompressionBombWarning, Image.DecompressionBombError):
        raise ValueError("it is too large; save it at a coarser resolution") from None
    except SyntaxError as error:  # what Pillow raises for a broken PNG
        raise ValueError(error) from None
    return colours[..., :3].mean(axis=2, dtype=np.float32), colours[..., 3] == 255


def _axis_aligned(is_free: Array, placement: _Placement) -> Floor:
    """Resample a map's pixels (nx, ny) on a grid along the scenario's axes.

    The grid covers only the free pixels' bounding box, and is made coarser if it would have over
    `MAX_GRID_CELLS` along a side.
    """
    from scipy.ndimage import affine_transform

    resolution, x, y, yaw = placement
    rotation = np.array([[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]])

    # The bounding box, in pixels from the map's origin, before and after the rotation.
    free_xs = np.flatnonzero(is_free.any(axis=1))
    free_ys = np.flatnonzero(is_free.any(axis=0))
    x_edges = free_xs[0], free_xs[-1] + 1
    y_edges = free_ys[0], free_ys[-1] + 1
    corners = np.array(list(product(x_edges, y_edges))) @ rotation.T
    low = corners.min(axis=0)
    widths = np.ptp(corners, axis=0)

    stride = max(float(widths.max()) / MAX_GRID_CELLS, 1.0)  # pixels per cell
    shape = np.ceil(widths / stride - 1e-6).astype(int)  # Rounding must not add a cell.
    cells = affine_transform(  # Each cell takes the pixel under its centre.
        is_free.astype(np.uint8),
        matrix=stride * rotation.T,
        offset=rotation.T @ (low + stride / 2) - 0.5,
        output_shape=tuple(shape),
        order=0,
        mode="grid-constant",
    )
    if not cells.any():
        raise ValueError("next to nothing of it is free; check negate and free_thresh")
    return Floor(resolution * low + [x, y], resolution * stride, cells > 0)
