"""The report's map that plays through time: its data and its controls. pages/player.js draws it."""

from html import escape
from typing import Any

import numpy as np

from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.pages.site import as_json, ellipses, map_element, plain, plane, script, site_of
from sensorsel_ros.tracking.channel import links_of

_MOST_FRAMES = 3000  # A longer run shows every so many steps, which keeps the page small.
_MOST_POINTS = 30_000  # of all targets together, likewise


def player(comparison: Comparison, shown: Run) -> str:
    """Return the map as HTML, which opens on one run. It must follow the page's `MAP_SCRIPT`."""
    history, runs, truth = shown.history, comparison.by_energy, comparison.reference
    every = 1 + max((len(history) - 1) // _MOST_FRAMES, len(truth.steps) // _MOST_POINTS)
    data = {
        "seconds": plain((history.stamps - history.stamps[0])[::every] / NANOSECONDS),
        "frameSeconds": every * history.scenario.motion.dt,
        "site": site_of(history.scenario),
        "truth": _by_frame(truth, plane(truth.positions), every),
        "reference": "true path" if comparison.has_truth else "path from all sensors",
        "steps": len(history),
        "error": comparison.metric.step_name,
        "runs": [_frames(comparison, run, every) for run in runs],
        "run": runs.index(shown),
        "frame": _telling_frame(comparison, shown, every),
    }
    options = "".join(f"<option>{escape(str(run.policy))}</option>" for run in runs)
    return f"""<section id="player" hidden><h2>Through time</h2>{map_element("map")}
<div class="controls"><button id="play">Play</button>
<input id="step" type="range" min="0" value="0" aria-label="Time">
<select id="run" aria-label="Run">{options}</select></div>
<p id="about"></p><p id="status"></p></section>
<script id="player-data" type="application/json">{as_json(data)}</script>
<script>{script("player")}</script>"""


def _telling_frame(comparison: Comparison, run: Run, every: int) -> int:
    """Return a frame past the start, with most targets, sensors awake and a usual error."""
    history = run.history
    errors = history.errors(comparison.reference)[0][::every]
    counts = np.bincount(history.tracks.steps, minlength=len(history))[::every]
    is_awake = np.array([bool(own) for own in history.active()])[::every]
    is_known = np.isfinite(errors)
    oddness = np.abs(np.nan_to_num(errors) - np.median(errors[is_known] if is_known.any() else 0))
    is_settled = np.arange(len(errors)) >= len(errors) // 3
    return int(np.lexsort((-oddness, is_awake, counts, is_settled, is_known))[-1])


def _frames(comparison: Comparison, run: Run, every: int) -> dict[str, Any]:
    history = run.history
    tracks = history.tracks
    catalogue = history.scenario.catalogue
    table = np.hstack([plane(tracks.positions), ellipses(history.covariances), history.yaws])
    awake = list(history.active())
    steps = range(0, len(history), every)
    return {
        "names": tracks.names,
        "tracks": _by_frame(tracks, table, every),
        "errors": plain(history.errors(comparison.reference)[0][::every]),
        "faults": {catalogue.index[name]: fault for name, fault in run.summary.faults.items()},
        "activations": list(run.summary.activations.values()),
        "awake": awake[::every],
        "links": [list(links_of(catalogue, awake[n], history.slots.get(n, ()))) for n in steps],
    }


def _by_frame(points: Points, table: Array, every: int) -> list[dict[int, list[float]]]:
    """Return each frame's rows of a table, by the number of their target."""
    spans = map(points.at, range(0, len(points.known), every))
    return [dict(zip(points.who[own].tolist(), plain(table[own]), strict=True)) for own in spans]
