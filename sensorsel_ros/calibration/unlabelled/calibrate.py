"""Fit the detectors, the motion and the population, and cross-validate on a recording's halves."""

from collections.abc import Sequence
from copy import deepcopy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sensorsel_ros.calibration.motion import fit_damped_velocity, white_noise_intensity
from sensorsel_ros.calibration.scenario_writer import calibrated_document, digits
from sensorsel_ros.calibration.score import TrackErrors, round_robin
from sensorsel_ros.calibration.unlabelled.detectors import fit_detectors
from sensorsel_ros.calibration.unlabelled.scans import TruthStep
from sensorsel_ros.calibration.walks import MIN_READINGS
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.metrics.history import History
from sensorsel_ros.model.events import Command
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS
from sensorsel_ros.tracking.unlabelled.tracker import ScanTracker

Document = dict[str, Any]
ReadingCounts = dict[int, tuple[int, int]]
"""By sensor, the numbers of true and of false readings."""

_Q_FACTORS = (0.5, 1.0, 2.0, 4.0)  # that are tried on the process noise of the true paths
_MAX_TRACKED_STEPS = 200  # in each half, which bounds the time that calibration takes
_MIN_SAMPLES = 40  # steps in a half, or errors of tracks, to tell anything by
_MAX_PATHS = 50  # The motion is fitted to the longest true paths.


class _Trial(NamedTuple):
    """How some scenarios tracked."""

    gospa: float  # the root mean square over the steps, in metres
    errors: TrackErrors  # of the tracks that were paired with a target

    @property
    def metrics(self) -> dict[str, float]:
        metrics = self.errors.metrics if len(self.errors.squared_errors) else {}
        return {**metrics, "gospa": self.gospa}


def fit_to_scans(
    scenario: Scenario, moments: Sequence[TruthStep]
) -> tuple[Document, ReadingCounts, dict[str, dict[str, float]] | None]:
    """Return the fitted document, the reading counts, and the held-out metrics.

    Those are `before` and `after` the fit, or None if the recording is too short.
    """
    document, counts = _fit_document(scenario, moments)
    if not counts:
        raise InputError(
            f"no sensor has {MIN_READINGS} readings near a true position; record for longer, and "
            "check the frames, the clocks, and that gospa_cutoff is well above the sensors' errors"
        )
    halves = moments[: len(moments) // 2], moments[len(moments) // 2 :]
    if len(halves[0]) < _MIN_SAMPLES:
        return document, counts, None

    # Each half is tracked with the fit to the other one.
    cross_fits = [_fit_document(scenario, half)[0] for half in reversed(halves)]
    motion = scenario.motion
    path = _joined_true_paths(scenario, moments)
    is_q_settled = motion.intensity is None or white_noise_intensity(path, motion.dt)
    q_factors = (1.0,) if is_q_settled else _Q_FACTORS
    trials = {}
    for factor in q_factors:
        scenarios = [
            parse_scenario(_with_scaled_q(fit, factor), scenario.source) for fit in cross_fits
        ]
        trials[factor] = _run_trial(scenarios, halves)
    best_factor = min(trials, key=lambda factor: trials[factor].gospa)
    document = _with_scaled_q(document, best_factor)
    after = trials[best_factor]
    before = _run_trial([scenario, scenario], halves)

    has_enough_errors = len(after.errors.squared_errors) > _MIN_SAMPLES
    hidden_error = after.errors.hidden_error() if has_enough_errors else 0.0
    if hidden_error:
        fusion = document.get("fusion") or {}
        document["fusion"] = {**fusion, "hidden_error": digits(hidden_error)}
        after = after._replace(errors=after.errors.with_hidden_error(hidden_error))
    return document, counts, {"before": before.metrics, "after": after.metrics}


def _fit_document(
    scenario: Scenario, moments: Sequence[TruthStep]
) -> tuple[Document, ReadingCounts]:
    keys, paired_by_sensor = fit_detectors(scenario, moments)
    document = calibrated_document(scenario, keys, None)
    (document.get("fusion") or {}).pop("hidden_error", None)

    dt = scenario.motion.dt
    path = _joined_true_paths(scenario, moments)
    # Association rests on the next few steps, so the fit must not see the walls turn targets back.
    max_mean_square = float(np.nanvar(path, axis=0).min()) if paired_by_sensor else 0.0
    if scenario.motion.intensity is not None:
        damped = fit_damped_velocity(path, dt, max_mean_square)
        if damped:
            damped_intensity, time_constant = damped
            intensity = white_noise_intensity(path, dt) or damped_intensity
            document["motion"].update(
                model="damped_velocity", q=digits(intensity), time_constant=digits(time_constant)
            )

    document["population"] = {**(document.get("population") or {}), **_population(moments, dt)}
    counts = {
        sensor: (len(paired.true_scores), len(paired.false_scores))
        for sensor, paired in paired_by_sensor.items()
    }
    return document, counts


def _population(moments: Sequence[TruthStep], dt: float) -> dict[str, float]:
    """Return the mean `count` of targets, and their mean `stay` in seconds, by Little's law."""
    target_steps = sum(len(moment.truth) for moment in moments)
    births = sum(
        len(current.truth.keys() - previous.truth.keys())
        for previous, current in pairwise(moments)
        if current.step == previous.step + 1
    )
    count = float(np.clip(target_steps / len(moments), 0.01, MAX_TARGETS))
    stay_steps = max(target_steps / (births + 1), 2)  # A short run may show no birth at all.
    return {"count": digits(count), "stay": digits(stay_steps * dt)}


def _joined_true_paths(scenario: Scenario, moments: Sequence[TruthStep]) -> Array:
    """Return the true paths end to end, (T, dims), with gaps of NaN as long as any path."""
    paths: list[list[Array]] = []
    current_paths: dict[str, list[Array]] = {}
    last_steps: dict[str, int] = {}
    for moment in moments:
        for name, position in moment.truth.items():
            if last_steps.get(name) != moment.step - 1:
                current_paths[name] = []
                paths.append(current_paths[name])
            current_paths[name].append(position)
            last_steps[name] = moment.step
    paths = sorted(paths, key=len)[-_MAX_PATHS:]
    gap = np.full((max(map(len, paths), default=1), scenario.motion.dims), np.nan)
    pieces = [gap]
    for path in paths:
        pieces += [np.array(path), gap]
    return np.vstack(pieces)


def _with_scaled_q(document: Document, factor: float) -> Document:
    document = deepcopy(document)
    if "q" in document["motion"]:
        document["motion"]["q"] = digits(factor * document["motion"]["q"])
    return document


def _run_trial(scenarios: Sequence[Scenario], halves: Sequence[Sequence[TruthStep]]) -> _Trial:
    """Track the start of each half with its scenario."""
    histories = [
        _track(scenario, half[:_MAX_TRACKED_STEPS])
        for scenario, half in zip(scenarios, halves, strict=True)
    ]
    gospa = np.concatenate([history.errors()[0] for history in histories])
    errors = np.vstack([history.offsets() for history in histories])
    covariances = np.vstack([history.covariances for history in histories])
    return _Trial(float(np.sqrt(np.mean(gospa**2))), TrackErrors.of(errors, covariances))


def _track(scenario: Scenario, moments: Sequence[TruthStep]) -> History:
    """Run the multi-target tracker, with the sensors in a round robin."""
    tracker = ScanTracker(scenario)
    history = History(scenario)
    awake_count = len(scenario.catalogue)
    # With limited views all stay awake, as a round robin would show only that few targets are seen.
    if scenario.selection.count and not scenario.catalogue.is_limited:
        awake_count = round(float(np.mean(scenario.selection.count)))
    available = ([scan.sensor for scan in moment.scans] for moment in moments)
    for moment, awake in zip(moments, round_robin(available, awake_count), strict=True):
        scans = {scan.sensor: scan.readings for scan in moment.scans}
        readings = [reading for sensor in awake for reading in scans[sensor]]
        estimate = tracker.run(Command(moment.step, (awake,)), (), readings)
        history.add(estimate, awake, moment.truth)
    return history
