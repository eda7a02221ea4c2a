"""What RViz shows: markers of the sensors and the tracks, and a view that fits a scenario."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from math import atan2, cos, sin

import numpy as np
import yaml
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from sensorsel_ros.common.arrays import CHI2_95, Array
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.messages.basics import header, xyz
from sensorsel_ros.messages.topics import is_tf
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.shipped import shipped
from sensorsel_ros.tracking.shares import Share

_LIFETIME = 1  # seconds; markers are sent at least twice as often
_FIELD_PIXELS = 600  # leaves a margin in the window of sim.rviz, beside its panel and bars
_DEFAULT_EXTENT = 10.0  # metres, for a field in which everything is at one point
_MIN_VARIANCE = 1e-12  # m^2, so that no axis of an ellipse is zero, or NaN by rounding

_Colour = tuple[float, float, float, float]  # red, green, blue and opacity
_GREY = (0.6, 0.6, 0.6, 1.0)
_GREEN = (0.1, 0.9, 0.2, 1.0)
_AMBER = (1.0, 0.6, 0.0, 1.0)
_RED = (0.9, 0.1, 0.1, 1.0)
_BLUE = (0.1, 0.5, 1.0, 1.0)
_TRANSLUCENT_BLUE = (0.1, 0.5, 1.0, 0.4)
_WHITE = (1.0, 1.0, 1.0, 1.0)


def _marker(network: Network, name: str, kind: int, size: float, colour: _Colour) -> Marker:
    return Marker(
        header=header(0, network.frame),
        ns=name,
        type=kind,
        scale=xyz("Vector3", [size] * 3),
        color=ColorRGBA(**dict(zip("rgba", colour, strict=True))),
    )


@lru_cache(maxsize=1)
def _dot_size(network: Network) -> float:
    """Return a sensor's diameter in metres.

    It is a fortieth of the field, or a quarter of the spacing of a square grid if that is less.
    """
    positions = network.positions[np.isfinite(network.positions[:, 0])]
    extent = float(np.ptp(positions, axis=0).max()) if len(positions) else 0.0
    return (extent or _DEFAULT_EXTENT) / max(40.0, 4 * len(positions) ** 0.5)


def _dots(network: Network, name: str, points: Array, scale: float, colour: _Colour) -> Marker:
    """Return a sphere at each of the points (count, 3), `scale` times as large as a sensor."""
    marker = _marker(network, name, Marker.SPHERE_LIST, scale * _dot_size(network), colour)
    marker.points = [xyz("Point", point) for point in points if np.isfinite(point[0])]
    marker.action = Marker.ADD if marker.points else Marker.DELETE
    return marker


@lru_cache(maxsize=1)
def _all_sensors(network: Network) -> Marker:
    return _dots(network, "sensors", network.positions, 1.0, _GREY)


def field_markers(
    network: Network, active: Collection[int], unavailable: Collection[int]
) -> MarkerArray:
    """Sensors in grey, awake ones in green, failed or disabled ones in amber, jammers in red."""
    sources = np.array([source.position for source in network.sources])
    return MarkerArray(
        markers=[
            _all_sensors(network),
            _dots(network, "active", network.positions[list(active)], 1.8, _GREEN),
            _dots(network, "out", network.positions[list(unavailable)], 1.3, _AMBER),
            _dots(network, "interference", sources, 2.5, _RED),
        ]
    )


def track_markers(network: Network, track: Track) -> MarkerArray:
    """Return a sphere at the estimate, and its 95% error ellipse in the plane as a flat disc."""
    motion = network.motion
    size = _dot_size(network)
    xy_matrix = motion.position_matrix[:2]
    xy_covariance = xy_matrix @ track.covariance[: motion.size, : motion.size] @ xy_matrix.T
    variances, axes = np.linalg.eigh(xy_covariance)
    diameters = 2 * np.sqrt(CHI2_95[2] * np.maximum(variances, _MIN_VARIANCE))
    yaw = atan2(axes[1, 0], axes[0, 0])
    position = xyz("Point", motion.point(track.mean))

    target = _marker(network, "estimate", Marker.SPHERE, 0.4 * size, _BLUE)
    target.pose.position = position
    ellipse = _marker(network, "error_ellipse", Marker.CYLINDER, size, _TRANSLUCENT_BLUE)
    ellipse.scale = xyz("Vector3", [*diameters, 0.05 * size])
    ellipse.pose.position = position
    ellipse.pose.orientation.z = sin(yaw / 2)
    ellipse.pose.orientation.w = cos(yaw / 2)
    return MarkerArray(markers=[target, ellipse])


def named_track_markers(network: Network, tracks: Mapping[str, Track], share: Share) -> MarkerArray:
    """Return each track's markers and its name. They expire, so an ended track disappears."""
    markers = []
    for index, (name, track) in enumerate(tracks.items()):
        marker_id = index * share.total + share.number - 1  # No other share uses it.
        label = _marker(network, "name", Marker.TEXT_VIEW_FACING, _dot_size(network), _WHITE)
        label.text = name
        label.pose.position = xyz("Point", network.motion.point(track.mean))
        for marker in (*track_markers(network, track).markers, label):
            marker.id = marker_id
            marker.lifetime.sec = _LIFETIME
            markers.append(marker)
    return MarkerArray(markers=markers)


def fitted_view(scenario: Scenario) -> str:
    """Return `config/sim.rviz` with a scenario's frame, extent and kind of ground truth."""
    low, high = _bounding_box(scenario)
    x, y = ((low + high) / 2).tolist()
    extent = float((high - low).max()) or _DEFAULT_EXTENT

    view = yaml.safe_load(shipped("sim.rviz").read_text(encoding="utf-8"))
    manager = view["Visualization Manager"]
    manager["Global Options"]["Fixed Frame"] = scenario.network.frame
    manager["Views"]["Current"].update(X=x, Y=y, Scale=_FIELD_PIXELS / extent)

    # The truth of a single target is a pose, and that of several is an Odometry each. RViz cannot
    # subscribe to one topic with two types, so the display that is not needed is removed.
    *_, pose_display, odometry_display = manager["Displays"]
    axes = {"Axes Length": extent / 60, "Axes Radius": extent / 600}  # 10 pixels, and 1
    if scenario.targets:
        manager["Displays"].remove(pose_display)
        truth_display = odometry_display
        truth_display["Shape"].update(axes)
    else:
        manager["Displays"].remove(odometry_display)
        truth_display = pose_display
        truth_display.update(axes)
    truth_display.update(Enabled=True, Value=True)
    if not is_tf(scenario.truth_topic):  # The simulator never puts the truth on tf.
        truth_display["Topic"]["Value"] = scenario.truth_topic
    return yaml.safe_dump(view, sort_keys=False)


def _bounding_box(scenario: Scenario) -> tuple[Array, Array]:
    """Return the least and greatest x and y, each (2,), of sensors, jammers, prior and area."""
    points = [
        *scenario.network.positions,
        *(source.position for source in scenario.network.sources),
        scenario.motion.point(scenario.prior_mean),
    ]
    if scenario.area is not None:
        missing_axes = 3 - len(scenario.area)
        corners = np.pad(scenario.area.T, ((0, 0), (0, missing_axes)))  # (2, 3)
        points.extend(corners)
    return np.nanmin(points, axis=0)[:2], np.nanmax(points, axis=0)[:2]
