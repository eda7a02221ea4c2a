"""Which further sensors the limits let wake in one step of a plan."""

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.limits import Limits


class Waking:
    """Adds sensors to one step of a feasible mask, (N, L), which stays feasible."""

    def __init__(self, limits: Limits, mask: Array, step: int) -> None:
        self._awake = mask[step]  # a view, so the caller's mask changes too
        self._first_column = step * mask.shape[1]
        self._is_open = limits.open_for(mask)[step]  # by budgets and batteries
        most = mask.shape[1] if limits.per_step is None else limits.per_step[step]
        self._room = int(most - self._awake.sum())
        self._constraints = limits.rows
        if limits.rows:
            self._columns = limits.rows.matrix.tocsc()
            self._activity = limits.rows.matrix @ mask.ravel().astype(float)

    @property
    def is_usable(self) -> Array:
        """Which sensors, (L,), are awake or may yet be."""
        return self._awake | (self._is_open & (self._room > 0))

    def wake(self, sensor: int) -> bool:
        """Wake a sensor unless a limit bars that, and tell whether it is awake now."""
        if self._awake[sensor]:
            return True
        if self._room <= 0 or not self._is_open[sensor]:
            return False
        self._is_open[sensor] = False
        if self._constraints:
            column = self._columns[:, self._first_column + sensor].toarray().ravel()
            if not self._constraints.hold(self._activity + column):
                return False
            self._activity += column
        self._awake[sensor] = True
        self._room -= 1
        return True
