"""The last step of calibration: make the filter's error bars honest on the recording.

Slow errors that several sensors share, such as an antenna offset or a clock offset, look like
target motion. No innovation shows them and a drift state per sensor cannot average them away, so
the filter ends up overconfident. Ground truth does show them, and they are charged to `drift`.
"""

from copy import deepcopy
from typing import Any

import numpy as np

from sensorsel_ros.analysis.compare import compare
from sensorsel_ros.calibration import fitting
from sensorsel_ros.calibration.scenario_writer import digits
from sensorsel_ros.recording.recorded import Excerpt
from sensorsel_ros.scenario.scenario import parse_scenario

_MOST = 4.0
_MAX_DRIFTING = 100  # sensors; an all-sensor run with more is slow


def widen_drift(document: dict[str, Any], excerpt: Excerpt) -> tuple[dict[str, Any], float]:
    """Return the document with its drift variances scaled, and the factor, at least 1.

    The factor is the all-sensor filter's NEES over its honest value, less what chance explains.
    """
    drifting = sum("drift" in sensor for sensor in document["sensors"])
    if not 0 < drifting <= _MAX_DRIFTING:
        return document, 1.0
    scenario = parse_scenario(document)
    comparison = compare(scenario, excerpt, ["all"])
    ratio = comparison.runs[0].history.errors(comparison.reference)[1] / scenario.motion.dims
    ratio = np.minimum(ratio, 10 * np.nanmedian(ratio))  # A start far from the prior is no drift.
    excess = float(np.nanmean(ratio)) - 1
    memory = fitting.fit_memory(*fitting.autocorrelation(ratio - np.nanmean(ratio)))
    samples = np.isfinite(ratio).sum() / (1 + 2 * memory.share * memory.steps)
    chance = 2 / scenario.motion.dims / samples  # the variance of an honest mean
    if excess <= 0 or excess**2 <= chance:
        return document, 1.0
    factor = min(1 + excess - chance / excess, _MOST)
    document = deepcopy(document)
    for sensor in document["sensors"]:
        if "drift" in sensor:
            variance = factor * np.array(sensor["drift"]["variance"])
            sensor["drift"]["variance"] = digits(variance)
    return document, factor
