"""The `odometry` section of a robot, which is the single target or a labelled one."""

from dataclasses import replace

from scipy.linalg import block_diag

from sensorsel_ros.common.arrays import identity
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.odometry import (
    RANDOM_WALK_VARIANCES,
    ROBOT_STATES,
    Odometry,
    SimulatedWheels,
)
from sensorsel_ros.scenario.sensors import read_topic

DEFAULT_ODOMETRY_TOPIC = "odom"

# The default noise is that of a small robot's wheels on a firm floor.
_POSITION_NOISE = 1e-3  # m^2 per metre: 3 cm after a metre
_HEADING_NOISE = 1e-4  # rad^2 per metre: about half a degree after a metre
_TURN_NOISE = 1e-3  # rad^2 per radian: 4.5 degrees after a full turn


def has_robots(root: Entry) -> bool:
    """Tell whether a scenario gives any target odometry."""
    targets = root["targets"].items() if root["targets"].is_list else []
    return any(isinstance(item.value, dict) and item["odometry"] for item in [root, *targets])


def with_robot_states(motion: Motion, entry: Entry) -> Motion:
    """Append the heading and odometry error states to a motion model. `entry` locates any error.

    If a scenario has a robot, all its targets get these states, so that they fit in one filter
    bank.
    """
    if motion.intensity is None or motion.dims < 2:
        raise entry.error("odometry needs a velocity model in a plane or in space; change motion")
    return replace(
        motion,
        transition=block_diag(motion.transition, identity(ROBOT_STATES)),
        process_noise=block_diag(motion.process_noise, *motion.dt * RANDOM_WALK_VARIANCES),
        has_robot_states=True,
    )


def as_robot(motion: Motion, entry: Entry, default_topic: str = DEFAULT_ODOMETRY_TOPIC) -> Motion:
    """Return a motion model with `odometry`. It has no resting mode, as the wheels show rest."""
    entry.allow("topic", "mount", "noise", "heading_noise", "turn_noise", "timeout", "simulated")
    forward, left = entry["mount"].vector(2).tolist() if entry["mount"] else (0.0, 0.0)
    default_timeout = max(1.0, 2.5 * motion.dt)  # seconds; it spans a lost message, at one a step
    odometry = Odometry(
        topic=read_topic(entry["topic"], default_topic),
        mount=(forward, left),
        noise=entry["noise"].number(_POSITION_NOISE, least=0, most=1e6),
        heading_noise=entry["heading_noise"].number(_HEADING_NOISE, least=0, most=100),
        turn_noise=entry["turn_noise"].number(_TURN_NOISE, least=0, most=100),
        timeout=entry["timeout"].number(default_timeout, least=1e-3, most=1e7),
        simulated=_read_wheels(entry["simulated"]),
    )
    return replace(motion, odometry=odometry, rest=0.0)


def _read_wheels(entry: Entry) -> SimulatedWheels:
    entry.allow("speed", "pause", "scale", "turn_bias")
    return SimulatedWheels(
        speed=entry["speed"].number(0.5, least=0, most=30),
        pause=entry["pause"].number(0.0, least=0),
        scale=entry["scale"].number(1.0, least=0.1, most=10),
        turn_bias=entry["turn_bias"].number(0.0, least=-1, most=1),
    )
