"""Validate readings, and select and group them as a tracker would."""

from collections.abc import Iterable
from math import isinf, ulp

from sensorsel_ros.common.arrays import covariance_fault
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.kinds.arrival import CYCLE
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.targets import Targets
from sensorsel_ros.tracking.emissions import as_ranges
from sensorsel_ros.tracking.estimate import SINGLE

MAX_READING = 1e12  # in any unit. No sensor reads more, and its square is far from overflow.
_MIN_VARIANCE = 1e-6  # m^2. An arrival time need never resolve less than a millimetre.
OUT_OF_RANGE = "out_of_range"


def check_reading(network: Network, reading: Reading) -> None:
    """Raise RejectedError unless a reading's sensor, values, frame and covariance are valid."""
    sensors = network.catalogue.sensors
    if not 0 <= reading.sensor < len(sensors):
        raise unknown_sensor_error(reading)
    sensor = sensors[reading.sensor]
    if len(reading.values) != sensor.size:
        raise RejectedError(
            "bad_value", f"{sensor.id} sent {len(reading.values)} values, not {sensor.size}"
        )
    if sensor.kind_definition.is_distance and isinf(reading.values[0]):  # "No target", by REP 117.
        raise RejectedError(OUT_OF_RANGE, f"{sensor.id} has no target within its limits")
    for value in reading.values:
        if not abs(value) <= MAX_READING:  # NaN fails too.
            raise RejectedError("bad_value", f"{sensor.id} sent the value {value:g}")
    if sensor.kind_definition.is_timed:
        resolution = ulp(reading.values[0]) * network.catalogue.speed
        if resolution**2 > max(sensor.noise[0, 0], _MIN_VARIANCE):
            raise RejectedError(
                "bad_value",
                f"{sensor.id} sent {reading.values[0]:.3g} s, which a float holds only to "
                f"{resolution:.2g} m; send times modulo {CYCLE} s, or as whole nanoseconds",
            )
    # A position is a point of the scenario's frame; anything else is relative to the sensor.
    is_known_frame = reading.frame.lstrip("/") in ("", network.frame, sensor.names.frame)
    if not is_known_frame and not sensor.kind_definition.is_point:
        is_known_frame = network.catalogue.names.is_own(reading.sensor, reading.frame)
    if not is_known_frame:
        network.check_frame(reading.frame, f"a reading of {sensor.id}")
    if reading.covariance is not None:
        fault = covariance_fault(reading.covariance, definite=True)
        if fault:
            message = f"the covariance in a reading of {sensor.id} {fault}"
            raise RejectedError("bad_covariance", message)


def unknown_sensor_error(reading: Reading) -> RejectedError:
    """Return the error for an unknown sensor. Without values, `frame` holds the sensor's name."""
    name = f"number {reading.sensor}" if reading.values else f"called '{reading.frame[:80]}'"
    return RejectedError("unknown_id", f"there is no sensor {name}")


def is_no_reply(network: Network, reading: Reading) -> bool:
    """Tell whether a reading is the zero that drivers send when they have measured nothing."""
    kind = network.catalogue.sensors[reading.sensor].kind_definition
    return kind.zero_is_no_reply and reading.values[0] == 0


def is_valid(network: Network, reading: Reading) -> bool:
    """Tell whether a reading has values, and passes `check_reading`."""
    try:
        check_reading(network, reading)
    except RejectedError:
        return False
    return bool(reading.values)


def usable(network: Network, stamp: int, readings: Iterable[Reading]) -> list[Reading]:
    """Return what a filter would fuse of one target's step, with any arrival times in metres.

    That is each sensor's valid reading that is nearest to the step's stamp.
    """
    nearest: dict[int, Reading] = {}
    for reading in readings:
        best = nearest.get(reading.sensor)
        is_nearer = best is None or abs(reading.stamp - stamp) < abs(best.stamp - stamp)
        if is_nearer and is_valid(network, reading):
            nearest[reading.sensor] = reading
    replies = [reading for reading in nearest.values() if not is_no_reply(network, reading)]
    return as_ranges(network, replies)[0]


def by_target(targets: Targets | None, readings: Iterable[Reading]) -> dict[str, list[Reading]]:
    """Group recorded readings by target name. Those without a label go to the first listed."""
    if targets is None:
        return {SINGLE: list(readings)}
    groups: dict[str, list[Reading]] = {}
    for reading in readings:
        if match := targets.find(reading.target or targets.listed[0].id):
            name, _ = match
            groups.setdefault(name, []).append(reading)
    return groups
