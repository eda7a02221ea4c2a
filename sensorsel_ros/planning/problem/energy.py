"""The ledger of what was commanded, and its file."""

from __future__ import annotations

import json
import logging
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.common.files import replacing
from sensorsel_ros.model.events import MAX_HORIZON, Command
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.planning.problem.target_ledger import TargetLedger
from sensorsel_ros.scenario.scenario import Scenario

VERSION = 1

_LOG = logging.getLogger(__name__)


class Ledger:
    """Counts a step as spent once no new plan can change it."""

    def __init__(self, scenario: Scenario) -> None:
        self._ids, self._index = scenario.catalogue.ids, scenario.catalogue.index
        self._period = scenario.motion.period
        self._retired: dict[str, int] = {}  # saved sensors that this scenario lacks
        self.spent = np.zeros(len(self._ids), dtype=int)
        self.targets = TargetLedger(scenario)
        self.steps = 0  # settled since the first plan
        self.served = 0.0  # their seconds
        self.recent: deque[tuple[int, ...]] = deque(maxlen=MAX_HORIZON)
        self.standing: Command | None = None  # starts at the first unsettled step

    def settle(self, step: int) -> None:
        """Book the standing command up to and including a step."""
        if self.standing is None or step < self.standing.first:
            return
        passed = step - self.standing.first + 1
        done, rest = self.standing.active[:passed], self.standing.active[passed:]
        for sensors in done:
            self.spent[list(sensors)] += 1
        self.recent.extend([*done, *[()] * min(passed - len(done), MAX_HORIZON)])
        for ahead in range(min(passed, 2 * MAX_HORIZON)):  # After so many, all windows are empty.
            self.targets.book(self.standing.slots_at(self.standing.first + ahead) or ())
        self.steps += passed
        self.served = round(self.served + passed * self._period / NANOSECONDS, 9)
        self.standing = Command(step + 1, rest, slots=self.standing.slots[passed:])

    def history(self, steps: int) -> Array:
        """Return the last settled steps as a mask (steps, L), oldest first."""
        mask = np.zeros((steps, len(self.spent)), dtype=bool)
        for row, sensors in zip(mask[::-1], reversed(self.recent), strict=False):
            row[list(sensors)] = True
        return mask

    def save(self, path: Path) -> None:
        """Write the ledger, so that a kill or a power cut leaves the old file or the new one."""

        def named(steps: Sequence[tuple[int, ...]]) -> list[list[str]]:
            return [[self._ids[sensor] for sensor in sensors] for sensors in steps]

        standing = self.standing or Command(0, ())
        spent = {self._ids[s]: int(self.spent[s]) for s in np.flatnonzero(self.spent)}
        state = {
            "version": VERSION,
            "spent": {**self._retired, **spent},
            "steps": self.steps,
            "served": self.served,
            "recent": named(self.recent),
            "standing_from_ns": standing.first * self._period,
            "standing": named(standing.active),
        }
        if of_targets := self.targets.as_saved(standing.slots):
            state["targets"] = of_targets
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(json.dumps(state))

    @classmethod
    def load(
        cls, path: Path, scenario: Scenario, warn: Callable[[str], object] = _LOG.warning
    ) -> Ledger:
        """Read a saved ledger, matching sensors by id. A missing file is a fresh start.

        So is a blank one, with a warning: a power cut could leave that of release 0.1.0.
        """
        ledger = cls(scenario)
        try:
            if path.exists():
                if (text := path.read_bytes()).strip(b"\0 \n"):
                    ledger._restore(json.loads(text))
                else:
                    warn(f"{path} is empty, so what was spent is unknown; taking batteries as full")
        except (
            OSError,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            OverflowError,
        ) as error:
            raise InputError(
                f"{path}: not an energy file of version {VERSION} ({error!r}); "
                "restore it, or move it away to start with full batteries"
            ) from None
        return ledger

    def _restore(self, state: dict[str, Any]) -> None:
        def indexed(steps: list[list[str]]) -> tuple[tuple[int, ...], ...]:
            return tuple(tuple(self._index[n] for n in on if n in self._index) for on in steps)

        if state["version"] != VERSION:
            raise ValueError(f"it has version {state['version']}")
        for name, count in state["spent"].items():
            if int(count) < 0:
                raise ValueError(f"{name} has spent less than nothing")
            if name in self._index:
                self.spent[self._index[name]] = int(count)
            else:
                self._retired[name] = int(count)
        self.steps = int(state["steps"])
        self.served = float(state.get("served", self.steps * self._period / NANOSECONDS))
        if not 0 <= self.served < 1e18:
            raise ValueError("the time served is no number of seconds")
        self.recent.extend(indexed(state["recent"]))
        slots = self.targets.restore(state["targets"]) if "targets" in state else ()
        if state["standing"]:
            first = int(state["standing_from_ns"]) // self._period
            self.standing = Command(first, indexed(state["standing"]), slots=slots)
