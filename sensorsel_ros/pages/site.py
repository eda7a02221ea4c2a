"""A site and its tracks as plain data, which map.js draws."""

import json
from base64 import b64encode
from importlib.resources import files
from io import BytesIO
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import CHI2_95, Array
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.scenario.scenario import Scenario

_MAX_IMAGE_PIXELS = 1024  # along a side; the map is narrower than that
_OBSTACLE_COLOUR = (190, 196, 206, 255)  # RGBA: opaque grey
_MASK_COLOUR = (217, 138, 0, 70)  # translucent amber


def site_data(scenario: Scenario) -> dict[str, Any]:
    """Return what the map shows of a scenario: sensors, fields of view, jammers and the floor."""
    network = scenario.network
    catalogue = scenario.catalogue
    views = np.column_stack([network.yaws, catalogue.fov, catalogue.max_range])
    jammers = np.array([source.position[:2] for source in network.sources])
    obstacles = None
    if scenario.free:
        obstacles = _floor_image(scenario.free, _OBSTACLE_COLOUR, transparent_level=255)
    masks = [_floor_image(mask, _MASK_COLOUR, transparent_level=0) for mask in catalogue.masks]
    return {
        "ids": catalogue.ids,
        "sensors": as_lists(network.positions[:, :2]),
        "views": as_lists(views) if catalogue.is_limited else None,
        "jammers": as_lists(jammers),
        "area": None if scenario.area is None else as_lists(plane(scenario.area.T)),
        "floor": obstacles,
        "hasBatteries": bool(np.isfinite(catalogue.battery).any()),
        "masks": masks,
    }


def _floor_image(
    floor: Floor, colour: tuple[int, ...], *, transparent_level: int
) -> dict[str, Any]:
    """Return a floor as a PNG data URL, with the corners that it spans.

    Cells with a positive weight have the level 255, and the others 0. Pixels at
    `transparent_level` are left clear, and all others get the `colour`.
    """
    from PIL import Image

    is_positive = floor.weights.T[::-1] > 0  # An image's rows run from north to south.
    levels = Image.fromarray((255 * is_positive).astype(np.uint8))
    levels.thumbnail((_MAX_IMAGE_PIXELS, _MAX_IMAGE_PIXELS))
    pixels = np.zeros((levels.height, levels.width, 4), np.uint8)
    pixels[np.asarray(levels) != transparent_level] = colour
    buffer = BytesIO()
    Image.fromarray(pixels).save(buffer, "png")
    url = f"data:image/png;base64,{b64encode(buffer.getvalue()).decode()}"
    return {"corners": as_lists(floor.box.T), "url": url}


def plane(points: Array) -> Array:
    """Return x and y (T, 2) of points (T, dims). In one dimension, y is 0."""
    return np.pad(points, ((0, 0), (0, 1)))[:, :2]


def ellipses(covariances: Array) -> Array:
    """Return the 95% ellipses in the x-y plane of position covariances (T, dims, dims).

    A row of the result (T, 3) holds the short and the long half axis in metres, and the short
    one's angle in degrees.
    """
    in_plane = np.pad(covariances, ((0, 0), (0, 1), (0, 1)))[:, :2, :2]
    variances, axes = np.linalg.eigh(in_plane)
    half_axes = np.sqrt(CHI2_95[2] * np.maximum(variances, 0))
    angles = np.degrees(np.arctan2(axes[:, 1, 0], axes[:, 0, 0]))
    return np.column_stack([half_axes, angles])


def as_lists(values: Array, decimals: int = 4) -> Any:
    """Return an array as nested lists for JSON: rounded, and with None for what is not finite."""
    cells = values.round(decimals).astype(object)
    cells[~np.isfinite(values)] = None
    return cells.tolist()


def as_json(data: Any) -> str:
    """Return JSON that can stand inside a script element, whatever text it holds."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def map_element(element_id: str) -> str:
    """Return the HTML in which a `SiteMap` draws."""
    svg = f'<svg id="{element_id}" role="img" aria-label="Map of the site"></svg>'
    return f'<div class="map">{svg}</div>'


def read_script(name: str) -> str:
    return files(__package__).joinpath(f"{name}.js").read_text("utf-8")


MAP_SCRIPT = "\n".join(map(read_script, ("viewport", "drawing", "map")))
"""Defines `SiteMap`. It stands once on a page, before the scripts that use it."""
