"""The ledger of the activations that were commanded, and the energy file that stores it."""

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

VERSION = 1  # of the energy file's format

_LOG = logging.getLogger(__name__)


class Ledger:
    """Counts each sensor's activations.

    The latest command is the standing one. Its steps are settled, and count as spent, once no new
    plan can change them.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._ids = scenario.catalogue.ids
        self._index = scenario.catalogue.index
        self._period = scenario.motion.period
        self._retired: dict[str, int] = {}  # saved sensors that this scenario lacks
        self.spent = np.zeros(len(self._ids), dtype=int)  # (L,), activations
        self.targets = TargetLedger(scenario)
        self.steps = 0  # settled since the first plan
        self.served = 0.0  # the duration of those steps, in seconds
        # The sensors that were awake in the last settled steps, oldest first.
        self.recent: deque[tuple[int, ...]] = deque(maxlen=MAX_HORIZON)
        self.standing: Command | None = None  # starts at the first unsettled step

    def settle(self, step: int) -> None:
        """Count the standing command as spent, up to and including a step."""
        if self.standing is None or step < self.standing.first:
            return
        passed = step - self.standing.first + 1
        done = self.standing.active[:passed]
        remaining = self.standing.active[passed:]
        for sensors in done:
            self.spent[list(sensors)] += 1
        self.recent.extend(done)
        idle_steps = min(passed - len(done), MAX_HORIZON)  # after the command ran out
        self.recent.extend([()] * idle_steps)
        for ahead in range(min(passed, 2 * MAX_HORIZON)):  # After so many, all windows are empty.
            self.targets.book(self.standing.slots_at(self.standing.first + ahead) or ())
        self.steps += passed
        self.served = round(self.served + passed * self._period / NANOSECONDS, 9)
        self.standing = Command(step + 1, remaining, slots=self.standing.slots[passed:])

    def history(self, steps: int) -> Array:
        """Return the last settled steps as a mask (steps, L), oldest first."""
        mask = np.zeros((steps, len(self.spent)), dtype=bool)
        for row, sensors in zip(mask[::-1], reversed(self.recent), strict=False):
            row[list(sensors)] = True
        return mask

    def save(self, path: Path) -> None:
        """Write the ledger, so that a kill or a power cut leaves the old file or the new one."""

        def as_ids(steps: Sequence[tuple[int, ...]]) -> list[list[str]]:
            return [[self._ids[sensor] for sensor in sensors] for sensors in steps]

        standing = self.standing or Command(0, ())
        spent = {
            self._ids[sensor]: int(self.spent[sensor]) for sensor in np.flatnonzero(self.spent)
        }
        state = {
            "version": VERSION,
            "spent": {**self._retired, **spent},
            "steps": self.steps,
            "served": self.served,
            "recent": as_ids(self.recent),
            "standing_from_ns": standing.first * self._period,
            "standing": as_ids(standing.active),
        }
        if target_state := self.targets.as_saved(standing.slots):
            state["targets"] = target_state
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(json.dumps(state))

    @classmethod
    def load(
        cls, path: Path, scenario: Scenario, warn: Callable[[str], object] = _LOG.warning
    ) -> Ledger:
        """Read a saved ledger, matching sensors by id. A missing file gives an empty ledger.

        So does a blank file, with a warning: release 0.1.0 could leave one after a power cut.
        """
        ledger = cls(scenario)
        try:
            if path.exists():
                text = path.read_bytes()
                if text.strip(b"\0 \n"):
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
        def as_indices(steps: list[list[str]]) -> tuple[tuple[int, ...], ...]:
            return tuple(
                tuple(self._index[name] for name in names if name in self._index) for names in steps
            )

        if state["version"] != VERSION:
            raise ValueError(f"it has version {state['version']}")
        for name, count in state["spent"].items():
            if int(count) < 0:
                raise ValueError(f"{name} has a negative number of activations")
            if name in self._index:
                self.spent[self._index[name]] = int(count)
            else:
                self._retired[name] = int(count)
        self.steps = int(state["steps"])
        self.served = float(state.get("served", self.steps * self._period / NANOSECONDS))
        if not 0 <= self.served < 1e18:
            raise ValueError("served is not a valid number of seconds")
        self.recent.extend(as_indices(state["recent"]))
        slots = self.targets.restore(state["targets"]) if "targets" in state else ()
        if state["standing"]:
            first = int(state["standing_from_ns"]) // self._period
            self.standing = Command(first, as_indices(state["standing"]), slots=slots)
