"""Whether a scenario's sensors can tell a target from its mirror image.

Distances from sensors that stand in a line, or in space in a plane, are the same on both sides.
"""

from math import dist

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.scenario.scenario import Scenario

_SAMPLES = 128  # positions that are tried, drawn evenly over the area
_MAX_SENSORS = 32  # the nearest ones count at each position; farther ones add little

_MIN_DISTINCT_NIS = 4.0
"""An image is told apart if one reading of each sensor differs by this chi-square in all.

Errors persist, so further readings add little.
"""

_MIN_SEPARATION = 0.1  # of the site's size; a nearer image is only an ordinary position error
_MAX_AMBIGUOUS_SHARE = 0.2  # of the positions, above which there is a warning


def mirror_warnings(scenario: Scenario) -> list[str]:
    """Return a warning if much of the area has an image in it that gives the same readings."""
    network = scenario.network
    motion = scenario.motion
    catalogue = scenario.catalogue
    measures_distance = np.isin(catalogue.quantities[:, 0], ("range", "rssi", "arrival"))
    measures_distance &= catalogue.sizes == 1
    if not measures_distance.any() or len(catalogue) < motion.dims:
        return []
    box = _sampling_box(scenario)
    positions = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_SAMPLES, motion.dims))
    positions = positions[scenario.contains(positions)]
    min_separation = _MIN_SEPARATION * np.ptp(box, axis=1).max()

    ambiguous = []  # pairs of a position and its image
    for position in positions:
        offsets = np.nan_to_num(network.positions[:, : motion.dims] - position)
        distances = np.linalg.norm(offsets, axis=1)
        sensors = np.argpartition(distances, min(_MAX_SENSORS, len(distances) - 1))[:_MAX_SENSORS]
        point = motion.point(motion.at_rest(position))
        sensors = sensors[network.sees(point[None], sensors) >= 0.5]
        if measures_distance[sensors].sum() < motion.dims:
            continue
        image = _ambiguous_image(scenario, position, sensors, measures_distance[sensors])
        if image is None or not scenario.contains(image):
            continue
        if dist(image, position) > min_separation:
            ambiguous.append((position, image))
    if len(ambiguous) <= _MAX_AMBIGUOUS_SHARE * len(positions):
        return []
    example, its_image = (point.round(1).tolist() for point in ambiguous[len(ambiguous) // 2])
    layout = "plane" if motion.dims == 3 else "line"
    return [
        f"A mirror image cannot be ruled out: a target at {example} reads like one at {its_image}, "
        f"as the sensors stand about in a {layout}. Give an area on one side of them, or add a "
        "sensor away from the others."
    ]


def _sampling_box(scenario: Scenario) -> Array:
    """Return the lower and upper bounds, (dims, 2), of the positions to try.

    They are the area's. On axes that it leaves open, they lie half the site's size beyond the
    sensors, and at least 0.5 m.
    """
    dims = scenario.motion.dims
    sensor_box = np.nanquantile(scenario.network.positions[:, :dims], [0, 1], axis=0).T
    site_size = max(float(np.ptp(sensor_box, axis=1).max()), 1.0)
    box = sensor_box + site_size * np.array([-0.5, 0.5])
    if scenario.area is not None:
        box[: len(scenario.area)] = scenario.area
    return box


def _ambiguous_image(
    scenario: Scenario, position: Array, sensors: Array, measures_distance: Array
) -> Array | None:
    """Return a position's mirror image if that gives about the same readings, or else None.

    The mirror is the line or plane through the sensors that measure distance. It is fitted by total
    least squares, with each sensor weighted by its Fisher information.
    """
    network = scenario.network
    motion = scenario.motion
    state = motion.at_rest(position)
    observation = network.observe(state, sensors)
    _, variances = network.moments(state[None], sensors)
    information = (observation.jacobians[:, 0] ** 2).sum(axis=1) / variances[:, 0]
    weights = information[measures_distance] + 1e-300  # Their sum is a divisor.

    anchors = network.positions[sensors[measures_distance], : motion.dims]
    centroid = np.average(anchors, axis=0, weights=weights)
    scatter = ((anchors - centroid).T * weights) @ (anchors - centroid)
    normal = np.linalg.eigh(scatter)[1][:, 0]  # the direction of least scatter
    height = (position - centroid) @ normal
    on_mirror = position - height * normal
    image = position - 2 * height * normal

    values, _ = network.expect(motion.at_rest(np.array([on_mirror, image]))[:, None], sensors)
    differences = network.catalogue.wrap(values - observation.values, sensors)
    differences = network.catalogue.without_emission_time(differences, sensors)
    mirror_nis, image_nis = (differences**2 / variances).sum(axis=(1, 2))
    # If the point on the mirror fits about as well, the belief is only wide, and has one mode.
    return image if image_nis < min(_MIN_DISTINCT_NIS, mirror_nis / 2) else None
