"""Which targets need a slot to keep their `max_error`."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.evaluation import SLACK
from sensorsel_ros.planning.links.schedule import LinkSchedule

_LOOK_AHEAD = 10  # steps. Targets that fall due together are spread over at most so many.
_SLOTS_A_TURN = 2  # that a target may take to get back within its limit: one for each direction


def without_limits(schedule: LinkSchedule) -> Array:
    return np.isinf(schedule.problem.most_variances)


class Needs:
    """A target is served as late as can be, as a reading then gains most and lasts longest.

    If more fall due in the next steps than those have slots, the earliest are served now.
    """

    def __init__(self, schedule: LinkSchedule) -> None:
        self._schedule = schedule
        self._position = schedule.problem.model.firsts.network.motion.position
        self._most = SLACK * schedule.problem.most_variances
        self._is_early = self._earliest()

    def now(self) -> Array:
        """Tell which targets, (K,), still need a slot in this step."""
        schedule = self._schedule
        is_over = self._is_over(schedule.covariances)
        return is_over | (self._is_early & (schedule.served == 0))

    def _is_over(self, covariances: Array) -> Array:
        return covariances[:, self._position, self._position].sum(axis=1) > self._most

    def _earliest(self) -> Array:
        """Tell which targets, (K,), must go ahead of their time."""
        schedule = self._schedule
        is_early = np.zeros(len(self._most), dtype=bool)
        turns_a_step = schedule.channel.slots / _SLOTS_A_TURN
        if np.isfinite(self._most).sum() <= turns_a_step:
            return is_early

        covariances = schedule.covariances
        deadlines = np.where(self._is_over(covariances), -1.0, np.inf)  # in steps from now
        for ahead in range(1, _LOOK_AHEAD + 1):
            covariances = schedule.predicted(covariances)
            deadlines[np.isinf(deadlines) & self._is_over(covariances)] = ahead
        due = np.flatnonzero(np.isfinite(deadlines) & (deadlines > 0))
        due = due[np.argsort(deadlines[due], kind="stable")]
        surplus = 1 + np.arange(len(due)) - turns_a_step * deadlines[due]
        is_early[due[: int(surplus.max(initial=0))]] = True
        return is_early
