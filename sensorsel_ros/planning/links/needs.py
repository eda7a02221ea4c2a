"""Which targets need a slot to keep their `max_error`."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.evaluation import SLACK
from sensorsel_ros.planning.links.schedule import LinkSchedule

_LOOK_AHEAD = 10  # steps. Targets that fall due together are spread over at most so many.
_SLOTS_PER_TURN = 2  # that a target may take to get back within its limit: one for each direction


def without_limits(schedule: LinkSchedule) -> Array:
    """Tell which targets, (K,), have no `max_error`."""
    return np.isinf(schedule.problem.most_variances)


class Needs:
    """A target is served as late as possible, as a reading then gains most and lasts longest.

    If more fall due in the next steps than those have slots for, some are served now, by earliest
    deadline first.
    """

    def __init__(self, schedule: LinkSchedule) -> None:
        self._schedule = schedule
        self._position = schedule.problem.model.predicted_bank.network.motion.position
        self._max_variances = SLACK * schedule.problem.most_variances
        self._is_early = self._to_serve_early()

    def now(self) -> Array:
        """Tell which targets, (K,), still need a slot in this step."""
        schedule = self._schedule
        is_over = self._is_over_limit(schedule.covariances)
        return is_over | (self._is_early & (schedule.served == 0))

    def _is_over_limit(self, covariances: Array) -> Array:
        return covariances[:, self._position, self._position].sum(axis=1) > self._max_variances

    def _to_serve_early(self) -> Array:
        """Tell which targets, (K,), must be served before they reach their limit."""
        schedule = self._schedule
        is_early = np.zeros(len(self._max_variances), dtype=bool)
        turns_per_step = schedule.channel.slots / _SLOTS_PER_TURN
        if np.isfinite(self._max_variances).sum() <= turns_per_step:
            return is_early

        covariances = schedule.covariances
        deadlines = np.where(self._is_over_limit(covariances), -1.0, np.inf)  # in steps from now
        for ahead in range(1, _LOOK_AHEAD + 1):
            covariances = schedule.predicted(covariances)
            deadlines[np.isinf(deadlines) & self._is_over_limit(covariances)] = ahead
        due = np.flatnonzero(np.isfinite(deadlines) & (deadlines > 0))
        due = due[np.argsort(deadlines[due], kind="stable")]
        # By each deadline, so many more targets fall due than there are turns.
        backlog = 1 + np.arange(len(due)) - turns_per_step * deadlines[due]
        is_early[due[: int(backlog.max(initial=0))]] = True
        return is_early
