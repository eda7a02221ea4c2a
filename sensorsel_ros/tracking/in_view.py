"""Which of the sensors that are awake should see a track."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.filtering.gaussian_update import USUAL
from sensorsel_ros.filtering.track import Track, points_and_variances
from sensorsel_ros.model.network import Network

Sensors = tuple[int, ...]


def in_view(
    networks: Sequence[Network], tracks: Sequence[Track], awake: Sequence[Sensors]
) -> list[tuple[Sensors, Sensors]]:
    """Return for each track those that see its mean, and those that see nearly all of it."""
    found: dict[int, tuple[Sensors, Sensors]] = {}
    for (network, sensors), numbers in grouped(zip(networks, awake, strict=True)).items():
        if not (sensors and network.catalogue.is_limited):
            found.update(dict.fromkeys(numbers, (sensors, sensors)))
            continue
        points, variances = points_and_variances(network.motion, [tracks[n] for n in numbers])
        deviations = np.zeros((2, len(numbers), 1))
        deviations[1, :, 0] = np.sqrt(variances)
        sees = network.sees(points[:, None], np.array(sensors), deviations) > USUAL
        for number, at_mean, all_over in zip(numbers, *sees.tolist(), strict=True):
            found[number] = tuple(compress(sensors, at_mean)), tuple(compress(sensors, all_over))
    return [found[number] for number in range(len(tracks))]
