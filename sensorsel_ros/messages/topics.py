"""The topic names, the message types that each may carry, and the decoder of each input."""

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
DIAGNOSTICS = "/diagnostics"
TF = "/tf"
TF_STATIC = "/tf_static"

POSE_TYPES = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/PointStamped",
    "nav_msgs/msg/Odometry",
)
TRUTH_TYPES = (*POSE_TYPES, "geometry_msgs/msg/TransformStamped")
READING_TYPES = (
    *POSE_TYPES,
    "sensor_msgs/msg/Range",
    "geometry_msgs/msg/Vector3Stamped",
    "sensor_msgs/msg/NavSatFix",
)
TF_TYPE = "tf2_msgs/msg/TFMessage"
TF_TYPES = (TF_TYPE, "tf/msg/tfMessage")  # the second in old ROS 1 bags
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

    types: tuple[str, ...]  # empty if the scenario names its fields; then any type will do
    decode: Callable[..., Sequence[Reading | Report]]
    has_labels: bool = False  # Each topic `<this topic>/<label>` carries one target's messages.
    is_plain_distance: bool = False  # A Range on it is one unlabelled reading of a distance.

    def under(self, label: str) -> "Input":
        """Return the input whose messages are all of the target with this label."""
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


def is_tf(topic: str) -> bool:
    return topic.lstrip("/") == "tf"


def named_targets(scenario: Scenario) -> list[str]:
    """Return the ids of the targets that are listed by name, and so have topics from the start."""
    listed = scenario.targets.listed if scenario.targets else ()
    return [target.id for target in listed if not target.is_pattern]


def target_prefix(name: str, *, is_taken: bool = False) -> str:
    """Return the namespace of a labelled target's topics, with a checksum if it `is_taken`."""
    checksum = f"_{crc32(name.encode()):08x}" if is_taken else ""
    return f"targets/{topic_token(name)}{checksum}"


def target_prefixes(names: Iterable[str], previous: Mapping[str, str]) -> dict[str, str]:
    """Return a distinct prefix for each name, though `tag-1` and `tag_1` are alike in topics.

    A name that needs no respelling has first claim. The others keep their `previous` prefix.
    """

    def claim_order(name: str) -> tuple[bool, bool]:
        is_respelt = topic_token(name) != name
        is_new = name not in previous
        return is_respelt, is_new

    names_by_prefix: dict[str, str] = {}
    for name in sorted(names, key=claim_order):
        prefix = previous.get(name) or target_prefix(name)
        if prefix in names_by_prefix:
            prefix = target_prefix(name, is_taken=True)
        names_by_prefix[prefix] = name
    return {name: prefix for prefix, name in names_by_prefix.items()}


def reading_inputs(
    scenario: Scenario, is_wanted: Callable[[str], bool] | None = None
) -> dict[str, Input]:
    """Return the topics that carry readings. A batch yields only the labels that are wanted."""
    network = scenario.network
    targets = scenario.targets
    decode_batch = partial(batch_from_message, network, targets, is_wanted=is_wanted)
    inputs = {MEASUREMENTS: Input((CLOUD_TYPE,), decode_batch)}
    for index, sensor in enumerate(network.catalogue.sensors):
        inputs[sensor.reading_topic] = _sensor_input(scenario, index)

    # A topic of the scenario's `messages` replaces a standard one, with or without a leading slash.
    standard_names = {name.lstrip("/"): name for name in inputs}
    is_scan = bool(targets and targets.is_unlabelled)
    for name, form in scenario.messages.items():
        inputs.pop(standard_names.get(name.lstrip("/"), name), None)
        decode = partial(readings_from_fields, network.catalogue, form, is_scan=is_scan)
        inputs[name] = Input((), decode)
    return inputs


def _sensor_input(scenario: Scenario, index: int) -> Input:
    sensor = scenario.catalogue.sensors[index]
    if scenario.targets is None:
        decode = partial(readings_from_message, index, sensor, scenario.origin)
        return Input(READING_TYPES, decode, is_plain_distance=sensor.kind_definition.is_distance)
    decode = partial(scan_from_message, scenario, index)
    if scenario.targets.is_unlabelled:
        return Input(SCAN_TYPES, decode)
    return Input((*READING_TYPES, *SCAN_TYPES), decode, has_labels=True)


def odometry_inputs(
    scenario: Scenario, is_wanted: Callable[[str], bool] | None = None
) -> dict[str, Input]:
    """Return the robots' odometry topics. A robot of a pattern sends on `<topic>/<its name>`."""
    listed = scenario.targets.listed if scenario.targets else ()
    patterns = {target.id for target in listed if target.is_pattern}
    inputs = {}
    for name, odometry in scenario.robots.items():
        if name in patterns:
            inputs[odometry.topic] = Input((ODOMETRY_TYPE,), odometry_from_message, has_labels=True)
        elif not is_wanted or is_wanted(name):
            inputs[odometry.topic] = Input((ODOMETRY_TYPE,), odometry_from_message).under(name)
    return inputs


def odometry_topic(scenario: Scenario, name: str) -> str:
    """Return the topic of one robot's odometry."""
    match = scenario.targets.find(name) if scenario.targets else None
    if match is None:
        return scenario.robots[""].topic
    _, target = match
    topic = scenario.robots[target.id].topic
    return f"{topic}/{topic_token(name)}" if target.is_pattern else topic


def report_inputs(network: Network) -> dict[str, Input]:
    """Return the topics that carry covariances and poses."""
    inputs = {JOINT_COVARIANCE: Input((MATRIX_TYPE,), partial(noise_from_message, None))}
    for index, sensor in enumerate(network.catalogue.sensors):
        decode_noise = partial(noise_from_message, index)
        decode_pose = partial(pose_from_message, index, False)
        inputs[f"{sensor.prefix}/covariance"] = Input((MATRIX_TYPE,), decode_noise)
        inputs[f"{sensor.prefix}/pose"] = Input(POSE_TYPES, decode_pose)
    for index, source in enumerate(network.sources):
        inputs[source.pose_topic] = Input(POSE_TYPES, partial(pose_from_message, index, True))
    return inputs
