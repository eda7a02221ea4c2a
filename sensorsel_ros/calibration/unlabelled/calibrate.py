"""Fit the detectors, the motion and the population, and check them on data held out."""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from sensorsel_ros.calibration.motion import fit_damped_velocity, white_noise_intensity
from sensorsel_ros.calibration.scenario_writer import calibrated_document, digits
from sensorsel_ros.calibration.score import TrackErrors, round_robin
from sensorsel_ros.calibration.unlabelled.detectors import fit_detectors
from sensorsel_ros.calibration.unlabelled.scans import Moment
from sensorsel_ros.calibration.walks import MIN_READINGS
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.metrics.history import History
from sensorsel_ros.model.events import Command
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.tracking.unlabelled.tracker import ScanTracker

Document = dict[str, Any]
Figures = dict[str, dict[str, float]]

_AGILITIES = (0.5, 1.0, 2.0, 4.0)  # times the q of the true paths
_LONGEST = 200  # steps that are run in each half, which bounds the time that calibration takes
_SHORTEST = 40  # steps in a half, to tell anything by
_MOST_PATHS = 50  # the longest, to fit the motion to


def fitted(
    scenario: Scenario, moments: Sequence[Moment]
) -> tuple[Document, dict[int, tuple[int, int]], Figures | None]:
    """Return the document, each sensor's true and false readings, and the figures held out."""
    document, readings = _document(scenario, moments)
    if not readings:
        raise InputError(
            f"no sensor has {MIN_READINGS} readings near a true position; record for longer, and "
            "check the frames, the clocks, and that gospa_cutoff is well above the sensors' errors"
        )
    halves = moments[: len(moments) // 2], moments[len(moments) // 2 :]
    if len(halves[0]) < _SHORTEST:
        return document, readings, None
    others = [_document(scenario, half)[0] for half in reversed(halves)]
    path, motion = _joined(scenario, moments), scenario.motion
    is_known = motion.intensity is None or white_noise_intensity(path, motion.dt)
    parse = partial(parse_scenario, source=scenario.source)
    trials = {
        agility: _trial([parse(_livelier(one, agility)) for one in others], halves)
        for agility in ((1.0,) if is_known else _AGILITIES)
    }
    agility = min(trials, key=lambda one: trials[one][0])
    (gospa, outcome), before = trials[agility], _trial([scenario] * 2, halves)
    document = _livelier(document, agility)
    if len(outcome.squared_errors) > _SHORTEST and (hidden := outcome.hidden_error()):
        document["fusion"] = {**(document.get("fusion") or {}), "hidden_error": digits(hidden)}
        outcome = outcome.with_hidden_error(hidden)
    figures = {
        name: {**(own.metrics if len(own.squared_errors) else {}), "gospa": error}
        for name, (error, own) in (("before", before), ("after", (gospa, outcome)))
    }
    return document, readings, figures


def _document(
    scenario: Scenario, moments: Sequence[Moment]
) -> tuple[Document, dict[int, tuple[int, int]]]:
    keys, each = fit_detectors(scenario, moments)
    document, dt = calibrated_document(scenario, keys, None), scenario.motion.dt
    (document.get("fusion") or {}).pop("hidden_error", None)
    path = _joined(scenario, moments)
    # Association rests on the next few steps, so the fit must not see the walls turn targets back.
    farthest = float(np.nanvar(path, axis=0).min()) if each else 0.0
    if scenario.motion.intensity is not None and (
        damping := fit_damped_velocity(path, dt, farthest)
    ):
        intensity, memory = digits([white_noise_intensity(path, dt) or damping[0], damping[1]])
        document["motion"].update(model="damped_velocity", q=intensity, time_constant=memory)
    present = sum(len(moment.truth) for moment in moments)
    arrivals = sum(
        len(b.truth.keys() - a.truth.keys()) for a, b in pairwise(moments) if b.step == a.step + 1
    )
    count = float(np.clip(present / len(moments), 0.01, MAX_TARGETS))
    # One more than was seen, as a short run may show none.
    document["population"] = {
        **(document.get("population") or {}),
        "count": digits(count),
        "stay": digits(max(present / (arrivals + 1), 2) * dt),
    }
    return document, {s: (len(own.true_scores), len(own.false_scores)) for s, own in each.items()}


def _joined(scenario: Scenario, moments: Sequence[Moment]) -> Array:
    """Return the true paths end to end, (T, dims), with gaps of NaN as long as any path."""
    paths: list[list[Array]] = []
    last: dict[str, tuple[int, list[Array]]] = {}
    for moment in moments:
        for name, position in moment.truth.items():
            step, path = last.get(name, (moment.step, []))
            if step != moment.step - 1:
                paths.append(path := [])
            path.append(position)
            last[name] = moment.step, path
    paths = sorted(paths, key=len)[-_MOST_PATHS:]
    gap = np.full((max(map(len, paths), default=1), scenario.motion.dims), np.nan)
    return np.vstack([gap, *(part for path in paths for part in (np.array(path), gap))])


def _livelier(document: Document, agility: float) -> Document:
    document = deepcopy(document)
    if "q" in document["motion"]:
        document["motion"]["q"] = digits(agility * document["motion"]["q"])
    return document


def _trial(
    scenarios: Sequence[Scenario], halves: Sequence[Sequence[Moment]]
) -> tuple[float, TrackErrors]:
    """Track each half with its scenario, the sensors taking turns. Returns GOSPA and the errors."""
    histories = [_track(s, h[:_LONGEST]) for s, h in zip(scenarios, halves, strict=True)]
    gospa = np.concatenate([history.errors()[0] for history in histories])
    errors = np.vstack([history.offsets() for history in histories])
    covariances = np.vstack([history.covariances for history in histories])
    return float(np.sqrt(np.mean(gospa**2))), TrackErrors.of(errors, covariances)


def _track(scenario: Scenario, moments: Sequence[Moment]) -> History:
    tracker, history = ScanTracker(scenario), History(scenario)
    count = len(scenario.catalogue)
    # With limited views, taking turns would show only that few targets are seen.
    if scenario.selection.count and not scenario.catalogue.is_limited:
        count = round(float(np.mean(scenario.selection.count)))
    turns = round_robin(([scan.sensor for scan in moment.scans] for moment in moments), count)
    for moment, awake in zip(moments, turns, strict=True):
        scans = {scan.sensor: scan.readings for scan in moment.scans}
        readings = [one for sensor in awake for one in scans[sensor]]
        history.add(tracker.run(Command(moment.step, (awake,)), (), readings), awake, moment.truth)
    return history
