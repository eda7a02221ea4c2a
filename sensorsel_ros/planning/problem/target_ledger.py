"""The slots that targets with a battery or a budget have used."""

from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.recent import remember
from sensorsel_ros.model.events import EMISSION, Slot, Slots
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS, Target

_REMEMBERED = 4 * MAX_TARGETS
"""Batteries. A pattern's names may change for months, so those unused for longest are dropped."""


class TargetLedger:
    """Each slot that names a target costs it one, whether or not a reading comes of it."""

    def __init__(self, scenario: Scenario) -> None:
        listed = scenario.targets.listed if scenario.targets else ()
        self._targets = scenario.targets if any(one.is_metered for one in listed) else None
        self._horizon = scenario.selection.horizon
        self.spent: dict[str, int] = {}  # of each battery, by name; the longest unused first
        self._recent: deque[Counter[str]] = deque(maxlen=self._horizon - 1)  # the last steps

    def _settings(self, name: str) -> Target | None:
        found = self._targets.find(name) if self._targets else None
        return found[1] if found else None

    def battery(self, name: str) -> float:
        """Return the slots in a target's full battery, which are endless if it has none."""
        settings = self._settings(name)
        return np.inf if settings is None or settings.battery is None else settings.battery

    def left(self, name: str) -> float:
        return max(self.battery(name) - self.spent.get(name, 0), 0)

    def book(self, slots: Slots) -> None:
        """Count one step as done."""
        used = Counter(self._metered(slots))
        self._recent.append(used)
        for name, count in used.items():
            if self.battery(name) < np.inf:
                self.set_spent(name, self.spent.get(name, 0) + count)

    def set_spent(self, name: str, slots: int) -> None:
        remember(self.spent, name, slots, _REMEMBERED)

    def caps(self, names: Sequence[str]) -> Array:
        """Return the most slots that each of K targets may use in the steps 0 to n, (N, K)."""
        caps = np.full((self._horizon, len(names)), np.inf)
        for column, name in enumerate(names if self._targets else ()):
            caps[:, column] = self.left(name)
            settings = self._settings(name)
            if settings and settings.budget is not None:
                caps[:, column] = np.minimum(caps[:, column], self._unspent(name, settings.budget))
        return caps

    def _unspent(self, name: str, budget: int) -> list[int]:
        """Return what is left of a budget in the window that ends at each step of the plan."""
        latest_first = [used[name] for used in reversed(self._recent)]
        settled = (latest_first[: self._horizon - 1 - step] for step in range(self._horizon))
        return [max(budget - sum(counts), 0) for counts in settled]

    def _metered(self, slots: Slots) -> list[str]:
        names = [slot.target for slot in slots] if self._targets else []
        return [name for name in names if (own := self._settings(name)) and own.is_metered]

    def as_saved(self, standing: Sequence[Slots]) -> dict[str, Any] | None:
        """Return its part of the energy file, with the plan that is out, if it has any part."""
        if not (self._targets or self.spent):
            return None
        return {
            "spent": self.spent,
            "recent": [list(used.elements()) for used in self._recent],
            "standing": [self._metered(slots) for slots in standing],
        }

    def restore(self, saved: dict[str, Any]) -> tuple[Slots, ...]:
        """Take in what `as_saved` gave, and return the standing plan's slots without sensors."""
        for name, count in saved["spent"].items():
            if int(count) < 0:
                raise ValueError(f"{name} has spent less than nothing")
            self.spent[name] = int(count)
        self._recent.extend(Counter(names) for names in saved["recent"])
        return tuple(
            tuple(Slot(EMISSION, str(name)) for name in names) for names in saved["standing"]
        )
