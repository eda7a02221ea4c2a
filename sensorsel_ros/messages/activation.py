"""Commands, as a `JointTrajectory` with a joint per sensor."""

from typing import Any

import numpy as np

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.basics import header, make, nanoseconds
from sensorsel_ros.model.events import MAX_HORIZON, Command
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network


def command_to_message(network: Network, command: Command) -> Any:
    """A position of 1 is on. If sensors warm up, an effort of 1 says that a reading is wanted.

    Velocities of 1 say that a message on `links` goes with it.
    """
    period, powered = network.motion.period, command.powered
    used = sorted(set().union(*powered))
    message = make(
        "trajectory_msgs/msg/JointTrajectory",
        header=header(command.first * period, network.frame),
        joint_names=[network.catalogue.ids[sensor] for sensor in used],
    )
    for step, active in enumerate(map(set, command.active)):
        seconds, rest = divmod(step * period, NANOSECONDS)
        message.points.append(
            make(
                "trajectory_msgs/msg/JointTrajectoryPoint",
                positions=[float(sensor in powered[step]) for sensor in used],
                velocities=[1.0] * len(used) if command.slots else [],
                effort=[float(sensor in active) for sensor in used if command.warming],
                time_from_start=make("builtin_interfaces/msg/Duration", sec=seconds, nanosec=rest),
            )
        )
    return message


def announces_links(message: Any) -> bool:
    velocities = [velocity for point in message.points for velocity in point.velocities]
    return bool(velocities) and all(velocity == 1 for velocity in velocities)


def command_from_message(network: Network, message: Any, now: int = 0) -> Command:
    """Read an activation. As in any trajectory, a zero stamp means now."""
    index, start = network.catalogue.index, nanoseconds(message.header.stamp) or now
    for name in message.joint_names:
        if name not in index:
            raise RejectedError("unknown_id", f"an activation names '{name[:80]}', who is unknown")
    sensors = [index[name] for name in message.joint_names]
    points: dict[int, tuple[tuple[int, ...], tuple[int, ...]]] = {}  # who measures, who warms up
    for point in message.points:
        if len(point.positions) != len(sensors) or not np.isfinite(point.positions).all():
            raise RejectedError("bad_message", "an activation needs a 0 or 1 for each name")
        wanted = point.effort if len(point.effort) == len(sensors) else point.positions
        powered = {s for s, on in zip(sensors, point.positions, strict=True) if on > 0.5}
        awake = powered & {s for s, effort in zip(sensors, wanted, strict=True) if effort > 0.5}
        step = network.motion.step_of(start + nanoseconds(point.time_from_start))
        points[step] = tuple(sorted(awake)), tuple(sorted(powered - awake))
    if not points:
        raise RejectedError("bad_message", "an activation has no points")
    first, steps = min(points), [points[min(points)]]
    for step in range(first + 1, min(max(points) + 1, first + MAX_HORIZON)):
        steps.append(points.get(step, steps[-1]))
    active, warming = zip(*steps, strict=True)
    return Command(first, active, warming if any(warming) else ())
