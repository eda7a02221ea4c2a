"""Fit a scenario's sensor and motion figures to a recording with ground truth."""

from array import array
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sensorsel_ros.calibration import fitting
from sensorsel_ros.estimation.tracker import check_reading
from sensorsel_ros.model.arrays import Array
from sensorsel_ros.model.errors import InputError, RejectedError, listing
from sensorsel_ros.model.events import PoseReport
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.noise import MAX_JOINT_ROWS
from sensorsel_ros.recording.recorded import Excerpt, Recorded
from sensorsel_ros.scenario.scenario import Scenario

LEAST_READINGS = 20


@dataclass(frozen=True, eq=False)
class Calibration:
    """New values for keys of the scenario."""

    sensors: dict[int, dict[str, Any]]  # by index; a value of None removes a key
    joint_noise: Array | None
    intensity: float | None
    readings: dict[int, tuple[int, int]]  # how many were used, and how many were outliers
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Samples:
    """One sensor's readings, one a step as the filter would take them, beside the truth."""

    rows: Array  # (k,), the place of each in the run of steps
    errors: Array  # (k, m), measured less expected, the scenario's bias left in
    distances: Array  # (k,)
    slope: float  # the mean squared derivative of a value by the position


def calibrate(scenario: Scenario, excerpt: Excerpt, *, progress: bool = False) -> Calibration:
    """Fit biases, noise, drift, correlation, path loss and process noise."""
    samples, path = _collect(scenario, excerpt, progress)
    catalogue = scenario.catalogue
    if not samples:
        raise InputError(
            f"{excerpt.path}: no sensor has {LEAST_READINGS} usable readings while the truth is "
            "known; record for longer, and check the sensors' frames"
        )
    changes: dict[int, dict[str, Any]] = {sensor: {} for sensor in samples}
    _fit_path_loss(scenario, samples, changes)
    series: dict[int, Array] = {}
    counts = {}
    for sensor, own in samples.items():
        keep = fitting.inliers(own.errors)
        series[sensor] = np.full((len(path), own.errors.shape[1]), np.nan)
        series[sensor][own.rows[keep]] = own.errors[keep]
        counts[sensor] = int(keep.sum()), int((~keep).sum())
    reached = {sensor for source in scenario.network.sources for sensor in source.sensors.tolist()}
    jammed = {sensor: series.pop(sensor) for sensor in sorted(reached & series.keys())}
    variances = _fit_jammed(scenario, samples, jammed, changes)
    free, joint = _fit_free(scenario, samples, series, changes)
    variances.update(free)
    notes = []
    if left := [name for place, name in enumerate(catalogue.ids) if place not in samples]:
        notes.append(f"Too few readings with truth, so left as they were: {listing(left)}.")
    if jammed:
        notes.append(
            "Interference is kept as given; the sensors it reaches get bias and noise only."
        )
    intensity = None
    if scenario.motion.intensity is not None:
        awake = float(np.mean(scenario.selection.count or len(catalogue)))
        information = float(np.mean([samples[s].slope / v for s, v in variances.items()]))
        resolution = scenario.motion.dims / max(max(awake, 1) * information, 1e-12)
        intensity = fitting.fit_intensity(path, scenario.motion.dt, resolution)
    return Calibration(changes, joint, intensity, counts, notes)


def _collect(
    scenario: Scenario, excerpt: Excerpt, progress: bool
) -> tuple[dict[int, _Samples], Array]:
    """Return the samples of every sensor that has enough, and the true path at each step."""
    network, period = scenario.network, scenario.motion.period
    everyone, steps = tuple(range(len(scenario.catalogue))), array("q")
    found = [(array("q"), array("q"), array("d")) for _ in everyone]
    with closing(Recorded(scenario, excerpt, progress=progress)) as source:
        if not source.has_truth:
            raise InputError(
                f"{excerpt.path}: has no ground truth on {scenario.truth_topic}; use --truth"
            )
        while (step := source.next_step()) is not None:
            frame, taken = source.frame(everyone), set()
            if any(isinstance(report, PoseReport) for report in frame.reports):
                raise InputError(f"{excerpt.path}: sensors move in it; calibrate with them at rest")
            for reading in sorted(frame.readings, key=lambda r: abs(r.stamp - step * period)):
                if reading.sensor not in taken:
                    try:
                        check_reading(network, reading)
                    except RejectedError:
                        continue
                    taken.add(reading.sensor)
                    rows, stamps, values = found[reading.sensor]
                    rows.append(len(steps))
                    stamps.append(reading.stamp)
                    values.extend(reading.values)
            steps.append(step * period)
    path = source.truth_at(np.array(steps))
    assert path is not None
    samples = {}
    for sensor, columns in enumerate(found):
        if len(columns[0]) >= LEAST_READINGS:
            own = _samples(scenario, source, sensor, *map(np.array, columns))
            if len(own.rows) >= LEAST_READINGS:
                samples[sensor] = own
    return samples, path


def _samples(
    scenario: Scenario, source: Recorded, sensor: int, rows: Array, stamps: Array, values: Array
) -> _Samples:
    motion, catalogue = scenario.motion, scenario.catalogue
    dims, size, reach = motion.dims, catalogue.sizes[sensor], motion.period // 2
    states = np.full((len(stamps), motion.size), np.nan)
    states[:, motion.position] = source.truth.at(stamps)[:, :dims]
    if motion.velocity:
        travel = source.truth.at(stamps + reach) - source.truth.at(stamps - reach)
        states[:, motion.velocity] = travel[:, :dims] * NANOSECONDS / (2 * reach)
    sensors = np.full(len(stamps), sensor)
    seen = scenario.network.observe(np.nan_to_num(states), sensors)
    errors = catalogue.bias[sensor] - seen.values
    errors[:, :size] += values.reshape(-1, size)
    needed = np.abs(seen.jacobians).sum(axis=(0, 1)) > 0
    needed[list(motion.position)] = True
    known = np.isfinite(states[:, needed]).all(axis=1)
    errors = catalogue.wrap(errors, sensors)[known, :size]
    angles = catalogue.is_angle[sensor, :size]
    if angles.any() and known.any():  # Unwrap around their mean, which may lie near pi.
        centre = np.angle(np.exp(1j * errors[:, angles]).mean(axis=0))
        errors[:, angles] = centre + np.angle(np.exp(1j * (errors[:, angles] - centre)))
    slope = float(np.mean((seen.jacobians[:, 0, motion.position] ** 2).sum(axis=1))) * size
    return _Samples(rows[known], errors, seen.distances[known], slope)


def _fit_path_loss(
    scenario: Scenario, samples: dict[int, _Samples], changes: dict[int, dict[str, Any]]
) -> None:
    """Refit the exponents of `rssi` sensors, and take the new curves out of their errors."""
    sensors = scenario.catalogue.sensors
    radios = [sensor for sensor in samples if sensors[sensor].kind == "rssi"]
    if not radios:
        return
    logs = [10 * np.log10(samples[sensor].distances) for sensor in radios]
    levels = [
        samples[sensor].errors[:, 0]
        + sensors[sensor].parameters[0]
        - sensors[sensor].parameters[1] * log
        for sensor, log in zip(radios, logs, strict=True)
    ]
    exponents = fitting.fit_path_loss(logs, levels)
    for sensor, log, level, exponent in zip(radios, logs, levels, exponents, strict=True):
        at_one_metre = level + exponent * log
        reference = float(at_one_metre[fitting.inliers(at_one_metre[:, None])].mean())
        samples[sensor].errors[:, 0] = at_one_metre - reference
        changes[sensor].update(reference=reference, exponent=exponent)


def _own_noise(scenario: Scenario, sensor: int, own: _Samples, covariance: Array) -> dict[str, Any]:
    """Split a fitted covariance between `noise` and the scenario's `noise_per_metre`."""
    per_metre = scenario.catalogue.sensors[sensor].noise_per_metre
    if not per_metre.any():
        return {"noise": covariance}
    mean = per_metre * own.distances.mean()
    share = min(1.0, 0.9 * np.linalg.eigvalsh(covariance)[0] / mean.max())
    return {"noise": covariance - np.diag(share * mean), "noise_per_metre": share * per_metre}


def _fit_jammed(
    scenario: Scenario,
    samples: dict[int, _Samples],
    series: dict[int, Array],
    changes: dict[int, dict[str, Any]],
) -> dict[int, float]:
    """Fit the sensors that interference reaches. Returns the variance of each one's first value."""
    if not series:
        return {}
    network, sensors = scenario.network, np.array(list(series))
    used = scenario.catalogue.used[sensors]
    loadings = [source.loadings(network.positions, used.shape[1]) for source in network.sources]
    shared = np.concatenate(loadings, axis=2)[sensors][used]
    errors = np.hstack(list(series.values()))
    spread = np.nanvar(errors, axis=0)
    given = np.diagonal(network.observe(scenario.prior_mean, sensors).noise, axis1=1, axis2=2)[used]
    start = np.maximum(given, spread - 2 * (shared**2).sum(axis=1))
    bias, variance = fitting.fit_beside_interference(errors, shared, start)
    ends = used.sum(axis=1).cumsum()[:-1]
    result = {}
    for sensor, offset, own in zip(
        series, np.split(bias, ends), np.split(variance, ends), strict=True
    ):
        changes[sensor].update(
            _own_noise(scenario, sensor, samples[sensor], np.diag(own)), bias=offset, drift=None
        )
        result[sensor] = float(own[0])
    return result


def _fit_free(
    scenario: Scenario,
    samples: dict[int, _Samples],
    series: dict[int, Array],
    changes: dict[int, dict[str, Any]],
) -> tuple[dict[int, float], Array | None]:
    """Fit the other sensors. Returns their variances as above, and the new `joint_noise`."""
    catalogue = scenario.catalogue
    first_row = np.concatenate([[0], catalogue.sizes.cumsum()])
    joint = scenario.network.joint_noise
    joint = (
        np.zeros((first_row[-1],) * 2)
        if joint is None and first_row[-1] <= MAX_JOINT_ROWS
        else joint
    )
    if joint is not None:  # Rows of refitted sensors are measured anew.
        joint = joint.copy()
        stale = np.repeat([sensor in samples for sensor in range(len(catalogue))], catalogue.sizes)
        joint[stale] = joint[:, stale] = 0.0
    biases = {sensor: np.nanmean(table, axis=0) for sensor, table in series.items()}
    centred = {sensor: table - biases[sensor] for sensor, table in series.items()}
    memories = dict(zip(centred, fitting.fit_memories(list(centred.values())), strict=True))
    totals = {
        s: np.maximum(np.nanvar(table, axis=0, ddof=1), 1e-12) for s, table in centred.items()
    }

    def white(sensors: list[int]) -> Array:
        sizes = catalogue.sizes[sensors]
        shares = 1 - np.repeat([memories[sensor].share for sensor in sensors], sizes)
        decays = np.repeat([memories[sensor].decay for sensor in sensors], sizes)
        sigmas = np.sqrt(shares * np.concatenate([totals[sensor] for sensor in sensors]))
        tables = np.hstack([centred[sensor] for sensor in sensors])
        return fitting.white_correlation(tables, decays, shares) * np.outer(sigmas, sigmas)

    if joint is not None and series:
        rows = np.concatenate([np.arange(first_row[s], first_row[s + 1]) for s in series])
        joint[np.ix_(rows, rows)] = white(list(series))
    for sensor, memory in memories.items():
        block = slice(first_row[sensor], first_row[sensor + 1])
        covariance = white([sensor]) if joint is None else joint[block, block].copy()
        if joint is not None:
            joint[block, block] = 0.0
        drift = {
            "variance": memory.share * totals[sensor],
            "time_constant": memory.steps * scenario.motion.dt,
        }
        is_radio = catalogue.sensors[sensor].kind == "rssi"
        changes[sensor].update(
            _own_noise(scenario, sensor, samples[sensor], covariance),
            bias=None if is_radio else biases[sensor],
            drift=drift if memory.share else None,
        )
    variances = {sensor: float(total[0]) for sensor, total in totals.items()}
    return variances, joint if joint is not None and joint.any() else None
