"""The `activation` topic: a command as a `JointTrajectory`.

Each sensor that the command uses is a joint, and each step is a point with these arrays:

- `positions`: 1 if the sensor is switched on, whether to measure or to warm up.
- `effort`: 1 if a reading is wanted. It is empty if no sensor warms up.
- `velocities`: all 1 if a message on `links` belongs to this command, and else empty.
"""

from typing import Any

import numpy as np

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.basics import header, make, nanoseconds
from sensorsel_ros.model.events import MAX_HORIZON, Command
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network


def command_to_message(network: Network, command: Command) -> Any:
    """Return a command as a `JointTrajectory`, stamped with the time of its first step."""
    period = network.motion.period
    powered = command.powered
    used = sorted(set().union(*powered))
    message = make(
        "trajectory_msgs/msg/JointTrajectory",
        header=header(command.first * period, network.frame),
        joint_names=[network.catalogue.ids[sensor] for sensor in used],
    )
    for step, active in enumerate(map(set, command.active)):
        seconds, nanosec = divmod(step * period, NANOSECONDS)
        point = make(
            "trajectory_msgs/msg/JointTrajectoryPoint",
            positions=[float(sensor in powered[step]) for sensor in used],
            velocities=[1.0] * len(used) if command.slots else [],
            effort=[float(sensor in active) for sensor in used] if command.warming else [],
            time_from_start=make("builtin_interfaces/msg/Duration", sec=seconds, nanosec=nanosec),
        )
        message.points.append(point)
    return message


def announces_links(message: Any) -> bool:
    """Tell whether a message on `links` belongs to this activation."""
    velocities = [velocity for point in message.points for velocity in point.velocities]
    return bool(velocities) and all(velocity == 1 for velocity in velocities)


def command_from_message(network: Network, message: Any, now: int = 0) -> Command:
    """Read an activation. Raises RejectedError if it is malformed.

    As in any trajectory, a zero stamp means `now` (nanoseconds). A step without a point of its own
    repeats the step before.
    """
    index = network.catalogue.index
    for name in message.joint_names:
        if name not in index:
            raise RejectedError("unknown_id", f"an activation names the unknown id '{name[:80]}'")
    sensors = [index[name] for name in message.joint_names]

    start = nanoseconds(message.header.stamp) or now
    by_step = {}
    for point in message.points:
        step = network.motion.step_of(start + nanoseconds(point.time_from_start))
        by_step[step] = _active_and_warming(sensors, point)
    if not by_step:
        raise RejectedError("bad_message", "an activation has no points")

    first = min(by_step)
    end = min(max(by_step) + 1, first + MAX_HORIZON)
    schedule = [by_step[first]]
    for step in range(first + 1, end):
        schedule.append(by_step.get(step, schedule[-1]))
    active, warming = zip(*schedule, strict=True)
    return Command(first, active, warming if any(warming) else ())


def _active_and_warming(sensors: list[int], point: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the sensors that measure at a trajectory point, and those that only warm up."""
    if len(point.positions) != len(sensors) or not np.isfinite(point.positions).all():
        raise RejectedError("bad_message", "an activation needs a 0 or 1 for each name")
    powered = _flagged(sensors, point.positions)
    active = powered
    if len(point.effort) == len(sensors):
        active = powered & _flagged(sensors, point.effort)
    return tuple(sorted(active)), tuple(sorted(powered - active))


def _flagged(sensors: list[int], flags: Any) -> set[int]:
    """Return the sensors whose flag, a float, is nearer to 1 than to 0."""
    return {sensor for sensor, flag in zip(sensors, flags, strict=True) if flag > 0.5}
