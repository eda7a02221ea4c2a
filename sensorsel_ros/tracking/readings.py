"""The checks that a reading must pass before it is kept."""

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

MAX_READING = 1e12
_FINEST = 1e-6  # m^2; a time need be no finer than a millimetre, whatever `noise` leaves to others
OUT_OF_RANGE = "out_of_range"


def check_reading(network: Network, reading: Reading) -> None:
    """Raise RejectedError unless a reading is fit to fuse."""
    sensors = network.catalogue.sensors
    if not 0 <= reading.sensor < len(sensors):
        raise stranger(reading)
    sensor = sensors[reading.sensor]
    if len(reading.values) != sensor.size:
        raise RejectedError(
            "bad_value", f"{sensor.id} sent {len(reading.values)} values, not {sensor.size}"
        )
    if sensor.traits.is_distance and isinf(reading.values[0]):  # REP 117's word for no target
        raise RejectedError(OUT_OF_RANGE, f"{sensor.id} has no target within its limits")
    for value in reading.values:
        if not abs(value) <= MAX_READING:
            raise RejectedError("bad_value", f"{sensor.id} sent the value {value:g}")
    if sensor.traits.is_timed:
        grain = ulp(reading.values[0]) * network.catalogue.speed
        if grain**2 > max(sensor.noise[0, 0], _FINEST):
            raise RejectedError(
                "bad_value",
                f"{sensor.id} sent {reading.values[0]:.3g} s, which a float holds only to "
                f"{grain:.2g} m; send times modulo {CYCLE} s, or as whole nanoseconds",
            )
    # A position is a point of the scenario's frame; anything else is relative to the sensor.
    is_placed = reading.frame.lstrip("/") in ("", network.frame, sensor.names.frame) or (
        not sensor.traits.is_point and network.catalogue.names.is_own(reading.sensor, reading.frame)
    )
    if not is_placed:
        network.check_frame(reading.frame, f"a reading of {sensor.id}")
    if reading.covariance is not None and (
        fault := covariance_fault(reading.covariance, definite=True)
    ):
        raise RejectedError("bad_covariance", f"the covariance in a reading of {sensor.id} {fault}")


def stranger(reading: Reading) -> RejectedError:
    """Return the error for an unknown sensor. A reading without values has its name as frame."""
    name = f"number {reading.sensor}" if reading.values else f"called '{reading.frame[:80]}'"
    return RejectedError("unknown_id", f"there is no sensor {name}")


def is_no_reply(network: Network, reading: Reading) -> bool:
    """Tell whether a reading is the zero that drivers send when they have measured nothing."""
    return (
        network.catalogue.sensors[reading.sensor].traits.zero_is_no_reply and reading.values[0] == 0
    )


def is_sound(network: Network, reading: Reading) -> bool:
    """Tell whether a reading has values, and passes `check_reading`."""
    try:
        check_reading(network, reading)
    except RejectedError:
        return False
    return bool(reading.values)


def usable(network: Network, stamp: int, readings: Iterable[Reading]) -> list[Reading]:
    """Return what a filter would fuse of one target's step, with any arrival times in metres.

    That is each sensor's sound reading that is nearest to the step's stamp.
    """
    nearest: dict[int, Reading] = {}
    for reading in readings:
        other = nearest.get(reading.sensor)
        is_nearer = other is None or abs(reading.stamp - stamp) < abs(other.stamp - stamp)
        if is_nearer and is_sound(network, reading):
            nearest[reading.sensor] = reading
    replies = [one for one in nearest.values() if not is_no_reply(network, one)]
    return as_ranges(network, replies)[0]


def by_target(targets: Targets | None, readings: Iterable[Reading]) -> dict[str, list[Reading]]:
    """Sort recorded readings by their target's name. One without a label is the first listed's."""
    if targets is None:
        return {SINGLE: list(readings)}
    found: dict[str, list[Reading]] = {}
    for reading in readings:
        if own := targets.find(reading.target or targets.listed[0].id):
            found.setdefault(own[0], []).append(reading)
    return found
