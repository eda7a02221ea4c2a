"""What is known of one target, and of the slow errors of the sensors used lately.

A `Track` is a value that is passed around and published. Filtering is done on a `Bank` of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.odometry import NO_DRIVE, Drive, heading_of
from sensorsel_ros.scenario.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Track:
    """A belief in the target's n states, then m drift values for each sensor in `drifting`.

    Where one Gaussian is not enough, `mixture` is the belief, and `mean` and `covariance` are the
    estimate to report and its error. Outside the tracker it covers the target's states alone.
    """

    stamp: int  # nanoseconds
    mean: Array
    covariance: Array
    drifting: tuple[int, ...] = ()
    last_used: tuple[int, ...] = ()  # a stamp for each of `drifting`
    mixture: Mixture | None = None
    hidden: float = 0.0  # m^2 per axis, that learning found the covariance to lack; see `reported`
    drive: Drive = NO_DRIVE  # what a robot's odometry said of the last step

    @property
    def components(self) -> Mixture:
        return self.mixture or Mixture.single(self.mean, self.covariance)

    @property
    def is_ambiguous(self) -> bool:
        """Whether the estimate is one of several modes, and not the belief's mean."""
        if self.mixture is None:
            return False
        means = self.mixture.means
        return not np.allclose(self.mixture.weights @ means, self.mean[: means.shape[1]])

    def heading(self, motion: Motion) -> tuple[float, Array] | None:
        """Return a robot's yaw and its gradient (d,) in the state, or None if it is unknown."""
        return heading_of(motion.size, self.mean, self.covariance) if self.drive.is_driven else None

    def yaw(self, motion: Motion) -> float:
        """Return a robot's yaw in radians, or NaN if it is unknown."""
        heading = self.heading(motion)
        return heading[0] if heading else np.nan

    def resting_share(self, motion: Motion) -> float:
        """Return the probability that the target is at rest."""
        if not motion.rest:
            return 0.0
        components = self.components
        return float(components.weights @ components.at_rest(motion.velocity))


def prior_track(scenario: Scenario, stamp: int) -> Track:
    """Return the scenario's prior as the track at a time."""
    return Track(stamp, scenario.prior_mean, scenario.prior_covariance)


def reported(scenario: Scenario, track: Track) -> Track:
    """Return the track as users get it: with the variance of unobservable position errors added."""
    hidden = scenario.fusion.hidden_error + track.hidden
    if not hidden:
        return track
    position = scenario.motion.position
    covariance = track.covariance.copy()
    covariance[position, position] += hidden
    return replace(track, covariance=covariance)
