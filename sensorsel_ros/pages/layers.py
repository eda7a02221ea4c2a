"""Values over a site, such as an error to expect, on the shared map. layers.js draws them."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.pages.site import as_json, map_element, plain, script, site_of
from sensorsel_ros.scenario.scenario import Scenario

_MOST_POINTS = 3000  # of all paths
_LEVELS = 200  # of a layer's scale, which is finer than the eye tells colours apart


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
    about: Sequence[str],
    *,
    paths: Sequence[Array],
    path_words: str,
    spare: Sequence[int] = (),
) -> str:
    """Return the map as HTML, after the page's `MAP_SCRIPT`.

    `about` says something of each sensor, and `paths` are positions (T, 2).
    """
    stride = 1 + sum(map(len, paths)) // _MOST_POINTS
    data = {
        "site": site_of(scenario),
        "layers": [_as_data(layer) for layer in layers],
        "about": about,
        "paths": [plain(path[::stride]) for path in paths],
        "pathWords": path_words,
        "spare": spare,
    }
    options = "".join(f"<option>{escape(layer.title)}</option>" for layer in layers)
    hidden = " hidden" if len(layers) == 1 else ""
    return f"""<select id="layer" aria-label="What the map shows"{hidden}>{options}</select>
{map_element("layers-map")}<p id="layers-about"></p>
<script id="layers-data" type="application/json">{as_json(data)}</script>
<script>{script("layers")}</script>"""


def _as_data(layer: Layer) -> dict[str, object]:
    """Values are rounded, as a site may have hundreds of layers."""
    decimals = int(np.ceil(-np.log10(max(layer.high - layer.low, 1e-12) / _LEVELS)))
    values = plain(layer.values, decimals)
    return layer._asdict() | {"corners": plain(layer.corners), "values": values}
