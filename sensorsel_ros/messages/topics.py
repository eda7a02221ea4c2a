"""The topic names, and the message types that each may carry."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple
from zlib import crc32

from sensorsel_ros.messages.fields import readings_from_fields
from sensorsel_ros.messages.odometry import odometry_from_message
from sensorsel_ros.messages.readings import batch_from_message, readings_from_message
from sensorsel_ros.messages.reports import noise_from_message, pose_from_message
from sensorsel_ros.messages.scans import scan_from_message
from sensorsel_ros.model.events import Reading, Report
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.sensor import topic_token
from sensorsel_ros.scenario.scenario import Scenario

ACTIVATION = "activation"
LINKS = "links"
READING_STATUS = "readings/status"
ESTIMATE = "target/estimate"
PREDICTION = "target/prediction"
TRACKS = "targets/tracks"
MEASUREMENTS = "measurements"
JOINT_COVARIANCE = "sensors/joint_covariance"
TF, TF_STATIC = "/tf", "/tf_static"

POSE_TYPES = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/PointStamped",
    "nav_msgs/msg/Odometry",
)
TRUTH_TYPES = (*POSE_TYPES, "geometry_msgs/msg/TransformStamped")
READING_TYPES = (
    *POSE_TYPES,
    *("sensor_msgs/msg/Range", "geometry_msgs/msg/Vector3Stamped", "sensor_msgs/msg/NavSatFix"),
)
TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")  # the second in old ROS 1 bags
CLOUD_TYPE = "sensor_msgs/msg/PointCloud2"
ACTIVATION_TYPE = "trajectory_msgs/msg/JointTrajectory"
ODOMETRY_TYPE = "nav_msgs/msg/Odometry"
SCAN_TYPES = (CLOUD_TYPE, "geometry_msgs/msg/PoseArray", "vision_msgs/msg/Detection3DArray")
DIAGNOSTICS_TYPE = "diagnostic_msgs/msg/DiagnosticArray"
LINKS_TYPE = DIAGNOSTICS_TYPE
BATTERY_TYPE = "sensor_msgs/msg/BatteryState"
MATRIX_TYPE = "std_msgs/msg/Float64MultiArray"


@dataclass(frozen=True)
class Input:
    """A topic from the sensors. `decode` turns a message into events or raises RejectedError."""

    types: tuple[str, ...]  # none, if the scenario names its fields; then any will do
    decode: Callable[..., Sequence[Reading | Report]]
    has_labels: bool = False  # each topic right under it is one target's
    is_plain_distance: bool = False  # a Range on it is one reading, and says no more than that

    def under(self, label: str) -> "Input":
        return Input(self.types, partial(self.decode, label=label))


class Outputs(NamedTuple):
    """The fusion node's topics."""

    state: str
    estimate: str
    estimate_type: str


def outputs(scenario: Scenario) -> Outputs:
    if scenario.targets is None:
        return Outputs("target/state", ESTIMATE, ODOMETRY_TYPE)
    return Outputs("targets/state", TRACKS, CLOUD_TYPE)


def target_prefix(name: str, *, is_taken: bool = False) -> str:
    """Return the namespace of one labelled target's topics, or its second choice."""
    checksum = f"_{crc32(name.encode()):08x}" if is_taken else ""
    return f"targets/{topic_token(name)}{checksum}"


def target_prefixes(names: Iterable[str], before: Mapping[str, str]) -> dict[str, str]:
    """Give each name a prefix of its own, though `tag-1` and `tag_1` are spelt alike in topics.

    A name that needs no respelling has first claim. The others keep what they had `before`.
    """
    owners: dict[str, str] = {}  # by prefix
    for name in sorted(names, key=lambda name: (topic_token(name) != name, name not in before)):
        prefix = before.get(name) or target_prefix(name)
        owners[target_prefix(name, is_taken=True) if prefix in owners else prefix] = name
    return {name: prefix for prefix, name in owners.items()}


def reading_inputs(
    scenario: Scenario, is_wanted: Callable[[str], bool] | None = None
) -> dict[str, Input]:
    """Return the topics that carry readings. A batch yields only the labels that are wanted."""
    network, targets = scenario.network, scenario.targets
    batch = partial(batch_from_message, network, targets, is_wanted=is_wanted)
    inputs = {MEASUREMENTS: Input((CLOUD_TYPE,), batch)}
    for place, sensor in enumerate(network.catalogue.sensors):
        if targets is None:
            decode = partial(readings_from_message, place, sensor, scenario.origin)
            entry = Input(READING_TYPES, decode, is_plain_distance=sensor.traits.is_distance)
        else:
            types = SCAN_TYPES if targets.is_unlabelled else (*READING_TYPES, *SCAN_TYPES)
            entry = Input(types, partial(scan_from_message, scenario, place), bool(targets.listed))
        inputs[sensor.reading_topic] = entry
    is_scan = bool(targets and targets.is_unlabelled)
    spelt = {name.lstrip("/"): name for name in inputs}
    for name, form in scenario.messages.items():
        inputs.pop(spelt.get(name.lstrip("/"), name), None)
        inputs[name] = Input(
            (), partial(readings_from_fields, network.catalogue, form, is_scan=is_scan)
        )
    return inputs


def odometry_inputs(
    scenario: Scenario, is_wanted: Callable[[str], bool] | None = None
) -> dict[str, Input]:
    """Return the robots' topics. Those of a pattern stand right under its topic, by their names."""
    patterns = {t.id for t in scenario.targets.listed if t.is_pattern} if scenario.targets else ()
    inputs = {}
    for name, odometry in scenario.robots.items():
        if name in patterns:
            inputs[odometry.topic] = Input((ODOMETRY_TYPE,), odometry_from_message, has_labels=True)
        elif not is_wanted or is_wanted(name):
            inputs[odometry.topic] = Input((ODOMETRY_TYPE,), odometry_from_message).under(name)
    return inputs


def odometry_topic(scenario: Scenario, name: str) -> str:
    """Return the topic of one robot's odometry."""
    found = scenario.targets.find(name) if scenario.targets else None
    topic = scenario.robots[found[1].id if found else ""].topic
    return f"{topic}/{topic_token(name)}" if found and found[1].is_pattern else topic


def report_inputs(network: Network) -> dict[str, Input]:
    """Return the topics that carry covariances and poses."""
    inputs = {JOINT_COVARIANCE: Input((MATRIX_TYPE,), partial(noise_from_message, None))}
    for place, sensor in enumerate(network.catalogue.sensors):
        inputs[f"{sensor.prefix}/covariance"] = Input(
            (MATRIX_TYPE,), partial(noise_from_message, place)
        )
        inputs[f"{sensor.prefix}/pose"] = Input(
            POSE_TYPES, partial(pose_from_message, place, False)
        )
    for place, source in enumerate(network.sources):
        inputs[source.pose_topic] = Input(POSE_TYPES, partial(pose_from_message, place, True))
    return inputs
