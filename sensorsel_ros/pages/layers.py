"""Values over a site, such as an error to expect, on the shared map. layers.js draws them."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.pages.site import as_json, as_lists, map_element, read_script, site_data
from sensorsel_ros.scenario.scenario import Scenario

_MAX_PATH_POINTS = 3000  # of all paths together, to keep the page small
_COLOUR_LEVELS = 200  # of a layer's scale, which is finer than the eye tells colours apart


class Layer(NamedTuple):
    """Values on a grid, and how to colour them."""

    title: str
    unit: str
    corners: Array  # (2, 2): x and y of the south-west corner, and of the north-east one
    values: Array  # (rows from the south, columns); NaN where there is none
    low: float  # the ends of the colour scale; if this is negative, 0 is white
    high: float
    sensor: int | None = None  # whose it is, if it is one sensor's


def layered_map(
    scenario: Scenario,
    layers: Sequence[Layer],
    captions: Sequence[str],
    *,
    paths: Sequence[Array],
    path_legend: str,
    spare: Sequence[int] = (),
) -> str:
    """Return the map as HTML. It must follow the page's `MAP_SCRIPT`.

    `captions` has a text for each sensor. `paths` are positions (T, 2), which the legend calls
    `path_legend`. The `spare` sensors are marked as such.
    """
    stride = 1 + sum(map(len, paths)) // _MAX_PATH_POINTS
    data = {
        "site": site_data(scenario),
        "layers": [_layer_data(layer) for layer in layers],
        "about": captions,
        "paths": [as_lists(path[::stride]) for path in paths],
        "pathWords": path_legend,
        "spare": spare,
    }
    options = "".join(f"<option>{escape(layer.title)}</option>" for layer in layers)
    hidden = " hidden" if len(layers) == 1 else ""
    return f"""<select id="layer" aria-label="What the map shows"{hidden}>{options}</select>
{map_element("layers-map")}<p id="layers-about"></p>
<script id="layers-data" type="application/json">{as_json(data)}</script>
<script>{read_script("layers")}</script>"""


def _layer_data(layer: Layer) -> dict[str, object]:
    """Return a layer for JSON. Values are rounded, as a site may have hundreds of layers."""
    resolution = max(layer.high - layer.low, 1e-12) / _COLOUR_LEVELS
    decimals = int(np.ceil(-np.log10(resolution)))
    values = as_lists(layer.values, decimals)
    return layer._asdict() | {"corners": as_lists(layer.corners), "values": values}
