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

_FLOOR_PIXELS = 1024  # along a side; the map is narrower than that


def site_of(scenario: Scenario) -> dict[str, Any]:
    network, catalogue = scenario.network, scenario.catalogue
    views = np.column_stack([network.yaws, catalogue.fov, catalogue.max_range])
    corners = None if scenario.area is None else plane(scenario.area.T)
    return {
        "ids": catalogue.ids,
        "sensors": plain(network.positions[:, :2]),
        "views": plain(views) if catalogue.is_limited else None,
        "jammers": plain(np.array([source.position[:2] for source in network.sources])),
        "area": None if corners is None else plain(corners),
        "floor": scenario.free and _picture(scenario.free, 255, (190, 196, 206, 255)),
        "hasBatteries": bool(np.isfinite(catalogue.battery).any()),
        "masks": [_picture(floor, 0, (217, 138, 0, 70)) for floor in catalogue.masks],
    }


def _picture(floor: Floor, clear: int, colour: tuple[int, ...]) -> dict[str, Any]:
    """Return a floor as an image, which is `clear` at the level 0 or 255 and otherwise coloured."""
    from PIL import Image

    levels = Image.fromarray((255 * (floor.weights.T[::-1] > 0)).astype(np.uint8))
    levels.thumbnail((_FLOOR_PIXELS, _FLOOR_PIXELS))
    pixels = np.zeros((levels.height, levels.width, 4), np.uint8)
    pixels[np.asarray(levels) != clear] = colour
    Image.fromarray(pixels).save(buffer := BytesIO(), "png")
    url = f"data:image/png;base64,{b64encode(buffer.getvalue()).decode()}"
    return {"corners": plain(floor.box.T), "url": url}


def plane(points: Array) -> Array:
    """Return x and y of points (T, dims)."""
    return np.pad(points, ((0, 0), (0, 1)))[:, :2]


def ellipses(covariances: Array) -> Array:
    """Return the half axes and the angle in degrees of 95% ellipses in the plane, (T, 3)."""
    values, vectors = np.linalg.eigh(np.pad(covariances, ((0, 0), (0, 1), (0, 1)))[:, :2, :2])
    angles = np.degrees(np.arctan2(vectors[:, 1, 0], vectors[:, 0, 0]))
    return np.column_stack([np.sqrt(CHI2_95[2] * np.maximum(values, 0)), angles])


def plain(values: Array, decimals: int = 4) -> Any:
    """Return lists of numbers, with None for what is not finite."""
    cells = values.round(decimals).astype(object)
    cells[~np.isfinite(values)] = None
    return cells.tolist()


def as_json(data: Any) -> str:
    """Return JSON that can stand inside a script element, whatever text it holds."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def map_element(name: str) -> str:
    """Return the HTML in which a `SiteMap` draws."""
    return f'<div class="map"><svg id="{name}" role="img" aria-label="Map of the site"></svg></div>'


def script(name: str) -> str:
    return files(__package__).joinpath(f"{name}.js").read_text("utf-8")


MAP_SCRIPT = "\n".join(map(script, ("viewport", "drawing", "map")))
"""Defines `SiteMap`. It stands once on a page, before the scripts that use it."""
