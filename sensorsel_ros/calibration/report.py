"""The HTML report of a calibration: the verdict, the tables, and a map of the site."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from sensorsel_ros.analysis.coverage import Coverage
from sensorsel_ros.calibration.result import Calibration
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.numbers import format_number
from sensorsel_ros.model.effects.error_map import ErrorMaps
from sensorsel_ros.model.units import unit_of
from sensorsel_ros.pages import page
from sensorsel_ros.pages.layers import Layer, layered_map
from sensorsel_ros.pages.site import MAP_SCRIPT, plane
from sensorsel_ros.scenario.scenario import Scenario

_SIDE_PIXELS = 64  # along the longer side of a layer
_MIN_SIDE_PIXELS = 16  # however many layers there are, so that a pattern still shows
_MAX_TOTAL_PIXELS = 1_000_000  # of all sensors' layers, which keeps the page at a few megabytes
# The quantiles at which colour scales end, so that a few extreme values do not wash them out.
_SENSOR_SCALE_QUANTILE = 0.99
_COVERAGE_SCALE_QUANTILE = 0.9


def write_report(
    calibration: Calibration,
    scenario: Scenario,
    tables: Sequence[list[list[str]]],
    inputs: Sequence[str],
    path: Path,
) -> None:
    """Write the page for the fitted `scenario`.

    `tables` are rows of text, and the first holds the sensors' fitted values. `inputs` are
    sentences on what the fit was made from.
    """
    page.write_page(path, "Calibration", _html_parts(calibration, scenario, tables, inputs))


def _html_parts(
    calibration: Calibration,
    scenario: Scenario,
    tables: Sequence[list[list[str]]],
    inputs: Sequence[str],
) -> Iterator[str]:
    sensor_table, *summary_tables = tables
    yield "<h1>Calibration</h1>"
    warnings = calibration.warnings
    heading = "Check this before you use the fit" if warnings else "The fit passed its checks"
    sentences = [*warnings, *_held_out_sentences(calibration, scenario), *inputs]
    yield page.verdict(heading, sentences, is_warning=bool(warnings))
    yield page.paragraphs([*calibration.notes, *calibration.descriptions], "key")
    yield from (page.table(*rows) for rows in summary_tables)

    yield f"<h2>Over the site</h2><script>{MAP_SCRIPT}</script>"
    site = _SiteLayers(scenario, calibration)
    layers = [site.coverage_layer(), *site.sensor_layers()]
    captions = _sensor_captions(calibration, scenario)
    yield layered_map(scenario, layers, captions, paths=site.paths, path_legend="recorded path")
    legend = "The error is the model's, with the best sensors awake. Off the paths it is a guess."
    yield page.paragraphs([legend, *_map_sentences(calibration, scenario)], "key")
    yield f"<details><summary>Fitted values</summary>{page.table(*sensor_table)}</details>"


def _held_out_sentences(calibration: Calibration, scenario: Scenario) -> list[str]:
    """Say how the fit tracked on data that it was not fitted to."""
    if not calibration.held_out:
        return []
    before = calibration.held_out["before"]
    after = calibration.held_out["after"]
    metric = "gospa" if "gospa" in after else "rmse"
    summary = (
        f"On data held out, {metric.upper()} is {format_number(after[metric])} m, and was "
        f"{format_number(before[metric])} m with the scenario as given."
    )
    if after.get("nees") is not None:
        summary += (
            f" NEES is {format_number(after['nees'])}, where {scenario.motion.dims} is consistent."
        )
    if not calibration.walks or any(walk.has_truth.any() for walk in calibration.walks):
        return [summary]
    caveat = "There was no ground truth, so those errors are from the fitted path, and read low."
    return [summary, caveat]


def _map_sentences(calibration: Calibration, scenario: Scenario) -> list[str]:
    is_mapped = scenario.catalogue.is_mapped
    if not is_mapped.any():
        return [f"No sensor has a map, as {calibration.why_no_maps}."]
    sentences = ["All maps of one quantity share a colour scale."]
    unmapped = [scenario.sensor_ids[sensor] for sensor in np.flatnonzero(~is_mapped)]
    if unmapped:
        sentences.append(
            f"These have none, as their readings show no pattern: {listing(unmapped)}."
        )
    return sentences


def _sensor_captions(calibration: Calibration, scenario: Scenario) -> list[str]:
    is_unlabelled = scenario.targets and scenario.targets.is_unlabelled
    good, bad = ("true", "false") if is_unlabelled else ("used", "outliers")
    captions = []
    for sensor, name in enumerate(scenario.sensor_ids):
        if sensor in calibration.readings:
            good_count, bad_count = calibration.readings[sensor]
            caption = f"{name}: {good_count} readings were {good}, and {bad_count} were {bad}."
        else:
            caption = f"{name} had too few readings to be fitted."
        captions.append(caption)
    return captions


class _SiteLayers:
    """Makes the layers of the report's map."""

    def __init__(self, scenario: Scenario, calibration: Calibration) -> None:
        self._scenario = scenario
        self._walks = calibration.walks
        points_by_walk = [self._known_points(walk.path) for walk in self._walks]
        self._all_points = np.vstack([np.zeros((0, 3)), *points_by_walk])
        self.paths = [points[:, :2] for points in points_by_walk]

    def coverage_layer(self) -> Layer:
        """Return the position error that the model predicts over the site."""
        scenario = self._scenario
        area_corners = np.zeros((0, 2)) if scenario.area is None else plane(scenario.area.T)
        points = [self._all_points[:, :2], scenario.network.positions[:, :2], area_corners]
        states, corners = self._grid(np.vstack(points), _SIDE_PIXELS)
        pixel_side = np.ptp(corners[:, 0]) / states.shape[1]
        errors = Coverage(scenario, states.reshape(-1, states.shape[2]), pixel_side).errors()
        errors = errors.reshape(states.shape[:2])
        if scenario.free is not None:
            errors[~scenario.free.at(scenario.motion.point(states))] = np.nan
        scale_end = float(np.quantile(np.nan_to_num(errors), _COVERAGE_SCALE_QUANTILE))
        return Layer("The error to expect", "m", corners, errors, 0.0, scale_end)

    def sensor_layers(self) -> list[Layer]:
        """Return each map's offset and spread. Those of one quantity get the same colour scale."""
        catalogue = self._scenario.catalogue
        mapped = np.flatnonzero(catalogue.is_mapped).tolist()
        layer_count = 2 * catalogue.sizes[mapped].sum()
        affordable_side = np.sqrt(_MAX_TOTAL_PIXELS / max(layer_count, 1))
        pixels = int(np.clip(affordable_side, _MIN_SIDE_PIXELS, _SIDE_PIXELS))
        layers = [pair for sensor in mapped for pair in self._unscaled_layers(sensor, pixels)]
        scale_ends: dict[str, float] = {}
        for quantity, layer in layers:
            scale_end = float(np.quantile(np.abs(layer.values), _SENSOR_SCALE_QUANTILE))
            scale_ends[quantity] = max(scale_ends.get(quantity, 0.0), scale_end)
        return [
            layer._replace(low=layer.low * scale_ends[quantity], high=scale_ends[quantity])
            for quantity, layer in layers
        ]

    def _unscaled_layers(self, sensor: int, pixels: int) -> Iterator[tuple[str, Layer]]:
        """Yield each of a sensor's quantities, and its layer with a colour scale that ends at 1."""
        network = self._scenario.network
        model = network.catalogue.sensors[sensor]
        detected_at = [
            self._known_points(walk.path[walk.rows[walk.sensors == sensor]]) for walk in self._walks
        ]
        states, corners = self._grid(np.vstack([*detected_at, model.position])[:, :2], pixels)
        states = states[..., None, :]
        sensors = np.array([sensor])
        means, variances = network.moments(states, sensors)
        unmapped_means, _ = network.without(ErrorMaps).moments(states, sensors)
        offsets = (means - unmapped_means)[:, :, 0]
        deviations = variances[:, :, 0] ** 0.5
        for column, name in enumerate(model.value_names):
            for kind, values, low in (("offset", offsets, -1.0), ("spread", deviations, 0.0)):
                quantity = f"{kind} of its {name or f'value {column + 1}'}"
                title = f"{model.id}: {quantity}"
                layer = Layer(title, unit_of(name), corners, values[..., column], low, 1.0, sensor)
                yield quantity, layer

    def _known_points(self, states: Array) -> Array:
        """Return the positions (T, 3) of those states (T, n) that have one."""
        motion = self._scenario.motion
        is_known = np.isfinite(states[:, motion.position[0]])
        return motion.point(np.nan_to_num(states[is_known]))

    def _grid(self, points: Array, pixels: int) -> tuple[Array, Array]:
        """Return states (rows, columns, n) around some points (M, 2), and the grid's corners."""
        motion = self._scenario.motion
        points = points[np.isfinite(points[:, 0])]
        margin = 0.1 * max(float(np.ptp(points, axis=0).max()), 1.0)
        lows = points.min(axis=0) - margin
        highs = points.max(axis=0) + margin
        side = (highs - lows).max() / pixels
        axes = [
            np.arange(low, high, side) + side / 2 for low, high in zip(lows, highs, strict=True)
        ]
        x, y = np.meshgrid(*axes)
        height = self._all_points[:, 2].mean() if len(self._all_points) else motion.height
        centres = np.stack([x, y, np.full(x.shape, height)], axis=-1)
        corners = np.array([lows, [x.max() + side / 2, y.max() + side / 2]])
        return motion.at_rest(centres[..., : motion.dims]), corners
