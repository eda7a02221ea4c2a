"""The topic names, and the message types that each may carry."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from sensorsel_ros.messages.fields import readings_from_fields
from sensorsel_ros.messages.readings import batch_from_message, readings_from_message
from sensorsel_ros.messages.reports import noise_from_message, pose_from_message
from sensorsel_ros.model.events import Reading, Report
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario

ACTIVATION = "activation"
ESTIMATE = "target/estimate"
PREDICTION = "target/prediction"
STATE = "target/state"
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
BATTERY_TYPE = "sensor_msgs/msg/BatteryState"
MATRIX_TYPE = "std_msgs/msg/Float64MultiArray"


@dataclass(frozen=True)
class Input:
    """A topic from the sensors. `decode` turns a message into events or raises RejectedError."""

    types: tuple[str, ...]  # none, if the scenario names its fields; then any will do
    decode: Callable[[Any], list[Reading] | list[Report]]


def reading_inputs(scenario: Scenario) -> dict[str, Input]:
    """Return the topics that carry readings."""
    network = scenario.network
    inputs = {MEASUREMENTS: Input((CLOUD_TYPE,), partial(batch_from_message, network))}
    for place, sensor in enumerate(network.catalogue.sensors):
        decode = partial(readings_from_message, place, sensor, scenario.origin)
        inputs[sensor.reading_topic] = Input(READING_TYPES, decode)
    spelt = {name.lstrip("/"): name for name in inputs}
    for name, form in scenario.messages.items():
        inputs.pop(spelt.get(name.lstrip("/"), name), None)
        inputs[name] = Input((), partial(readings_from_fields, network.catalogue, form))
    return inputs


def report_inputs(network: Network) -> dict[str, Input]:
    """Return the topics that carry covariances and poses."""
    inputs = {JOINT_COVARIANCE: Input((MATRIX_TYPE,), partial(noise_from_message, None))}
    for place, sensor in enumerate(network.catalogue.sensors):
        inputs[f"{sensor.prefix}/covariance"] = Input(
            (MATRIX_TYPE,), partial(noise_from_message, place)
        )
        inputs[f"{sensor.prefix}/pose"] = Input(
            POSE_TYPES, partial(pose_from_message, place, False, sensor.yaw)
        )
    for place, source in enumerate(network.sources):
        inputs[source.pose_topic] = Input(POSE_TYPES, partial(pose_from_message, place, True, 0.0))
    return inputs
