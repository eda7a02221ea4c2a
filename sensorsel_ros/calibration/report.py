"""One HTML page for a calibration: where the data were, the error to expect, and each map."""

from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sensorsel_ros.analysis.coverage import Coverage
from sensorsel_ros.calibration.result import Calibration
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.common.progress import Progress
from sensorsel_ros.model.effects.error_map import ErrorMaps
from sensorsel_ros.model.units import unit_of
from sensorsel_ros.pages import page
from sensorsel_ros.scenario.scenario import Scenario

_PIXELS = 64  # along the longer side of the site
_MOST_DOTS = 3000  # of a path


def write_report(
    calibration: Calibration, scenario: Scenario, tables: Sequence[list[list[str]]], path: Path
) -> None:
    """Write the page of a calibration, given the scenario that it made and its tables."""
    page.write_page(path, "Calibration", _parts(calibration, scenario, tables))


def _parts(
    calibration: Calibration, scenario: Scenario, tables: Sequence[list[list[str]]]
) -> Iterator[str]:
    yield f"<h1>Calibration</h1><p>{len(scenario.sensor_ids)} sensors.</p>"
    yield page.paragraphs(calibration.warnings, "note")
    yield page.paragraphs(calibration.notes, "key")
    yield from (page.table(*rows) for rows in tables[1:])
    site, catalogue = _Site(scenario, calibration), scenario.catalogue
    yield "<h2>Where the data were, and the error to expect</h2>"
    yield page.image(site.overview(), "The recorded paths over a map of the error to expect")
    yield page.paragraphs(
        ["The error is the model's, with the best sensors awake. Off the paths it is a guess."],
        "key",
    )
    yield "<h2>Each sensor's map</h2>"
    mapped = np.flatnonzero(catalogue.is_mapped).tolist()
    if plain := [
        name for name, own in zip(catalogue.ids, catalogue.is_mapped, strict=True) if not own
    ]:
        yield page.paragraphs([f"These have none: {listing(plain)}."], "key")
    with Progress(len(mapped), "map", shown=True) as bar:
        for sensor in mapped:
            name = catalogue.ids[sensor]
            yield f"<h3>{escape(name)}</h3>"
            yield page.image(site.map_of(sensor), f"The offset and the spread of {name}", dpi=100)
            bar.update()
    yield f"<details><summary>Fitted values</summary>{page.table(*tables[0])}</details>"


class _Site:
    def __init__(self, scenario: Scenario, calibration: Calibration) -> None:
        self._scenario, self._walks = scenario, calibration.walks
        states = [walk.path for walk in self._walks]
        self._path = self._points(np.vstack([np.zeros((0, scenario.motion.size)), *states]))

    def overview(self) -> Figure:
        scenario, sensors = self._scenario, self._scenario.network.positions
        corners = np.zeros((0, 2)) if scenario.area is None else np.resize(scenario.area, (2, 2)).T
        states, extent = self._grid(np.vstack([self._path[:, :2], sensors[:, :2], corners]))
        blur = (extent[1] - extent[0]) / states.shape[1]
        errors = Coverage(scenario, states.reshape(-1, states.shape[2]), blur).errors()
        errors = errors.reshape(states.shape[:2])
        if scenario.free is not None:
            errors[~scenario.free.at(scenario.motion.point(states))] = np.nan
        figure = Figure(figsize=(9, 5), constrained_layout=True)
        axes, top = figure.subplots(), np.quantile(np.nan_to_num(errors), 0.9)
        _draw(axes, errors, extent, "error to expect, m", cmap="YlOrRd", vmin=0, vmax=top)
        _dots(axes, self._path, label="recorded")
        axes.plot(*sensors[:, :2].T, "C0^", ms=6 if len(sensors) < 200 else 2, label="sensor")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=2, fontsize=8, frameon=False)
        return figure

    def map_of(self, sensor: int) -> Figure:
        network, own = self._scenario.network, self._scenario.catalogue.sensors[sensor]
        heard = self._points(np.vstack([w.path[w.rows[w.sensors == sensor]] for w in self._walks]))
        states, extent = self._grid(np.vstack([heard if len(heard) else self._path, own.position]))
        asked = states[..., None, :], np.array([sensor])
        means, variances = (part[:, :, 0] for part in network.moments(*asked))
        offsets = means - network.without(ErrorMaps).moments(*asked)[0][:, :, 0]
        spreads = np.sqrt(variances)
        figure = Figure(figsize=(9, 3 * own.size), constrained_layout=True)
        rows = figure.subplots(own.size, 2, squeeze=False)
        for column, (name, (left, right)) in enumerate(zip(own.value_names, rows, strict=True)):
            unit, top = unit_of(name), np.abs(offsets[..., column]).max()
            colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
            _draw(left, offsets[..., column], extent, f"offset of {name}, {unit}", **colours)
            _draw(right, spreads[..., column], extent, f"spread, {unit}", cmap="YlOrRd", vmin=0)
            for axes in (left, right):
                _dots(axes, heard)
                axes.plot(*own.position[:2], "C2^", ms=8, mec="k")
        return figure

    def _points(self, states: Array) -> Array:
        motion = self._scenario.motion
        return motion.point(np.nan_to_num(states[np.isfinite(states[:, motion.position[0]])]))

    def _grid(self, points: Array) -> tuple[Array, list[float]]:
        """Return states (rows, columns, n) around some points, and their extent for an image."""
        motion, points = self._scenario.motion, points[np.isfinite(points[:, 0]), :2]
        margin = 0.1 * max(float(np.ptp(points, axis=0).max()), 1.0)
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        side = (high - low).max() / _PIXELS
        x, y = np.meshgrid(
            *(np.arange(a, b, side) + side / 2 for a, b in zip(low, high, strict=True))
        )
        height = self._path[:, 2].mean() if len(self._path) else motion.height
        states = motion.at_rest(np.stack([x, y, 0 * x + height], axis=-1)[..., : motion.dims])
        return states, [low[0], x.max() + side / 2, low[1], y.max() + side / 2]


def _draw(axes: Axes, values: Array, extent: Any, label: str, **colours: Any) -> None:
    shown = axes.imshow(values, origin="lower", extent=extent, **colours)
    axes.figure.colorbar(shown, ax=axes, label=label, shrink=0.8)
    axes.set(xlabel="x, m", ylabel="y, m")


def _dots(axes: Axes, points: Array, label: str | None = None) -> None:
    axes.plot(*points[:: 1 + len(points) // _MOST_DOTS, :2].T, "k.", ms=1, alpha=0.5, label=label)
