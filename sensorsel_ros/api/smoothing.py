"""The library's `smooth`, which does what `sensorsel smooth` does."""

from typing import Any

from sensorsel_ros.analysis.smoothing import SmoothedPath, smoothed_path
from sensorsel_ros.api.arguments import ScenarioLike, as_scenario
from sensorsel_ros.api.recording import as_excerpt


def smooth(
    scenario: ScenarioLike,
    recording: Any,
    *,
    namespace: str | None = None,
    columns: str = "",
    where: str = "",
    odometry: Any = None,
) -> SmoothedPath:
    """Return the smoothed path: each position estimated from the readings before and after it.

    `recording` is a Recording, or its readings alone. The keywords say how to read a file, as the
    flags of `sensorsel smooth` do.
    """
    excerpt = as_excerpt(
        recording, namespace=namespace, columns=columns, where=where, odometry=odometry
    )
    path, _ = smoothed_path(as_scenario(scenario), excerpt)
    return path
