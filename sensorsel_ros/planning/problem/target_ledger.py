"""Count the radio slots used by metered targets, which are those with a battery or a budget."""

from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.recent import remember
from sensorsel_ros.model.events import EMISSION, Slot, Slots
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS, Target

_MAX_BATTERIES = 4 * MAX_TARGETS
"""A pattern's names may keep changing for months, so those unused for longest are dropped."""


class TargetLedger:
    """Charges a target one unit for each slot that names it, whether or not a reading follows."""

    def __init__(self, scenario: Scenario) -> None:
        listed = scenario.targets.listed if scenario.targets else ()
        is_any_metered = any(target.is_metered for target in listed)
        self._targets = scenario.targets if is_any_metered else None
        self._horizon = scenario.selection.horizon
        self.spent: dict[str, int] = {}  # slots of each battery, by name; the longest unused first
        # The slots by name in each of the last steps, as far back as a budget's window reaches
        self._recent: deque[Counter[str]] = deque(maxlen=self._horizon - 1)

    def _settings(self, name: str) -> Target | None:
        match = self._targets.find(name) if self._targets else None
        return match[1] if match else None

    def battery(self, name: str) -> float:
        """Return the slots in a target's full battery, or infinity if it has none."""
        settings = self._settings(name)
        return np.inf if settings is None or settings.battery is None else settings.battery

    def left(self, name: str) -> float:
        """Return the slots left in a target's battery, or infinity if it has none."""
        return max(self.battery(name) - self.spent.get(name, 0), 0)

    def book(self, slots: Slots) -> None:
        """Charge the slots of one step that has been carried out."""
        used = Counter(self._metered_names(slots))
        self._recent.append(used)
        for name, count in used.items():
            if self.battery(name) < np.inf:
                self.set_spent(name, self.spent.get(name, 0) + count)

    def set_spent(self, name: str, slots: int) -> None:
        remember(self.spent, name, slots, _MAX_BATTERIES)

    def caps(self, names: Sequence[str]) -> Array:
        """Return the most slots that each of K targets may use in the steps 0 to n, (N, K)."""
        caps = np.full((self._horizon, len(names)), np.inf)
        if not self._targets:
            return caps
        for column, name in enumerate(names):
            caps[:, column] = self.left(name)
            settings = self._settings(name)
            if settings and settings.budget is not None:
                budget_left = self._budget_left(name, settings.budget)
                caps[:, column] = np.minimum(caps[:, column], budget_left)
        return caps

    def _budget_left(self, name: str, budget: int) -> list[int]:
        """Return what is left of a budget in the window that ends at each step of the plan."""
        latest_first = [used[name] for used in reversed(self._recent)]
        spent = (sum(latest_first[: self._horizon - 1 - step]) for step in range(self._horizon))
        return [max(budget - count, 0) for count in spent]

    def _metered_names(self, slots: Slots) -> list[str]:
        """Return the target of each slot that is for a metered one."""
        if not self._targets:
            return []
        names = []
        for slot in slots:
            settings = self._settings(slot.target)
            if settings and settings.is_metered:
                names.append(slot.target)
        return names

    def as_saved(self, standing: Sequence[Slots]) -> dict[str, Any] | None:
        """Return the `targets` entry of the energy file, or None if there is nothing to save.

        `standing` has the slots of the steps that are commanded and not yet booked.
        """
        if not (self._targets or self.spent):
            return None
        return {
            "spent": self.spent,
            "recent": [list(used.elements()) for used in self._recent],
            "standing": [self._metered_names(slots) for slots in standing],
        }

    def restore(self, saved: dict[str, Any]) -> tuple[Slots, ...]:
        """Load what `as_saved` gave. Returns the standing plan's slots, all as emissions."""
        for name, count in saved["spent"].items():
            if int(count) < 0:
                raise ValueError(f"{name} has a negative number of slots")
            self.spent[name] = int(count)
        self._recent.extend(Counter(names) for names in saved["recent"])
        return tuple(
            tuple(Slot(EMISSION, str(name)) for name in names) for names in saved["standing"]
        )
