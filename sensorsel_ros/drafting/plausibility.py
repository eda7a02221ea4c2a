"""Check a draft against the readings that it gives, and note where they are implausible."""

from collections.abc import Mapping

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.drafting.survey import Survey
from sensorsel_ros.recording.tables.labels import SIMULTANEOUS_SHARE

# A median range beyond these is more likely in millimetres or centimetres.
_MAX_RANGE_IN_SITES = 5.0  # times the size of the site
_MAX_RANGE = 300.0  # metres, where that size is not known
_PLAUSIBLE_DBM = (-150.0, 30.0)  # from below any receiver's noise floor, to a watt

# Values jump if their typical change from one to the next exceeds both of these.
_MIN_JUMP_IN_SPREADS = 0.5  # interquartile ranges; noise alone gives about one, and motion little
_MIN_JUMP = 1.0  # metres, below which it may be a resting target's noise
_MIN_JUMP_READINGS = 10  # Fewer give no useful quantiles.


def check_plausibility(survey: Survey, series: Mapping[int, Array]) -> None:
    """Add to the survey's checks. `series` has each sensor's rows of a time and its values."""
    series_by_type: dict[str, dict[str, Array]] = {}  # and then by id
    for index, rows in series.items():
        sensor = survey.sensors[index]
        series_by_type.setdefault(sensor["type"], {})[sensor["id"]] = rows
    silent = [sensor["id"] for index, sensor in enumerate(survey.sensors) if index not in series]
    if silent:
        survey.checks.append(f"No value was read of {listing(silent, 5)}.")
    if survey.top_level.get("targets") != "unlabelled":
        _check_for_mixed_series(survey, series_by_type)
    _check_range_units(survey, series_by_type.get("range", {}))
    _check_signal_units(survey, series_by_type.get("rssi", {}))


def _check_for_mixed_series(
    survey: Survey, series_by_type: Mapping[str, Mapping[str, Array]]
) -> None:
    """Detect readings of several sensors or targets under one name: they coincide, or they jump.

    If they are whole positions, the survey is changed to unlabelled targets.
    """
    series_by_id = {
        name: rows for series in series_by_type.values() for name, rows in series.items()
    }
    changes_by_sensor = [np.diff(rows[:, :2], axis=0) for rows in series_by_id.values()]
    time_changes, value_changes = np.vstack([np.zeros((0, 2)), *changes_by_sensor]).T
    conflicts = ((time_changes == 0) & (value_changes != 0)).sum()
    often_coincide = conflicts > SIMULTANEOUS_SHARE * len(time_changes)
    lengths = {**series_by_type.get("range", {}), **series_by_type.get("position", {})}
    jumping = [name for name, rows in lengths.items() if _jumps(rows[:, 1])]
    if not (often_coincide or jumping):
        return

    are_points = series_by_type.keys() <= {"position", "range_bearing"}
    if are_points and "targets" not in survey.top_level:
        survey.top_level["targets"] = "unlabelled"
        survey.checks.append("A sensor has several points at a time, so they are taken for scans.")
        return
    symptom = f"of {listing(jumping, 5)} jump about" if jumping else "of a sensor coincide in time"
    survey.checks.append(
        f"The readings {symptom}, as if they were of several sensors or targets. If a column "
        "tells those apart, give --columns sensor=COLUMN or target=COLUMN."
    )


def _jumps(metres: Array) -> bool:
    if len(metres) < _MIN_JUMP_READINGS:
        return False
    # Above the median, because two series that are mixed at random switch only half the time.
    typical_change = float(np.quantile(np.abs(np.diff(metres)), 0.6))
    upper_quartile, lower_quartile = np.quantile(metres, [0.75, 0.25])
    spread = float(upper_quartile - lower_quartile)
    return typical_change > max(_MIN_JUMP_IN_SPREADS * spread, _MIN_JUMP)


def _check_range_units(survey: Survey, ranges: Mapping[str, Array]) -> None:
    """Note ranges that are far longer, or far shorter, than the sensors' positions allow."""
    positions = [
        sensor["position"] for sensor in survey.sensors if isinstance(sensor.get("position"), list)
    ]
    site_size = float(np.linalg.norm(np.ptp(positions, axis=0))) if len(positions) > 2 else 0.0
    medians = {name: float(np.median(rows[:, 1])) for name, rows in ranges.items()}
    limit = _MAX_RANGE_IN_SITES * site_size if site_size else _MAX_RANGE
    if too_long := [name for name, metres in medians.items() if metres > limit]:
        survey.checks.append(
            f"The ranges of {listing(too_long, 5)} are over {limit:.0f} m. If they are not in "
            "metres, give their unit: in --columns for a table, or under messages for a bag."
        )
    elif medians and max(medians.values()) * _MAX_RANGE_IN_SITES**2 < site_size:
        survey.checks.append(
            f"The sensors span {site_size:.0f} m, and their ranges only "
            f"{max(medians.values()):.1f} m. If the positions are not in metres, put their unit "
            "in the heading, as in x (mm)."
        )


def _check_signal_units(survey: Survey, signals: Mapping[str, Array]) -> None:
    low, high = _PLAUSIBLE_DBM
    implausible = [name for name, rows in signals.items() if not low < np.median(rows[:, 1]) < high]
    if implausible:
        survey.checks.append(
            f"The signal strengths of {listing(implausible, 5)} do not look like dBm."
        )
