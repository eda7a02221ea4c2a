"""First values for a scenario's numbers: the step, the area, the noise and the signal's speed.

They need only be good enough for `sensorsel calibrate` to start from. A sensor's series is its
readings as rows (k, 1 + m), of a time in seconds and m values; `series` holds them by sensor index.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sensorsel_ros.calibration.unknowns import area_around
from sensorsel_ros.common.arrays import MAD, Array
from sensorsel_ros.drafting.survey import MAX_RADIO_DELAY, Survey
from sensorsel_ros.model.kinds.arrival import cyclic_difference

RSSI_DEFAULTS = {"reference": -60, "exponent": 2}
"""Bluetooth's signal strength at a metre, in dBm, and the path loss exponent of free space."""

_DETECTOR_DEFAULTS = {"detection": 0.8, "clutter": 0.5}  # neither trusting nor dismissing a scan
_PROCESS_NOISE = 0.3  # m^2/s^3; the speed changes by about 0.5 m/s in a second, as a walker's may
_ROUND_STEPS = (0.1, 0.2, 0.25, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600)  # seconds
_STEP_TOLERANCE = 0.9  # of the readings' interval, so that jitter does not cost a longer step
_MIN_FLIGHT_HEIGHT_CHANGE = 1.0  # metres; a walker's tag moves less
_MIN_NOISE_READINGS = 11  # Fewer give no useful median.
_COMPARED_ARRIVALS = 100  # enough for a quartile, and few enough to compare each with all others
# Variances, in m^2, dB^2 or rad^2. Errors are correlated in time, so readings scatter less from one
# to the next than they err.
_MIN_NOISE = {
    "range": 0.01,
    "position": 0.01,
    "rssi": 25.0,
    "arrival": 0.04,
    "bearing": 1e-3,
    "range_bearing": 0.01,
}


def guess_dims(true_points: Array | None) -> int:
    """Return the number of dimensions that a target moves in, by its true points (T, 3)."""
    if true_points is None:
        return 2
    low, high = np.quantile(true_points[:, 2], [0.05, 0.95])
    return 3 if high - low > _MIN_FLIGHT_HEIGHT_CHANGE else 2


def guess_motion(
    series: Mapping[int, Array], true_points: Array | None, dims: int
) -> dict[str, Any]:
    """Return the scenario's `motion` section."""
    dt = _guess_step(series.values())
    motion = {"model": "constant_velocity", "dims": dims, "dt": dt, "q": _PROCESS_NOISE}
    if dims == 2:
        height = np.median(true_points[:, 2]) if true_points is not None else 0.0
        motion["height"] = round(float(np.nan_to_num(height)), 2)
    return motion


def _guess_step(all_series: Iterable[Array]) -> float:
    """Return the shortest round step, in seconds, in which most sensors have a reading."""
    all_times = [rows[:, 0] for rows in all_series]
    intervals = [np.median(np.diff(np.unique(times))) for times in all_times if np.ptp(times) > 0]
    interval = float(np.median(intervals)) if intervals else 0.0
    for step in _ROUND_STEPS:
        if step > _STEP_TOLERANCE * interval:
            return step
    return float(f"{interval:.2g}")


def guess_area(
    survey: Survey, series: Mapping[int, Array], true_points: Array | None, dims: int
) -> list[list[float]] | None:
    """Return a box around the truth, or else the measured positions, or else the sensors."""
    if true_points is not None:
        return area_around(true_points[:, :dims])
    measured = [
        rows[:, 1:] for index, rows in series.items() if survey.sensors[index]["type"] == "position"
    ]
    if measured:
        corners = np.quantile(np.vstack(measured), [0.01, 0.99], axis=0)  # without the outliers
        return area_around(corners[:, :dims])
    positions = [sensor.get("position", "unknown") for sensor in survey.sensors]
    if "unknown" in positions or len(positions) < 3:
        return None
    survey.checks.append("The area is a box around the sensors; make it the room.")
    return area_around(np.array(positions)[:, :dims])


def add_noise(survey: Survey, series: Mapping[int, Array]) -> None:
    """Give each sensor a noise variance, and the other parameters that its type needs."""
    is_unlabelled = survey.top_level.get("targets") == "unlabelled"
    for index, sensor in enumerate(survey.sensors):
        kind = sensor["type"]
        variance = 0.0
        if is_unlabelled:  # Successive readings are of different targets, so their scatter is moot.
            sensor.update(_DETECTOR_DEFAULTS)
        elif kind != "arrival" and index in series:  # An arrival's values are times.
            variance = _white_noise_variance(series[index][:, 1])
        sensor["noise"] = float(f"{max(variance, _MIN_NOISE[kind]):.2g}")
        if kind == "rssi":
            sensor.update(RSSI_DEFAULTS)


def _white_noise_variance(values: Array) -> float:
    """Estimate it from second differences, which have 6 times that variance, and little motion.

    Their median absolute value makes the estimate robust to outliers.
    """
    if len(values) < _MIN_NOISE_READINGS:
        return 0.0
    deviation = MAD * np.median(np.abs(np.diff(values, 2)))
    return float(deviation**2 / 6)


def add_signal_speed(survey: Survey, series: Mapping[int, Array]) -> list[str]:
    """Tell radio from sound, by how far apart the arrivals at two sensors are.

    The speed of sound depends on the medium. Returns what the user must therefore fill in.
    """
    arrival_series = [
        series[index]
        for index, sensor in enumerate(survey.sensors)
        if sensor["type"] == "arrival" and index in series
    ]
    if len(arrival_series) < 2:
        return []
    second_longest, longest = sorted(arrival_series, key=len)[-2:]
    compared = second_longest[:_COMPARED_ARRIVALS]
    nearest_in_time = np.abs(compared[:, None, 0] - longest[:, 0]).argmin(axis=1)
    delays = list(map(cyclic_difference, compared[:, 1], longest[nearest_in_time, 1]))
    # The lower quartile, as a missed emission pairs a reading with another emission's.
    if np.quantile(np.abs(delays), 0.25) < MAX_RADIO_DELAY:
        survey.checks.append("The arrivals are taken for a radio's, at the speed of light.")
        return []
    for sensor in survey.sensors:
        if sensor["type"] == "arrival":
            sensor.update(noise=1, speed="unknown")
    return ["speed: of sound, in m/s: 343 in air, or about 1500 in water"]
