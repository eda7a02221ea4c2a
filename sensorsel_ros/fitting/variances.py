"""The variances of a fit, as factors on those that the scenario gives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.network import Network

USUAL_SLOW_SHARE = 0.2
"""A slow error's variance, as a share of the white noise's. Real sensors have at least this."""

USUAL_DRIFT_TIME = 5.0
"""The initial time constant of a slow error, in seconds: a few metres at walking pace."""


@dataclass(frozen=True, eq=False)
class Variances:
    """Factors on the variances of L sensors with m values each, and on the process noise."""

    white: Array  # (L, m), on each value's white noise
    slow: Array  # (L, m), on its drift's variance, or on its white noise if it has no drift
    drift_time: Array  # (L, m), the time constant in seconds
    shared: float = 1.0  # on `joint_noise`
    process: float = 1.0  # on the motion's Q

    @classmethod
    def as_given(cls, network: Network) -> Variances:
        """Return the factors that leave the scenario's noise unchanged."""
        catalogue = network.catalogue
        has_drift = catalogue.drift_variance > 0
        times = np.where(
            has_drift, catalogue.drift_time[:, None], max(USUAL_DRIFT_TIME, 2 * network.motion.dt)
        )
        return cls(np.ones(has_drift.shape), has_drift.astype(float), times)

    @classmethod
    def rough(cls, network: Network) -> Variances:
        """Give a slow error to each value that has none, except ranges that may be NLOS."""
        given = cls.as_given(network)
        shares = np.where(network.catalogue.shapes.is_blocked[:, None], 0.0, USUAL_SLOW_SHARE)
        return replace(given, slow=np.where(given.slow > 0, given.slow, shares))
