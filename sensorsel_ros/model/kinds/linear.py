"""`linear`: z = H x, for any measurement matrix H (m, n), which is the sensor's parameters."""

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.kinds.base import SensorKind
from sensorsel_ros.model.motion import Motion

MAX_ROWS = 32  # Every sensor's arrays are padded to the size of the largest reading.


def _read(entry: Entry, motion: Motion) -> tuple[int, Array]:
    matrix = motion.padded(entry["H"].matrix(columns=motion.given_size))
    if len(matrix) > MAX_ROWS:
        raise entry["H"].error(f"has {len(matrix)} rows; use at most {MAX_ROWS}")
    return len(matrix), matrix


KIND = SensorKind(
    read=_read,
    measure=lambda view: (view.parameters @ view.states[..., None])[..., 0],
    slopes=lambda view: view.parameters,
    keys=("H",),
    linear=True,
)
