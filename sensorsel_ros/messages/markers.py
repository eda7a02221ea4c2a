"""What RViz shows: the field from the selector, the error ellipse from fusion, and the view."""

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
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.shipped import shipped
from sensorsel_ros.tracking.shares import Share

_LIFETIME = 1  # seconds; markers are sent at least twice as often
_FIELD_PIXELS = 600  # leaves a margin in the window of sim.rviz, beside its panel and bars


def _marker(
    network: Network, name: str, kind: int, size: float, colour: tuple[float, ...]
) -> Marker:
    return Marker(
        header=header(0, network.frame),
        ns=name,
        type=kind,
        scale=xyz("Vector3", [size] * 3),
        color=ColorRGBA(**dict(zip("rgba", colour, strict=True))),
    )


@lru_cache(maxsize=1)
def _dot_size(network: Network) -> float:
    placed = network.positions[np.isfinite(network.positions[:, 0])]
    extent = float(np.ptp(placed, axis=0).max()) if len(placed) else 0.0
    return (extent or 10.0) / max(40.0, 4 * len(placed) ** 0.5)


def _dots(
    network: Network, name: str, points: Array, scale: float, colour: tuple[float, ...]
) -> Marker:
    marker = _marker(network, name, Marker.SPHERE_LIST, scale * _dot_size(network), colour)
    marker.points = [xyz("Point", point) for point in points if np.isfinite(point[0])]
    marker.action = Marker.ADD if marker.points else Marker.DELETE
    return marker


@lru_cache(maxsize=1)
def _all_sensors(network: Network) -> Marker:
    return _dots(network, "sensors", network.positions, 1.0, (0.6, 0.6, 0.6, 1.0))


def field_markers(network: Network, active: Collection[int], out: Collection[int]) -> MarkerArray:
    """Sensors in grey, awake ones in green, failed or disabled ones in amber, jammers in red."""
    sources = np.array([source.position for source in network.sources])
    return MarkerArray(
        markers=[
            _all_sensors(network),
            _dots(network, "active", network.positions[list(active)], 1.8, (0.1, 0.9, 0.2, 1.0)),
            _dots(network, "out", network.positions[list(out)], 1.3, (1.0, 0.6, 0.0, 1.0)),
            _dots(network, "interference", sources, 2.5, (0.9, 0.1, 0.1, 1.0)),
        ]
    )


def track_markers(network: Network, track: Track) -> MarkerArray:
    """The estimate, and its 95% error ellipse in the plane."""
    motion, size = network.motion, _dot_size(network)
    picks = motion.position_matrix[:2]
    values, vectors = np.linalg.eigh(
        picks @ track.covariance[: motion.size, : motion.size] @ picks.T
    )
    target = _marker(network, "estimate", Marker.SPHERE, 0.4 * size, (0.1, 0.5, 1.0, 1.0))
    ellipse = _marker(network, "error_ellipse", Marker.CYLINDER, size, (0.1, 0.5, 1.0, 0.4))
    ellipse.scale = xyz(
        "Vector3", [*2 * np.sqrt(CHI2_95[2] * np.maximum(values, 1e-12)), 0.05 * size]
    )
    half = atan2(vectors[1, 0], vectors[0, 0]) / 2
    ellipse.pose.orientation.z, ellipse.pose.orientation.w = sin(half), cos(half)
    target.pose.position = ellipse.pose.position = xyz("Point", motion.point(track.mean))
    return MarkerArray(markers=[target, ellipse])


def joint_markers(network: Network, tracks: Mapping[str, Track], share: Share) -> MarkerArray:
    """Each track as for one target, with its name. Those that have ended fade by themselves."""
    markers = []
    for place, (name, track) in enumerate(tracks.items()):
        number = place * share.total + share.number - 1  # No other share uses it.
        label = _marker(network, "name", Marker.TEXT_VIEW_FACING, _dot_size(network), (1.0,) * 4)
        label.text, label.pose.position = name, xyz("Point", network.motion.point(track.mean))
        for marker in (*track_markers(network, track).markers, label):
            marker.id, marker.lifetime.sec = number, _LIFETIME
            markers.append(marker)
    return MarkerArray(markers=markers)


def fitted_view(scenario: Scenario) -> str:
    """Return `config/sim.rviz` with a scenario's frame, extent and kind of ground truth."""
    network = scenario.network
    places = [
        *network.positions,
        *(source.position for source in network.sources),
        scenario.motion.point(scenario.prior_mean),
    ]
    if scenario.area is not None:
        places += list(np.pad(scenario.area.T, ((0, 0), (0, 3 - len(scenario.area)))))
    low, high = np.nanmin(places, axis=0)[:2], np.nanmax(places, axis=0)[:2]
    (x, y), extent = ((low + high) / 2).tolist(), float((high - low).max()) or 10.0

    view = yaml.safe_load(shipped("sim.rviz").read_text(encoding="utf-8"))
    manager = view["Visualization Manager"]
    manager["Global Options"]["Fixed Frame"] = network.frame
    manager["Views"]["Current"].update(X=x, Y=y, Scale=_FIELD_PIXELS / extent)
    *_, one, several = manager["Displays"]
    axes = {"Axes Length": extent / 60, "Axes Radius": extent / 600}
    one.update(axes)
    several["Shape"].update(axes)
    # A node cannot subscribe to one topic with two types, so the other display goes.
    truth, other = (several, one) if scenario.targets else (one, several)
    manager["Displays"].remove(other)
    truth.update(Enabled=True, Value=True)
    if scenario.truth_topic.lstrip("/") != "tf":  # The simulator never puts it there.
        truth["Topic"]["Value"] = scenario.truth_topic
    return yaml.safe_dump(view, sort_keys=False)
