"""Check a draft against the readings that it gives, and say where it is implausible."""

from collections.abc import Mapping

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import listing
from sensorsel_ros.drafting.survey import Survey
from sensorsel_ros.recording.tables.labels import TWOFOLD

_FAR = 300.0  # metres; a usual range beyond this is more likely in millimetres or centimetres
_OUTSIDE = 5.0  # times the size of the site, that a usual range can be at most
_LEAPING = 0.5  # of the values' spread. Noise alone steps by about all of it, and motion by little.
_ROUGH = 1.0  # metres a step, below which that may be a resting target's noise
_SIGNALS = (-150.0, 30.0)  # dBm


def check_against(survey: Survey, series: Mapping[int, Array]) -> None:
    """`series` has each sensor's rows of a time and its values."""
    by_type: dict[str, dict[str, Array]] = {}
    for place, rows in series.items():
        sensor = survey.sensors[place]
        by_type.setdefault(sensor["type"], {})[sensor["id"]] = rows
    if mute := [one["id"] for place, one in enumerate(survey.sensors) if place not in series]:
        survey.checks.append(f"No value was read of {listing(mute, 5)}.")
    if survey.top.get("targets") != "unlabelled":
        _check_for_several(survey, by_type)
    _check_ranges(survey, by_type.get("range", {}))
    signals = by_type.get("rssi", {}).items()
    if odd := [n for n, rows in signals if not _SIGNALS[0] < np.median(rows[:, 1]) < _SIGNALS[1]]:
        survey.checks.append(f"The signal strengths of {listing(odd, 5)} do not look like dBm.")


def _check_for_several(survey: Survey, by_type: Mapping[str, Mapping[str, Array]]) -> None:
    """Readings that coincide or leap about are of several sensors, or of several targets."""
    each = {name: rows for own in by_type.values() for name, rows in own.items()}
    changes = np.vstack([np.zeros((0, 2)), *(np.diff(r[:, :2], axis=0) for r in each.values())])
    coincide = ((changes[:, 0] == 0) & (changes[:, 1] != 0)).sum() > TWOFOLD * len(changes)
    lengths = {**by_type.get("range", {}), **by_type.get("position", {})}
    leaping = [name for name, rows in lengths.items() if _leaps(rows[:, 1])]
    are_points = by_type.keys() <= {"position", "range_bearing"}
    if (coincide or leaping) and are_points and "targets" not in survey.top:
        survey.top["targets"] = "unlabelled"
        survey.checks.append("A sensor has several points at a time, so they are taken for scans.")
    elif coincide or leaping:
        what = f"of {listing(leaping, 5)} leap about" if leaping else "of a sensor coincide in time"
        survey.checks.append(
            f"The readings {what}, as if they were of several sensors or targets. If a column "
            "tells those apart, give --columns sensor=COLUMN or target=COLUMN."
        )


def _leaps(values: Array) -> bool:
    if len(values) < 10:
        return False
    step = float(np.quantile(np.abs(np.diff(values)), 0.6))
    return step > max(_LEAPING * float(np.subtract(*np.quantile(values, [0.75, 0.25]))), _ROUGH)


def _check_ranges(survey: Survey, ranges: Mapping[str, Array]) -> None:
    places = [one["position"] for one in survey.sensors if isinstance(one.get("position"), list)]
    size = float(np.linalg.norm(np.ptp(places, axis=0))) if len(places) > 2 else 0.0
    usual = {name: float(np.median(rows[:, 1])) for name, rows in ranges.items()}
    most = _OUTSIDE * size or _FAR
    if far := [name for name, metres in usual.items() if metres > most]:
        survey.checks.append(
            f"The ranges of {listing(far, 5)} are over {most:.0f} m. If they are not in metres, "
            "give their unit: in --columns for a table, or under messages for a bag."
        )
    elif usual and max(usual.values()) * _OUTSIDE**2 < size:
        survey.checks.append(
            f"The sensors span {size:.0f} m, and their ranges only {max(usual.values()):.1f} m. "
            "If the positions are not in metres, put their unit in the heading, as in x (mm)."
        )
