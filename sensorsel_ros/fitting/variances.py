"""The variances of a fit, as factors on those that the scenario gives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.network import Network

USUAL_SLOW_SHARE = 0.2
"""Of the noise. Real errors have at least so much that lasts."""

USUAL_DRIFT_TIME = 5.0
"""Seconds that a slow error is first taken to last: a few metres at walking pace."""


@dataclass(frozen=True, eq=False)
class Variances:
    """For L sensors of m values."""

    white: Array  # (L, m), on each value's own noise
    slow: Array  # (L, m), on its drift; if it has none, on its own noise to make one
    drift_time: Array  # (L, m), the time constant in seconds
    shared: float = 1.0  # on `joint_noise`
    process: float = 1.0  # on the motion's Q

    @classmethod
    def as_given(cls, network: Network) -> Variances:
        catalogue = network.catalogue
        has_drift = catalogue.drift_variance > 0
        times = np.where(
            has_drift, catalogue.drift_time[:, None], max(USUAL_DRIFT_TIME, 2 * network.motion.dt)
        )
        return cls(np.ones(has_drift.shape), has_drift.astype(float), times)

    @classmethod
    def rough(cls, network: Network) -> Variances:
        """Give a slow error to each value that has none, but for ranges that may be blocked."""
        given = cls.as_given(network)
        shares = np.where(network.catalogue.shapes.is_blocked[:, None], 0.0, USUAL_SLOW_SHARE)
        return replace(given, slow=np.where(given.slow > 0, given.slow, shares))
