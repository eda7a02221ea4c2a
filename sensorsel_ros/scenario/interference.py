"""The `interference` section: sources, such as jammers, of noise that several sensors share."""

from collections.abc import Sequence

import numpy as np

from sensorsel_ros.common.arrays import psd_root
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.noise import Source
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.sensors import find_sensors

MAX_SOURCES = 100  # Each adds columns to the shared noise, which every update and plan carries.


def read_sources(entry: Entry, sensors: Sequence[Sensor]) -> tuple[Source, ...]:
    """Read the `interference` list. By default a source reaches all the `position` sensors."""
    index = {sensor.id: i for i, sensor in enumerate(sensors)}
    if len(entry.items()) > MAX_SOURCES:
        raise entry.error(f"has more than {MAX_SOURCES} sources; keep the strongest")
    sources: list[Source] = []
    for number, item in enumerate(entry.items(), 1):
        item.allow("id", "position", "power", "scale", "decay", "covariance", "sensors")
        if item["sensors"]:
            reached = find_sensors(item["sensors"], index)
        else:
            reached = [i for i, sensor in enumerate(sensors) if sensor.kind_definition.is_point]
        reached_sensors = [sensors[i] for i in reached]
        sizes = {sensor.size for sensor in reached_sensors}
        if len(sizes) != 1:
            raise item["sensors"].error(
                "list the sensors that this source reaches; "
                "they must all measure the same number of values"
            )
        for sensor in reached_sensors:
            if np.isnan(sensor.position).any():
                raise item.error(f"reaches '{sensor.id}'; give that sensor a position")
        source = Source(
            id=item["id"].text(f"source{number}"),
            position=item["position"].point(),
            power=item["power"].number(least=0, most=1e12),
            scale=item["scale"].number(1.0, least=0),
            decay=item["decay"].number(2.0, least=0, most=10),
            root=psd_root(item["covariance"].covariance(sizes.pop(), 1.0, definite=False)),
            sensors=np.array(reached),
        )
        if any(earlier.pose_topic == source.pose_topic for earlier in sources):
            raise item["id"].error("is used twice; give each source its own")
        sources.append(source)
    return tuple(sources)
