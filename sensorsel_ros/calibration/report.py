"""One HTML page for a calibration: whether to trust it, and what it found where."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from sensorsel_ros.analysis.coverage import Coverage
from sensorsel_ros.calibration.result import Calibration
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import figure
from sensorsel_ros.model.effects.error_map import ErrorMaps
from sensorsel_ros.model.units import unit_of
from sensorsel_ros.pages import page
from sensorsel_ros.pages.layers import Layer, layered_map
from sensorsel_ros.pages.site import MAP_SCRIPT, plane
from sensorsel_ros.scenario.scenario import Scenario

_PIXELS = 64  # along the longer side of the site
_MOST_PIXELS = 1_000_000  # of all sensors' layers, which keeps the page at a few megabytes
_TOP = 0.99  # the quantile at which a colour scale ends, so that one spike does not wash it out


def write_report(
    calibration: Calibration,
    scenario: Scenario,
    tables: Sequence[list[list[str]]],
    inputs: Sequence[str],
    path: Path,
) -> None:
    """Write the page, given the scenario that was made, its tables, and what it was made from."""
    page.write_page(path, "Calibration", _parts(calibration, scenario, tables, inputs))


def _parts(
    calibration: Calibration,
    scenario: Scenario,
    tables: Sequence[list[list[str]]],
    inputs: Sequence[str],
) -> Iterator[str]:
    yield "<h1>Calibration</h1>"
    warnings = calibration.warnings
    heading = "Check this before you use the fit" if warnings else "The fit passed its checks"
    sentences = [*warnings, *_of_held_out(calibration, scenario), *inputs]
    yield page.verdict(heading, sentences, is_doubtful=bool(warnings))
    yield page.paragraphs([*calibration.notes, *calibration.descriptions], "key")
    yield from (page.table(*rows) for rows in tables[1:])

    yield f"<h2>Over the site</h2><script>{MAP_SCRIPT}</script>"
    site = _Site(scenario, calibration)
    layers = [site.coverage(), *site.sensors_layers()]
    about = _of_sensors(calibration, scenario)
    yield layered_map(scenario, layers, about, paths=site.paths, path_words="recorded path")
    key = "The error is the model's, with the best sensors awake. Off the paths it is a guess."
    yield page.paragraphs([key, *_of_maps(calibration, scenario)], "key")
    yield f"<details><summary>Fitted values</summary>{page.table(*tables[0])}</details>"


def _of_held_out(calibration: Calibration, scenario: Scenario) -> list[str]:
    """Say how the fit tracked on data that it was not fitted to."""
    if not calibration.held_out:
        return []
    before, after = calibration.held_out["before"], calibration.held_out["after"]
    metric = "gospa" if "gospa" in after else "rmse"
    words = (
        f"On data held out, {metric.upper()} is {figure(after[metric])} m, and was "
        f"{figure(before[metric])} m with the scenario as given."
    )
    if after.get("nees") is not None:
        words += f" NEES is {figure(after['nees'])}, where {scenario.motion.dims} is honest."
    if not calibration.walks or any(walk.has_truth.any() for walk in calibration.walks):
        return [words]
    unseen = "There was no ground truth, so those errors are from the fitted path, and read low."
    return [words, unseen]


def _of_maps(calibration: Calibration, scenario: Scenario) -> list[str]:
    is_mapped = scenario.catalogue.is_mapped
    if not is_mapped.any():
        return [f"No sensor has a map, as {calibration.why_no_maps}."]
    words = ["All maps of one quantity share a colour scale."]
    if plain := [name for name, has in zip(scenario.sensor_ids, is_mapped, strict=True) if not has]:
        words.append(f"These have none, as their readings show no pattern: {listing(plain)}.")
    return words


def _of_sensors(calibration: Calibration, scenario: Scenario) -> list[str]:
    kinds = "true", "false"
    if not (scenario.targets and scenario.targets.is_unlabelled):
        kinds = "used", "outliers"
    return [
        f"{name}: {counts[0]} readings were {kinds[0]}, and {counts[1]} were {kinds[1]}."
        if (counts := calibration.readings.get(place))
        else f"{name} had too few readings to be fitted."
        for place, name in enumerate(scenario.sensor_ids)
    ]


class _Site:
    """The layers of the report's map."""

    def __init__(self, scenario: Scenario, calibration: Calibration) -> None:
        self._scenario = scenario
        self._walks = calibration.walks
        points = [self._points(walk.path) for walk in self._walks]
        self._path = np.vstack([np.zeros((0, 3)), *points])
        self.paths = [own[:, :2] for own in points]

    def coverage(self) -> Layer:
        scenario = self._scenario
        walls = np.zeros((0, 2)) if scenario.area is None else plane(scenario.area.T)
        points = np.vstack([self._path[:, :2], scenario.network.positions[:, :2], walls])
        states, corners = self._grid(points, _PIXELS)
        blur = np.ptp(corners[:, 0]) / states.shape[1]
        errors = Coverage(scenario, states.reshape(-1, states.shape[2]), blur).errors()
        errors = errors.reshape(states.shape[:2])
        if scenario.free is not None:
            errors[~scenario.free.at(scenario.motion.point(states))] = np.nan
        top = float(np.quantile(np.nan_to_num(errors), 0.9))
        return Layer("The error to expect", "m", corners, errors, 0.0, top)

    def sensors_layers(self) -> list[Layer]:
        """Return each map's offset and spread. Those of one quantity get the same colour scale."""
        catalogue = self._scenario.catalogue
        mapped = np.flatnonzero(catalogue.is_mapped).tolist()
        count = 2 * catalogue.sizes[mapped].sum()
        pixels = int(np.clip(np.sqrt(_MOST_PIXELS / max(count, 1)), 16, _PIXELS))
        found = [pair for sensor in mapped for pair in self._layers_of(sensor, pixels)]
        tops: dict[str, float] = {}
        for quantity, layer in found:
            top = float(np.quantile(np.abs(layer.values), _TOP))
            tops[quantity] = max(tops.get(quantity, 0.0), top)
        return [
            layer._replace(low=layer.low * tops[quantity], high=tops[quantity])
            for quantity, layer in found
        ]

    def _layers_of(self, sensor: int, pixels: int) -> Iterator[tuple[str, Layer]]:
        """Yield what each of a sensor's layers shows, and the layer on a scale that ends at 1."""
        network = self._scenario.network
        own = network.catalogue.sensors[sensor]
        heard = np.vstack([self._points(w.path[w.rows[w.sensors == sensor]]) for w in self._walks])
        states, corners = self._grid(np.vstack([heard, own.position])[:, :2], pixels)
        asked = states[..., None, :], np.array([sensor])
        means, variances = (part[:, :, 0] for part in network.moments(*asked))
        offsets = means - network.without(ErrorMaps).moments(*asked)[0][:, :, 0]
        for column, name in enumerate(own.value_names):
            for kind, values, low in (("offset", offsets, -1.0), ("spread", variances**0.5, 0.0)):
                quantity = f"{kind} of its {name or f'value {column + 1}'}"
                title = f"{own.id}: {quantity}"
                layer = Layer(title, unit_of(name), corners, values[..., column], low, 1.0, sensor)
                yield quantity, layer

    def _points(self, states: Array) -> Array:
        motion = self._scenario.motion
        return motion.point(np.nan_to_num(states[np.isfinite(states[:, motion.position[0]])]))

    def _grid(self, points: Array, pixels: int) -> tuple[Array, Array]:
        """Return states (rows, columns, n) around some points (M, 2), and the grid's corners."""
        motion = self._scenario.motion
        points = points[np.isfinite(points[:, 0])]
        margin = 0.1 * max(float(np.ptp(points, axis=0).max()), 1.0)
        low = points.min(axis=0) - margin
        high = points.max(axis=0) + margin
        side = (high - low).max() / pixels
        axes = (np.arange(a, b, side) + side / 2 for a, b in zip(low, high, strict=True))
        x, y = np.meshgrid(*axes)
        height = self._path[:, 2].mean() if len(self._path) else motion.height
        states = motion.at_rest(np.stack([x, y, 0 * x + height], axis=-1)[..., : motion.dims])
        return states, np.array([low, [x.max() + side / 2, y.max() + side / 2]])
