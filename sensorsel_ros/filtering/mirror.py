"""Whether a scenario's sensors can tell a target from its mirror image.

Distances from sensors that stand in a line, or in space in a plane, are the same on both sides.
"""

from math import dist

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.scenario.scenario import Scenario

_TRIED = 128  # places, spread over the area
_NEAREST = 32  # sensors that count at each; farther ones add little
_TOLD_APART = 4.0  # squared deviations of one reading of each. Errors last, so more add little.
_ELSEWHERE = 0.1  # of the site's size; a nearer image is only the usual error
_OFTEN = 0.2  # of the places


def mirror_warnings(scenario: Scenario) -> list[str]:
    """Return a warning if much of the area has an image in it that gives the same readings."""
    network, motion, catalogue = scenario.network, scenario.motion, scenario.catalogue
    is_distant = np.isin(catalogue.quantities[:, 0], ("range", "rssi", "arrival"))
    is_distant &= catalogue.sizes == 1
    if not is_distant.any() or len(catalogue) < motion.dims:
        return []
    box = _box(scenario)
    places = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_TRIED, motion.dims))
    places, found = places[scenario.contains(places)], []
    elsewhere = _ELSEWHERE * np.ptp(box, axis=1).max()
    for place in places:
        apart = np.linalg.norm(np.nan_to_num(network.positions[:, : motion.dims] - place), axis=1)
        near = np.argpartition(apart, min(_NEAREST, len(apart) - 1))[:_NEAREST]
        near = near[network.sees(motion.point(motion.at_rest(place))[None], near) >= 0.5]
        if is_distant[near].sum() < motion.dims:
            continue
        image = _image(scenario, place, near, is_distant[near])
        if image is not None and scenario.contains(image) and dist(image, place) > elsewhere:
            found.append((place, image))
    if len(found) <= _OFTEN * len(places):
        return []
    one, other = (point.round(1).tolist() for point in found[len(found) // 2])
    return [
        f"A mirror image cannot be ruled out: a target at {one} reads like one at {other}, as the "
        f"sensors stand about in a {'plane' if motion.dims == 3 else 'line'}. Give an area on one "
        "side of them, or add a sensor away from the others."
    ]


def _box(scenario: Scenario) -> Array:
    """Return the area, and on axes that it leaves open half the site's size around the sensors."""
    dims = scenario.motion.dims
    ends = np.nanquantile(scenario.network.positions[:, :dims], [0, 1], axis=0).T
    box = ends + max(float(np.ptp(ends, axis=1).max()), 1.0) * np.array([-0.5, 0.5])
    if scenario.area is not None:
        box[: len(scenario.area)] = scenario.area
    return box


def _image(scenario: Scenario, place: Array, sensors: Array, is_distant: Array) -> Array | None:
    """Reflect a place in the line through the sensors that tell most, if it then reads alike."""
    network, motion = scenario.network, scenario.motion
    seen = network.observe(motion.at_rest(place), sensors)
    variances = network.moments(motion.at_rest(place)[None], sensors)[1]
    worth = ((seen.jacobians[:, 0] ** 2).sum(axis=1) / variances[:, 0])[is_distant] + 1e-300
    points = network.positions[sensors[is_distant], : motion.dims]
    middle = np.average(points, axis=0, weights=worth)
    normal = np.linalg.eigh(((points - middle).T * worth) @ (points - middle))[1][:, 0]
    halfway, image = (place - n * ((place - middle) @ normal) * normal for n in (1, 2))
    values = network.expect(motion.at_rest(np.array([halfway, image]))[:, None], sensors)[0]
    gaps = network.catalogue.wrap(values - seen.values, sensors)
    gaps = (network.catalogue.levelled(gaps, sensors) ** 2 / variances).sum(axis=(1, 2))
    # If the line itself fits about as well, the belief is only wide, and has no second mode.
    return image if gaps[1] < min(_TOLD_APART, gaps[0] / 2) else None
