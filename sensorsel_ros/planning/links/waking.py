"""Wake further sensors in one step of a plan, as far as the limits allow."""

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.limits import Limits


class Waking:
    """Adds sensors to one step of a feasible mask, (N, L), which stays feasible."""

    def __init__(self, limits: Limits, mask: Array, step: int) -> None:
        self._awake = mask[step]  # a view, so the caller's mask changes too
        self._first_column = step * mask.shape[1]  # of this step, in the flattened mask
        self._may_wake = limits.open_for(mask)[step]  # by budgets and batteries
        max_count = mask.shape[1] if limits.per_step is None else limits.per_step[step]
        self._wakes_left = int(max_count - self._awake.sum())
        self._constraints = limits.rows
        if limits.rows:
            self._columns = limits.rows.matrix.tocsc()
            self._activity = limits.rows.matrix @ mask.ravel().astype(float)  # each row's sum

    @property
    def is_usable(self) -> Array:
        """Which sensors, (L,), are awake or may yet be."""
        return self._awake | (self._may_wake & (self._wakes_left > 0))

    def wake(self, sensor: int) -> bool:
        """Wake a sensor unless a limit bars that, and tell whether it is awake now."""
        if self._awake[sensor]:
            return True
        if self._wakes_left <= 0 or not self._may_wake[sensor]:
            return False
        self._may_wake[sensor] = False  # It gets only this one try.
        if self._constraints:
            column = self._columns[:, self._first_column + sensor].toarray().ravel()
            if not self._constraints.hold(self._activity + column):
                return False
            self._activity += column
        self._awake[sensor] = True
        self._wakes_left -= 1
        return True
