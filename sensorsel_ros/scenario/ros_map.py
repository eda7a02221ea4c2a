"""The free space of a map as the ROS map server stores it: a YAML file and an image."""

import logging
import warnings
from functools import lru_cache
from math import remainder, tau
from pathlib import Path

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.floor import MOST_CELLS, Floor
from sensorsel_ros.scenario.paths import named_path
from sensorsel_ros.scenario.yaml_file import read_yaml

_FORMATS = ("PPM", "PNG", "BMP", "JPEG", "TIFF")  # PPM reads PGM too. Some others start programs.
_UNKNOWN = 205  # the grey that map savers give unknown cells, though their free_thresh may admit it
_NO_YAW = 1e-4  # radians; it moves a wall by a centimetre at 100 m


def read_ros_map(entry: Entry) -> Floor:
    """Read the map that an entry names."""
    path = named_path(entry)
    root = Entry(read_yaml(path), str(path))
    if not isinstance(root.value, dict):
        raise entry.error(f"{path} is no map; give the YAML file that names the image")
    image = named_path(root["image"])
    mode = root["mode"].choice(("trinary", "scale", "raw"), "trinary")
    negate = root["negate"].choice(("0", "1", "false", "true"), "0") in ("1", "true")
    rule = mode, negate, root["free_thresh"].number(least=0, most=1)
    resolution = root["resolution"].number(least=1e-6, most=1e6)
    x, y, yaw = root["origin"].vector(3).tolist()
    if abs(remainder(yaw, tau)) > _NO_YAW:
        _warn_of_yaw(path, yaw)
    try:
        return _free_space(image, image.stat().st_mtime_ns, rule, (resolution, x, y, yaw))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise root["image"].error(f"{image} cannot be used ({reason})") from None


@lru_cache(maxsize=2)  # Once will do, however often the scenario is read.
def _warn_of_yaw(path: Path, yaw: float) -> None:
    logging.getLogger(__name__).warning(
        "%s: origin has a yaw of %g rad. The area is turned by it, but Nav2's costmaps and AMCL "
        "ignore it. If your positions come from those, set it to 0",
        path,
        yaw,
    )


@lru_cache(maxsize=2)  # Calibration reads one scenario some hundred times.
def _free_space(
    image: Path, _changed: int, rule: tuple[str, bool, float], grid: tuple[float, ...]
) -> Floor:
    (mode, negate, threshold), (greys, is_opaque) = rule, _pixels(image)
    occupancy = greys / 100 if mode == "raw" else greys / 255 if negate else 1 - greys / 255
    is_free = is_opaque & (occupancy < threshold) & ((greys != _UNKNOWN) | (mode != "trinary"))
    if not is_free.any():
        raise ValueError("no cell of it is free; check negate and free_thresh")
    return _along_the_axes(is_free[::-1].T, *grid)  # The image's last row is at the origin.


def _pixels(path: Path) -> tuple[Array, Array]:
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
    except SyntaxError as error:  # Pillow's word for a broken PNG
        raise ValueError(error) from None
    return colours[..., :3].mean(axis=2, dtype=np.float32), colours[..., 3] == 255


def _along_the_axes(is_free: Array, resolution: float, x: float, y: float, yaw: float) -> Floor:
    """Resample cells (nx, ny) that are turned about their origin, over the box of the free ones."""
    from scipy.ndimage import affine_transform

    turn = np.array([[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]])
    xs, ys = (np.flatnonzero(is_free.any(axis=axis))[[0, -1]] + [0, 1] for axis in (1, 0))
    corners = np.array([[a, b] for a in xs for b in ys]) @ turn.T  # in cells, from the origin
    low, widths = corners.min(axis=0), np.ptp(corners, axis=0)
    stride = max(float(widths.max()) / MOST_CELLS, 1.0)
    cells = affine_transform(
        is_free.astype(np.uint8),
        stride * turn.T,
        turn.T @ (low + stride / 2) - 0.5,
        tuple(np.ceil(widths / stride - 1e-6).astype(int)),
        order=0,
        mode="grid-constant",
    )
    if not cells.any():
        raise ValueError("next to nothing of it is free; check negate and free_thresh")
    return Floor(resolution * low + [x, y], resolution * stride, cells > 0)
