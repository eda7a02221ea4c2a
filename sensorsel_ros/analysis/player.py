"""The report's animated map: its data and its controls. pages/player.js draws it.

A frame of the animation is one step of the run, or in a long run every `stride`th step.
"""

from html import escape
from typing import Any

import numpy as np

from sensorsel_ros.analysis.runs import Comparison, Run
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.pages.site import (
    as_json,
    as_lists,
    ellipses,
    map_element,
    plane,
    read_script,
    site_data,
)
from sensorsel_ros.tracking.channel import links_of

# Both keep the page small.
_MAX_FRAMES = 3000
_MAX_POINTS = 30_000  # of all targets together


def player(comparison: Comparison, first_shown: Run) -> str:
    """Return the map as HTML, which opens on one run. It must follow the page's `MAP_SCRIPT`."""
    history = first_shown.history
    runs = comparison.runs_by_cost
    reference = comparison.reference
    stride = 1 + max((len(history) - 1) // _MAX_FRAMES, len(reference.steps) // _MAX_POINTS)
    data = {
        "seconds": as_lists((history.stamps - history.stamps[0])[::stride] / NANOSECONDS),
        "frameSeconds": stride * history.scenario.motion.dt,
        "site": site_data(history.scenario),
        "truth": _rows_by_frame(reference, plane(reference.positions), stride),
        "reference": "true path" if comparison.has_truth else "path from all sensors",
        "steps": len(history),
        "error": comparison.metric.step_name,
        "runs": [_run_data(comparison, run, stride) for run in runs],
        "run": runs.index(first_shown),
        "frame": _representative_frame(comparison, first_shown, stride),
    }
    options = "".join(f"<option>{escape(str(run.policy))}</option>" for run in runs)
    return f"""<section id="player" hidden><h2>Through time</h2>{map_element("map")}
<div class="controls"><button id="play">Play</button>
<input id="step" type="range" min="0" value="0" aria-label="Time">
<select id="run" aria-label="Run">{options}</select></div>
<p id="about"></p><p id="status"></p></section>
<script id="player-data" type="application/json">{as_json(data)}</script>
<script>{read_script("player")}</script>"""


def _representative_frame(comparison: Comparison, run: Run, stride: int) -> int:
    """Return the frame on which the map opens.

    In order of priority, it has a known error, lies past the first third, has the most tracks, has
    a sensor awake, and has the error nearest to the median.
    """
    history = run.history
    errors = history.errors(comparison.reference)[0][::stride]
    is_known = np.isfinite(errors)
    is_settled = np.arange(len(errors)) >= len(errors) // 3
    track_counts = np.bincount(history.tracks.steps, minlength=len(history))[::stride]
    has_awake = np.array([bool(active) for active in history.active()])[::stride]
    median_error = np.median(errors[is_known]) if is_known.any() else 0.0
    from_median = np.abs(np.nan_to_num(errors) - median_error)
    worst_to_best = np.lexsort((-from_median, has_awake, track_counts, is_settled, is_known))
    return int(worst_to_best[-1])


def _run_data(comparison: Comparison, run: Run, stride: int) -> dict[str, Any]:
    history = run.history
    tracks = history.tracks
    catalogue = history.scenario.catalogue
    track_rows = np.hstack([plane(tracks.positions), ellipses(history.covariances), history.yaws])
    errors, _ = history.errors(comparison.reference)
    awake = list(history.active())
    links = [
        list(links_of(catalogue, awake[step], history.slots.get(step, ())))
        for step in range(0, len(history), stride)
    ]
    return {
        "names": tracks.names,
        "tracks": _rows_by_frame(tracks, track_rows, stride),
        "errors": as_lists(errors[::stride]),
        "faults": {catalogue.index[name]: fault for name, fault in run.summary.faults.items()},
        "activations": list(run.summary.activations.values()),
        "awake": awake[::stride],
        "links": links,
    }


def _rows_by_frame(points: Points, table: Array, stride: int) -> list[dict[int, list[float]]]:
    """Split a table with a row for each of the `points` by frame, and then by target index."""
    frames = []
    for step in range(0, len(points.known), stride):
        rows = points.at(step)
        frames.append(
            dict(zip(points.name_indices[rows].tolist(), as_lists(table[rows]), strict=True))
        )
    return frames
